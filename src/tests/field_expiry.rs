use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::{Rig, render};
use crate::keyspace::DeadKeys;
use crate::memory;

/// A name, a value and a deadline.
type StoredField = (Vec<u8>, Vec<u8>, Option<i64>);

/// Gives `h` that many fields, which die together 10 ms from now.
fn add_dying_fields(rig: &mut Rig, count: usize) {
    let pairs: String = (0..count).map(|index| format!(" f{index} 5")).collect();
    assert_eq!(rig.run(&format!("HSETEX h PX 10 FIELDS {count}{pairs}")), "1");
}

fn stored_fields(rig: &mut Rig) -> usize {
    let mode = std::mem::replace(&mut rig.engine.cx.db.dead_keys, DeadKeys::Keep);
    let len = rig.run("HLEN h").parse().unwrap();
    rig.engine.cx.db.dead_keys = mode;
    len
}

#[test]
fn the_sweep_deletes_on_time_and_tells_everyone() {
    let mut rig = Rig::with(&[("notify-keyspace-events", "Khg")]);
    let (listener, watcher) = (rig.connect(), rig.connect());
    rig.advance(100);
    rig.run("HSETEX h PX 10 FIELDS 1 a 1\nHSETEX h PX 20 FIELDS 1 b 1");
    rig.run_as(listener, "SUBSCRIBE __keyspace@0__:h");
    rig.run_as(watcher, "WATCH h");
    rig.record_effects();
    rig.advance(10);
    assert_eq!(
        (rig.received(listener).as_str(), rig.info("db0").as_str()),
        ("", "keys=1,expires=0,avg_ttl=0,subexpiry=1")
    );
    rig.advance(1);
    let event = |name| format!(r#"["message" "__keyspace@0__:h" "{name}"]"#);
    assert_eq!(rig.received(listener), event("hexpired"));
    assert_eq!(rig.run_as(watcher, "MULTI\nEXEC"), "OK nil");
    rig.advance(10);
    assert_eq!(rig.received(listener), [event("hexpired"), event("del")].join(" "));
    assert_eq!(render(&rig.take_effects()), r#"["SELECT" "0"] ["HDEL" "h" "a"] ["HDEL" "h" "b"]"#);
    assert_eq!(
        (rig.engine.cx.db.key_count(), rig.info_number("expired_subkeys"), rig.info_number("expired_keys")),
        (0, 2, 0)
    );
}

#[test]
fn the_sampled_cycle_deletes_fields_without_the_sweep() {
    let mut rig = Rig::with(&[("active-expire-sweep", "no")]);
    rig.run("HSET h lasting 1");
    add_dying_fields(&mut rig, 2000);
    rig.advance(200);
    assert_eq!((stored_fields(&mut rig), rig.info_number("expired_subkeys")), (1, 2000));
}

#[test]
fn many_dead_fields_go_in_slices_and_are_never_shown() {
    let mut rig = Rig::new();
    rig.run("HSET h lasting 1");
    add_dying_fields(&mut rig, 4000);
    rig.skip(11);
    rig.check(
        r#"
        HLEN h => 1
        HGETALL h => ["lasting" "1"]
        HGET h f3999 => nil
        HRANDFIELD h -2 => ["lasting" "lasting"]
        HSCAN h 0 COUNT 9999 NOVALUES => ["0" ["lasting"]]
        HINCRBY h f3998 1 => 1
        HDEL h f3997 f3998 => 1
        "#,
    );
    let before = stored_fields(&mut rig);
    assert!(before > 3000 && rig.engine.cx.db.sweep());
    assert!((1..=128).contains(&(before - stored_fields(&mut rig))));
    rig.check("HDEL h lasting => 1\nKEYS * => []\nEXISTS h => 0\nDBSIZE => 0");
    assert_eq!(rig.info_number("expired_subkeys"), 4000);
}

#[test]
fn dead_fields_can_be_hidden_or_kept() {
    for count in [3, 1000] {
        let mut rig = Rig::new();
        add_dying_fields(&mut rig, count);
        rig.run("COPY h mixed\nHSET mixed lasting 1");
        rig.engine.cx.db.dead_keys = DeadKeys::Hide;
        rig.advance(500);
        rig.check("TYPE h => none\nHLEN mixed => 1\nHEXISTS mixed f0 => 0\nKEYS h* => []\nDBSIZE => 2");
        assert_eq!((stored_fields(&mut rig), rig.info_number("expired_subkeys")), (count, 0));
        rig.check("HSETNX mixed f0 new => 1\nHSETNX h f0 new => 1");
        assert_eq!(stored_fields(&mut rig), 1);
    }
}

#[test]
fn eviction_and_key_expiry_take_a_hash_out_of_the_index() {
    let mut rig = Rig::with(&[("maxmemory-policy", "volatile-ttl")]);
    rig.run("SET other 1\nHSETEX a EX 9 FIELDS 1 f 1\nCOPY a b\nPEXPIRE a 5\nEXPIRE b 50");
    rig.advance(200);
    assert_eq!(rig.engine.cx.db.databases()[0].hashes_with_field_ttl(), 1);
    assert!(rig.engine.cx.db.evict());
    assert_eq!(rig.engine.cx.db.databases()[0].hashes_with_field_ttl(), 0);
}

fn random_command(rng: &mut SmallRng) -> String {
    let (key, other, ttl) = (rng.random_range(0..4), rng.random_range(0..4), rng.random_range(0..60));
    let (field, second) = (rng.random_range(0..6) * 70, rng.random_range(0..6));
    match rng.random_range(0..24) {
        0 | 1 => format!("HSET {key} {field} {ttl}"),
        2..5 => format!("HPEXPIRE {key} {ttl} FIELDS 2 {field} {second}"),
        5 | 6 => format!("HSETEX {key} PX {ttl} FIELDS 2 {field} 1 {second} 2"),
        7 => format!(
            "HSETEX {key} PX {ttl} FIELDS 400{}",
            (0..400).map(|name| format!(" {name} 1")).collect::<String>()
        ),
        8 => format!("HSETEX {key} KEEPTTL FXX FIELDS 1 {field} 3"),
        9 => format!("HSETNX {key} {field} 4"),
        10 => format!("HINCRBY {key} {field} 1"),
        11 => format!("HINCRBYFLOAT {key} {field} 1"),
        12 => format!("HPERSIST {key} FIELDS 1 {field}"),
        13 => format!("HGETEX {key} PX {ttl} FIELDS 1 {field}"),
        14 => format!("HDEL {key} {field} {second}"),
        15 => format!("RENAME {key} {other}"),
        16 => format!("COPY {key} {other} DB {} REPLACE", second % 2),
        17 => format!("MOVE {key} {}", second % 2),
        18 => format!("SELECT {}", second % 2),
        19 => "SWAPDB 0 1".to_owned(),
        20 => format!("SET {key} 1 PX 5"),
        21 => format!("PEXPIRE {key} {ttl}"),
        22 if second == 0 => "FLUSHDB".to_owned(),
        _ => format!("DEL {key}"),
    }
}

/// Every stored field with its value and deadline, after checking that the index has just the right hashes.
fn stored(rig: &Rig) -> BTreeMap<(usize, Vec<u8>), BTreeSet<StoredField>> {
    let mut all = BTreeMap::new();
    for (index, database) in rig.engine.cx.db.databases().iter().enumerate() {
        let mut dated = 0;
        for item in database.dict().iter() {
            let Some(crate::value::Value::Hash(hash)) = item.object() else { continue };
            dated += usize::from(hash.iter().any(|field| field.deadline.is_some()));
            let fields = hash
                .iter()
                .map(|field| (field.name.text().to_vec(), field.value.text().to_vec(), field.deadline));
            all.insert((index, item.key().to_vec()), fields.collect());
        }
        assert_eq!(database.hashes_with_field_ttl(), dated);
    }
    all
}

#[test]
fn the_index_stays_exact_and_the_effects_repeat_everything() {
    for (seed, entries) in [(1, "64"), (2, "3"), (3, "0")] {
        let directives = [("hash-max-listpack-entries", entries)];
        let (mut rng, mut rig, mut follower) =
            (SmallRng::seed_from_u64(seed), Rig::with(&directives), Rig::with(&directives));
        rig.record_effects();
        follower.engine.cx.db.dead_keys = DeadKeys::Keep;
        follower.skip(2_000_000);
        for step in 0..600 {
            rig.run(&random_command(&mut rng));
            match rng.random_range(0..10) {
                0 => rig.advance(rng.random_range(0..10)),
                1..3 => rig.skip(rng.random_range(0..30)),
                _ => {}
            }
            // EXEC would put the follower back in its usual mode.
            let effects = String::from_utf8(rig.take_effects()).unwrap();
            let effects = effects.replace("*1\r\n$5\r\nMULTI\r\n", "").replace("*1\r\n$4\r\nEXEC\r\n", "");
            follower.send_bytes(Rig::MAIN, effects.as_bytes());
            if step % 10 == 0 {
                assert_eq!(stored(&rig), stored(&follower), "seed {seed}, step {step}");
            }
        }
        rig.advance(300);
        assert!(rig.info_number("expired_subkeys") > 1000);
        assert!(stored(&rig).values().flatten().all(|(.., deadline)| deadline.is_none()));
        drop((rig, follower));
        while memory::collect_remote_frees() {}
        assert_eq!(memory::allocated(), 0);
    }
}
