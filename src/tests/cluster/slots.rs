use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::{memory, slot};

/// The index lists and counts exactly the keys that the table has.
#[track_caller]
fn check_index(rig: &Rig) {
    let database = &rig.engine.cx.db.databases()[0];
    let mut expected: BTreeMap<Slot, BTreeSet<&[u8]>> = BTreeMap::new();
    for item in database.dict().iter() {
        expected.entry(slot::of_key(item.key())).or_default().insert(item.key());
    }
    for slot in 0..slot::SLOT_COUNT as Slot {
        let keys = expected.remove(&slot).unwrap_or_default();
        assert_eq!(database.count_in_slot(slot), keys.len());
        let listed = database.items_in_slot(slot, usize::MAX);
        assert!(
            listed.len() == keys.len()
                && listed.iter().map(|item| item.key()).collect::<BTreeSet<_>>() == keys
        );
    }
}

#[test]
fn the_index_follows_writes_expiry_eviction_loads_and_flushes() {
    let mut rig = single_node(&[("enable-debug-command", "yes"), ("maxmemory-policy", "allkeys-lru")]);
    let mut rng = SmallRng::seed_from_u64(1);
    for _ in 0..8000 {
        let key =
            format!("{{{}}}{}", rng.random_range(0..3) * rng.random_range(0..300), rng.random_range(0..2000));
        rig.run(&match rng.random_range(0..8) {
            0 => format!("DEL {key}"),
            1 => format!("RENAME {key} {key}x"),
            2 => format!("SET {key} v PX 50"),
            3 => format!("HSET {key} f v\nHPEXPIRE {key} 50 FIELDS 1 f"),
            _ => format!("APPEND {key} {}", "v".repeat(200)),
        });
    }
    check_index(&rig);
    rig.advance(200);
    assert!(rig.info_number("expired_keys") > 500);
    rig.run(&format!("CONFIG SET maxmemory {}\nSET a 1", memory::allocated() * 3 / 4));
    rig.advance(200);
    assert!(rig.info_number("evicted_keys") > 500);
    check_index(&rig);
    assert_eq!(rig.run("CONFIG SET maxmemory 0\nDEBUG RELOAD"), "OK OK");
    check_index(&rig);
    assert_eq!(rig.run("FLUSHALL\nSET a 1\nCLUSTER GETKEYSINSLOT 15495 9"), r#"OK OK ["a"]"#);
    check_index(&rig);
}

#[test]
fn a_key_takes_at_most_twelve_bytes_more_in_cluster_mode() {
    const KEYS: usize = 30_000;
    for prefix in ["key:", "{one tag}"] {
        // The bytes of all keys, and of the tenth that is left after deleting the others.
        let measure = |mut rig: Rig| {
            let before = memory::allocated();
            let key = |number| format!("{prefix}{number}");
            (0..KEYS).for_each(|number| rig.engine.cx.db.edit(key(number).as_bytes()).set_string(b"v", None));
            let tables = |rig: &Rig| rig.engine.cx.db.dict().table_bytes();
            let full = memory::allocated() - before - tables(&rig);
            (KEYS / 10..KEYS)
                .for_each(|number| assert!(rig.engine.cx.db.edit(key(number).as_bytes()).delete()));
            [full, memory::allocated() - before - tables(&rig)]
        };
        let plain = measure(Rig::new());
        let clustered = measure(single_node(&[]));
        let extra = |index: usize, keys: usize| (clustered[index] - plain[index]) as f64 / keys as f64;
        println!("{prefix}: {:.1} bytes, and {:.1} after deletions", extra(0, KEYS), extra(1, KEYS / 10));
        assert!(extra(0, KEYS) <= 12.0);
        assert!(clustered[1] - plain[1] <= 12 * KEYS / 10 + (96 << 10));
    }
}

#[test]
fn slot_stats_count_keys_and_traffic() {
    single_node(&[]).check(
        r#"MSET b 1 {b}2 2 => OK
           SET a 1 => OK
           CLUSTER SLOT-STATS ORDERBY key-count LIMIT 3 => [[3300 ["key-count" 2]] [15495 ["key-count" 1]] [0 ["key-count" 0]]]
           CLUSTER SLOT-STATS ORDERBY network-bytes-in => -ERR Unrecognized sort metric for ORDERBY.
           CONFIG SET cluster-slot-stats-enabled net => OK
           GET a => "1"
           CLUSTER SLOT-STATS SLOTSRANGE 15495 15495 => [[15495 ["key-count" 1 "network-bytes-in" 20 "network-bytes-out" 7]]]"#,
    );
}

#[test]
fn atomic_slot_migration_is_refused_with_the_way_that_works() {
    let mut rig = single_node(&[]);
    assert!(
        rig.run("AUTH 'internal connection' secret").starts_with("-ERR Mayfly has no atomic slot migration")
    );
    for line in [
        "MIGRATION IMPORT 0 5",
        "SYNCSLOTS CONF a b",
        "MIGRATESLOTS SLOTSRANGE 0 5 NODE a",
        "GETSLOTMIGRATIONS",
    ] {
        assert!(
            rig.run(&format!("CLUSTER {line}")).starts_with("-ERR Mayfly has no atomic slot migration. Move")
        );
    }
}

#[test]
fn a_key_that_arrives_from_another_node_keeps_its_ttl_or_its_lack_of_one() {
    let mut rig = single_node(&[("default-ttl", "100"), ("ttl-jitter", "50")]);
    rig.run("SET a 1");
    let payload = crate::rdb::payload::dump(rig.engine.cx.db.dict().get(b"a").unwrap(), false);
    for (ttl, expected) in [("0", "-1"), ("500000", "500000")] {
        rig.call(&[b"RESTORE-ASKING", b"a", ttl.as_bytes(), &payload, b"REPLACE"]);
        assert_eq!(rig.run("PTTL a"), expected);
    }
}
