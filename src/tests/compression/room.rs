//! Compressing when memory runs short.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Rig, bulk, document, record};

/// Of about 600 bytes each: nearly twice the limit.
const RECORDS: usize = 9000;

fn limited(policy: &str) -> Rig {
    Rig::with(&[("maxmemory", "3mb"), ("maxmemory-policy", policy)])
}

#[test]
fn every_policy_compresses_before_it_evicts_or_refuses() {
    for policy in
        ["noeviction", "allkeys-lru", "allkeys-lfu", "allkeys-random", "allkeys-s3fifo", "volatile-ttl"]
    {
        let mut rig = limited(policy);
        rig.set_records(0, 0..3000);
        rig.advance(20_000);
        assert_eq!(rig.info_number("compression_overhead_bytes"), 0, "{policy} is not short of memory yet");
        rig.set_records(0, 3000..RECORDS);
        assert!(rig.holds_records(0, 0..RECORDS) && !rig.engine.cx.db.is_over_memory_limit(), "{policy}");
    }
}

#[test]
fn once_all_is_compressed_the_policy_applies() {
    let mut rig = limited("allkeys-lru");
    rig.set_records(0, 0..30_000);
    let keys = rig.engine.cx.db.key_count() as u64;
    assert!(rig.info_number("evicted_keys") > 0 && keys > 14_000, "{keys}");
    assert!(rig.info_number("compressed_values") > keys * 98 / 100);

    rig.check("CONFIG SET maxmemory-policy noeviction => OK");
    let refused =
        (0..2000).find(|&n| rig.call(&[b"SET", format!("{n}").as_bytes(), &record(0, n)])[0] == b'-');
    assert!(refused.is_some());
    assert_eq!(rig.info_number("compressed_values"), rig.engine.cx.db.key_count() as u64);
}

#[test]
fn with_no_it_evicts_at_once() {
    let mut rig = limited("allkeys-lru");
    rig.check("CONFIG SET value-compression no => OK");
    rig.set_records(0, 0..RECORDS);
    assert!(rig.info_number("evicted_keys") > 3000 && rig.info_number("total_values_compressed") == 0);
}

#[test]
fn the_coldest_values_go_first() {
    let mut rig = limited("noeviction");
    rig.set_records(0, 0..2200);
    rig.advance(60_000);
    rig.set_records(0, 2200..4700);
    let compressed = |rig: &mut Rig, numbers: std::ops::Range<usize>| {
        numbers.filter(|n| rig.usage(&format!("0:{n}")) < 400).count()
    };
    assert!(compressed(&mut rig, 0..2200) > 1000);
    assert!(compressed(&mut rig, 2200..4700) < 100);
}

#[test]
fn hot_values_stay_plain_in_a_full_cache() {
    let mut rig = limited("allkeys-s3fifo");
    for round in 0..130 {
        rig.set_records(0, round * 250..(round + 1) * 250);
        assert!(rig.holds_records(0, 0..20));
        rig.advance(10);
    }
    assert!(rig.info_number("evicted_keys") > 0);
    assert!((0..20).all(|n| rig.usage(&format!("0:{n}")) > 600));
}

#[test]
fn a_value_that_is_being_edited_is_left_plain() {
    let mut rig = limited("allkeys-lru");
    rig.call(&[b"SET", b"log", &document(400_000)]);
    for round in 0..RECORDS / 100 {
        rig.run("APPEND log line");
        rig.set_records(0, round * 100..(round + 1) * 100);
        assert!(rig.usage("log") > 400_000, "round {round}");
    }
}

#[test]
fn one_collection_or_a_few_long_strings_can_outgrow_the_limit() {
    for command in ["RPUSH", "HSET"] {
        let mut rig = limited("allkeys-lru");
        rig.send_each(0..RECORDS, |n| {
            let field = (command == "HSET").then(|| n.to_string().into());
            [command.into(), "big".into()].into_iter().chain(field).chain([record(0, n)]).collect()
        });
        let len = rig.run(if command == "HSET" { "HLEN big" } else { "LLEN big" });
        assert_eq!(len, RECORDS.to_string());
    }
    let mut rig = limited("noeviction");
    let text = document(300_000);
    for n in 0..24 {
        assert_eq!(rig.call(&[b"SET", &[n], &text]), b"+OK\r\n");
    }
    assert!((0..24).all(|n| rig.call(&[b"GET", &[n]]) == bulk(&text)));
}

#[test]
fn random_values_take_no_memory_for_compressing() {
    let mut rig = limited("allkeys-lru");
    rig.send_each(0..RECORDS, |n| {
        let mut noise = vec![0; 600];
        SmallRng::seed_from_u64(n as u64).fill_bytes(&mut noise);
        vec![b"SET".into(), n.to_string().into(), noise]
    });
    assert!(rig.info_number("evicted_keys") > 3000 && rig.info_number("total_dictionary_trainings") == 0);
    assert!(rig.info_number("compression_overhead_bytes") < 20_000);
}
