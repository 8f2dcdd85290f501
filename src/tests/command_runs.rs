//! Commands that run as a run must do all that they would do one at a time.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;
use crate::clock::MILLISECOND;
use crate::resp::encode_command;

/// `K` stands for a key and `V` for a value.
const SHAPES: &[&str] = &[
    "GET K",
    "GET K K",
    "SET K V",
    "SET K V PX 3",
    "SET K V NX GET",
    "SETEX K V V",
    "MSET K V K V",
    "MGET K K K",
    "INCR K",
    "DEL K K",
    "EXISTS K",
    "PEXPIRE K V",
    "PTTL K",
    "HSET K V V",
    "HGET K V",
    "HPEXPIRE K 2 FIELDS 1 V",
    "RPUSH K V",
    "SADD K V",
    "ZADD K V V",
    "ZRANK K V",
    "SELECT V",
    "OBJECT V K",
    "NOSUCH K",
    "WATCH K",
    "MULTI",
    "EXEC",
    "EXEC",
];

fn encode(lines: &[impl AsRef<str>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        let words: Vec<_> = line.as_ref().split(' ').map(str::as_bytes).collect();
        encode_command(&mut bytes, words.into_iter());
    }
    bytes
}

fn random_pipeline(rng: &mut SmallRng) -> Vec<String> {
    let mut lines = Vec::new();
    for _ in 0..rng.random_range(1..5) {
        let shape = SHAPES.choose(rng).unwrap();
        for _ in 0..*[1, 2, 5, 70].choose(rng).unwrap() {
            let words = shape.split(' ').map(|word| match word {
                "K" => format!("key:{:04}", rng.random_range(0..40)),
                "V" => ["0", "1", "1", "2", "encoding", "refcount"].choose(rng).unwrap().to_string(),
                word => word.into(),
            });
            lines.push(words.collect::<Vec<_>>().join(" "));
        }
    }
    lines
}

#[test]
fn a_pipeline_has_the_replies_effects_events_and_counts_of_single_commands() {
    for seed in 0..12 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let [mut piped, mut single] = [(); 2].map(|()| {
            let mut rig = Rig::with(&[("notify-keyspace-events", if seed & 1 == 0 { "" } else { "KAmn" })]);
            if seed & 2 != 0 {
                rig.record_effects();
            }
            rig.run("HELLO 3\nPSUBSCRIBE *1");
            if seed & 8 != 0 {
                rig.run("CONFIG SET default-ttl 1");
            }
            rig
        });
        let waiter = piped.connect();
        single.connect();
        for _ in 0..150 {
            if seed & 4 != 0 {
                let [first, second] =
                    [&mut piped, &mut single].map(|rig| rig.run_as(waiter, "BLPOP key:0007 0"));
                assert_eq!(first, second);
            }
            let lines = random_pipeline(&mut rng);
            let expected: Vec<_> =
                lines.iter().flat_map(|line| single.send_bytes(Rig::MAIN, &encode(&[line]))).collect();
            let replies = piped.send_bytes(Rig::MAIN, &encode(&lines));
            if seed & 4 == 0 {
                assert_eq!(
                    replies.escape_ascii().to_string(),
                    expected.escape_ascii().to_string(),
                    "{lines:?}"
                );
                assert_eq!(piped.effects(), single.effects(), "{lines:?}");
            } else {
                assert_eq!(piped.received(waiter), single.received(waiter), "{lines:?}");
            }
            [&mut piped, &mut single].into_iter().for_each(|rig| rig.skip(1));
        }
        let [first, second] = [&mut piped, &mut single].map(|rig| {
            rig.run("DISCARD");
            let counts = ["keyspace_hits", "keyspace_misses", "expired_keys", "total_commands_processed"];
            (counts.map(|field| rig.info(field)), rig.run("INFO commandstats errorstats keyspace"))
        });
        assert_eq!(first, second);
    }
}

#[test]
fn a_run_reads_the_clock_once_and_counts_each_call() {
    let mut rig = Rig::new();
    rig.time.cost_of_reading.set(MILLISECOND / 10);
    rig.send_bytes(Rig::MAIN, &encode(&["GET a"; 50]));
    assert!(rig.info("cmdstat_get").starts_with("calls=50,usec=100,usec_per_call=2.00,"));
    assert!(rig.run("LATENCY HISTOGRAM get").contains("\"calls\" 50"));
}

#[test]
fn the_slow_log_names_the_command_that_freed_a_collection() {
    let mut rig = Rig::new();
    rig.run("SADD big a b c");
    rig.time.cost_of_reading.set(20 * MILLISECOND);
    rig.send_bytes(Rig::MAIN, &encode(&["SET a 1", "SET big 1", "SET b 1", "SET c 1"]));
    rig.time.cost_of_reading.set(0);
    let log = rig.run("SLOWLOG GET");
    assert!(log.contains("\"big\"") && !log.contains("\"a\""), "{log}");
}

#[test]
fn a_low_threshold_a_monitor_and_tracking_see_every_command() {
    let reads = encode(&["GET a", "GET b", "GET c"]);
    let mut rig = Rig::with(&[("slowlog-log-slower-than", "0")]);
    rig.send_bytes(Rig::MAIN, &reads);
    rig.check("SLOWLOG LEN => 3");

    let mut rig = Rig::new();
    let monitor = rig.connect();
    rig.run_as(monitor, "MONITOR");
    rig.send_bytes(Rig::MAIN, &reads);
    assert_eq!(rig.received(monitor).matches("GET").count(), 3);

    let mut rig = Rig::new();
    rig.run("HELLO 3\nCLIENT TRACKING on");
    rig.send_bytes(Rig::MAIN, &reads);
    assert_eq!(rig.info("tracking_total_keys"), "3");
}

#[test]
fn each_key_of_a_run_needs_permission() {
    let mut rig = Rig::new();
    rig.run("ACL SETUSER narrow on nopass +@all ~a\nAUTH narrow x");
    let replies = rig.send_bytes(Rig::MAIN, &encode(&["SET a 1", "SET b 1"]));
    assert!(replies.starts_with(b"+OK\r\n-NOPERM"), "{}", replies.escape_ascii());
}

#[test]
fn a_run_of_writes_stops_at_maxmemory() {
    let mut rig = Rig::with(&[("maxmemory", "2mb"), ("value-compression", "no")]);
    let lines: Vec<_> = (0..600).map(|n| format!("SET key:{n} {}", "v".repeat(8000))).collect();
    assert!(rig.send_bytes(Rig::MAIN, &encode(&lines)).ends_with(b"'maxmemory'.\r\n"));
    assert!(rig.engine.cx.db.counted_memory() < rig.engine.cx.db.limit.data_limit() + 10_000);
}
