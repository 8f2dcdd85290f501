use super::rig::Rig;
use crate::clock::MICROSECOND;
use crate::resp::encode_command;

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

fn fill(rig: &mut Rig, prefix: &str, count: usize, options: &str) {
    rig.run(&(0..count).map(|n| format!("SET {prefix}{n} {:0100} {options}\n", 0)).collect::<String>());
}

fn surviving(rig: &Rig, prefix: &str) -> usize {
    rig.engine.cx.db.dict().iter().filter(|item| item.key().starts_with(prefix.as_bytes())).count()
}

fn limit_to_present_size(rig: &mut Rig) {
    rig.run(&format!("CONFIG SET maxmemory {}", rig.engine.cx.db.counted_memory()));
}

#[test]
fn noeviction_refuses_writes_but_not_reads_or_deletes() {
    let mut rig = Rig::new();
    rig.check(&format!(
        "SET a 1 EX 100 => OK
         CONFIG SET maxmemory 1 => OK
         SET b 1 => {OOM}
         INCR a => {OOM}
         GET a => \"1\"
         EXPIRE a 50 => 1
         DEL a => 1"
    ));
}

#[test]
fn every_policy_holds_the_limit_and_volatile_ones_spare_keys_without_a_ttl() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let mut rig = Rig::with(&[("maxmemory-policy", policy)]);
        fill(&mut rig, "kept", 500, "");
        fill(&mut rig, "old", 1000, "EX 1000");
        limit_to_present_size(&mut rig);
        rig.skip(2000);
        fill(&mut rig, "new", 3000, "EX 1000");
        rig.advance(100);
        assert!(
            !rig.engine.cx.db.is_over_memory_limit() && rig.info_number("evicted_keys") > 2900,
            "{policy}"
        );
        assert_eq!(surviving(&rig, "kept") == 500, policy.starts_with("volatile"), "{policy}");
        fill(&mut rig, "more", 3000, "");
        assert_eq!(rig.run("SET last 1") == OOM, policy.starts_with("volatile"), "{policy}");
    }
}

#[test]
fn lru_keeps_what_was_used_milliseconds_later_and_lfu_what_was_used_often() {
    for (policy, reads) in [("allkeys-lru", 1), ("allkeys-lfu", 3)] {
        let mut rig = Rig::with(&[("maxmemory-policy", policy)]);
        fill(&mut rig, "hot", 1000, "");
        fill(&mut rig, "cold", 1000, "");
        limit_to_present_size(&mut rig);
        rig.skip(10);
        rig.run(&(0..1000 * reads).map(|n| format!("GET hot{}\n", n % 1000)).collect::<String>());
        fill(&mut rig, "new", 600, "");
        assert!(surviving(&rig, "hot") >= 995, "{policy} kept {}", surviving(&rig, "hot"));
    }
}

#[test]
fn volatile_ttl_takes_the_soonest_deadline_of_any_database() {
    let mut rig = Rig::with(&[("maxmemory-policy", "volatile-ttl"), ("notify-keyspace-events", "Ee")]);
    let listener = rig.connect();
    rig.run_as(listener, "PSUBSCRIBE *");
    rig.run("SET b v EX 20\nSELECT 3\nSET c v EX 30\nSET a v EX 10\nCONFIG SET maxmemory 1");
    rig.advance(1);
    let event = |database, key| format!(r#"["pmessage" "*" "__keyevent@{database}__:evicted" "{key}"]"#);
    assert_eq!(rig.received(listener), [event(3, "a"), event(0, "b"), event(3, "c")].join(" "));
    assert_eq!(rig.info("evicted_keys_with_ttl"), "3");
}

#[test]
fn dead_keys_go_before_live_ones_even_without_the_sweep() {
    for policy in ["allkeys-lru", "noeviction"] {
        let mut rig = Rig::with(&[("maxmemory-policy", policy), ("active-expire-sweep", "no")]);
        fill(&mut rig, "live", 1000, "EX 1000");
        rig.skip(100);
        fill(&mut rig, "dead", 1000, "PX 10");
        limit_to_present_size(&mut rig);
        rig.skip(11);
        fill(&mut rig, "new", 900, "");
        assert_eq!((surviving(&rig, "live"), surviving(&rig, "new")), (1000, 900));
    }
}

#[test]
fn table_growth_never_evicts_a_burst() {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-random")]);
    rig.run("CONFIG SET maxmemory 1mb");
    fill(&mut rig, "big", 8000, "");
    // Small keys replace large ones, so the table grows several times over at the limit.
    for n in 0..15_000 {
        let before = rig.engine.cx.db.stats.evicted;
        rig.run(&format!("SET {n} v"));
        assert!(rig.engine.cx.db.stats.evicted - before <= 8);
    }
    assert!(rig.engine.cx.db.key_count() > 14_000);
}

#[test]
fn a_lowered_limit_is_reached_in_slices_while_writes_go_on() {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-lru")]);
    let empty = rig.engine.cx.db.counted_memory();
    fill(&mut rig, "k", 5000, "");
    rig.time.cost_of_reading.set(100 * MICROSECOND);
    rig.check(&format!("CONFIG SET maxmemory {} => OK\nSET a 1 => OK", empty + 100_000));
    assert!(rig.engine.cx.db.key_count() > 4800);
    rig.advance(500);
    assert!(!rig.engine.cx.db.is_over_memory_limit() && rig.engine.cx.db.key_count() > 500);
}

#[test]
fn the_lfu_counter_starts_at_five_grows_slowly_and_decays() {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-lfu")]);
    rig.check("SET a v => OK\nOBJECT FREQ a => 5\nTOUCH a => 1\nOBJECT FREQ a => 6");
    rig.run(&"TOUCH a\n".repeat(1000));
    let counter: u32 = rig.run("OBJECT FREQ a").parse().unwrap();
    assert!((14..26).contains(&counter), "{counter}");
    rig.skip(4 * 60_000 + 2000);
    rig.check(&format!(
        "OBJECT FREQ a => {}\nCONFIG SET lfu-decay-time 2 => OK\nOBJECT FREQ a => {}",
        counter - 4,
        counter - 2
    ));
    rig.run(&format!("CONFIG SET lfu-log-factor 0\n{}", "TOUCH a\n".repeat(300)));
    rig.check("OBJECT FREQ a => 255\nCONFIG SET maxmemory-policy allkeys-lru => OK");
    rig.skip(7000);
    rig.check("OBJECT IDLETIME a => 7\nTOUCH a => 1\nOBJECT IDLETIME a => 0");
}

/// A full cache of small keys, in which a slice is five steps.
fn slow_full_cache() -> Rig {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-lru"), ("value-compression", "no")]);
    fill(&mut rig, "k", 30_000, "");
    rig.skip(1000);
    limit_to_present_size(&mut rig);
    rig.time.cost_of_reading.set(100 * MICROSECOND);
    rig
}

#[test]
fn only_the_author_of_a_big_write_and_other_big_writes_wait_for_its_eviction() {
    let big = vec![b'x'; 1 << 20];
    let writes: [&[&[u8]]; 2] = [&[b"SET", b"big", &big], &[b"SETRANGE", b"big", b"1000000", b"x"]];
    for (write, next_is_own) in [(writes[0], true), (writes[1], true), (writes[1], false)] {
        let mut rig = slow_full_cache();
        let other = rig.connect();
        rig.call(write);
        for n in 0..20 {
            let before = rig.engine.cx.db.stats.evicted;
            assert_eq!(rig.run_as(other, &format!("SET small{n} v")), "OK");
            assert!(rig.engine.cx.db.stats.evicted - before <= 24);
        }
        assert!(rig.engine.cx.db.limit.has_debt() && rig.engine.cx.db.stats.evicted < 600);
        if next_is_own {
            rig.check("SET next v => OK");
        } else {
            let mut request = Vec::new();
            encode_command(&mut request, [b"SET", &b"next"[..], &big[..100_000]].into_iter());
            assert_eq!(rig.send_bytes(other, &request), b"+OK\r\n");
        }
        assert!(rig.engine.cx.db.stats.evicted > 6000, "{}", rig.engine.cx.db.stats.evicted);
        rig.advance(200);
        assert!(!rig.engine.cx.db.is_over_memory_limit());
    }
}

#[test]
fn a_value_that_can_never_fit_is_refused_and_evicts_nothing() {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-s3fifo"), ("maxmemory", "4mb")]);
    fill(&mut rig, "k", 1000, "");
    let big = vec![b'x'; 5 << 20];
    let half = &big[..big.len() / 2];
    let writes: [&[&[u8]]; 5] = [
        &[b"SET", b"a", &big],
        &[b"MSET", b"a", half, b"b", half],
        &[b"RPUSH", b"a", &big],
        &[b"SETRANGE", b"a", b"4180000", b"x"],
        &[b"EVAL", b"return redis.call('SET', 'a', ARGV[1])", b"0", &big],
    ];
    for write in writes {
        assert!(rig.call(write).starts_with(b"-OOM "), "{}", write[0].escape_ascii());
    }
    rig.run("MULTI");
    assert!(rig.call(writes[0]).starts_with(b"-OOM "));
    assert!(rig.run("EXEC").starts_with("-EXECABORT"));
    assert_eq!(rig.call(&[b"SET", b"a", half]), b"+OK\r\n");
    assert!(rig.call(&[b"APPEND", b"a", half]).starts_with(b"-OOM "));
    assert_eq!(rig.call(&[b"DEL", &big]), b":0\r\n");
    rig.advance(100);
    rig.check("DBSIZE => 1001");
}
