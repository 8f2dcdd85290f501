//! `warm-restart`.

use super::{FakeDisk, Node};
use crate::engine::Shutdown;

const WARM: &[(&str, &str)] = &[("warm-restart", "yes"), ("maxmemory-policy", "allkeys-lfu")];
const FILE: &str = "dump.rdb.warm";

fn stop(node: &mut Node) -> FakeDisk {
    node.engine.shut_down(Shutdown::default()).unwrap();
    assert!(node.engine.stopping);
    node.disk().after_power_cut(0)
}

fn with_keys(directives: &[(&'static str, &'static str)], count: usize) -> Node {
    let mut node = Node::new(directives);
    for number in 0..count {
        node.run(&format!("SET key:{number} {number:0>200}"));
    }
    node
}

#[test]
fn a_clean_stop_keeps_data_deadlines_and_usage_for_one_start() {
    let mut node = with_keys(WARM, 100);
    node.run("SET brief 1 PX 50\nSET lasting 1 EX 500\nRPUSH list a b");
    for _ in 0..200 {
        node.run("GET lasting");
    }
    let frequency = node.run("OBJECT FREQ lasting");
    assert_ne!(frequency, node.run("OBJECT FREQ key:1"));
    let disk = stop(&mut node);
    assert_eq!(disk.names(), [FILE]);

    let mut node = Node::start(WARM, disk, 1000).unwrap();
    assert_eq!(node.run("OBJECT FREQ lasting"), frequency);
    assert_eq!(node.run("PTTL lasting"), "499000");
    assert_eq!(node.run("DBSIZE"), "102");
    assert_eq!(node.after_power_cut(0).run("DBSIZE"), "0");
}

#[test]
fn a_damaged_file_means_an_empty_start_even_without_rdbchecksum() {
    let directives = [WARM, &[("rdbchecksum", "no"), ("rdbcompression", "no")]].concat();
    let sound = stop(&mut with_keys(&directives, 2000)).get(FILE);
    let mut flipped = sound.clone();
    let in_a_value = sound.windows(50).rposition(|bytes| bytes == [b'0'; 50]).unwrap();
    flipped[in_a_value] = b'1';
    // Under the small limit, keys are put in place before the damage shows.
    for limit in ["0", "300kb"] {
        for damaged in [&sound[..sound.len() - 20], &flipped, b"", b"nonsense, and more of it"] {
            let disk = FakeDisk::default();
            disk.put(FILE, damaged);
            let mut node =
                Node::start(&[&directives[..], &[("maxmemory", limit)]].concat(), disk, 0).unwrap();
            assert_eq!(node.run("DBSIZE"), "0");
            assert!(node.disk().names().is_empty());
        }
    }
}

#[test]
fn it_loads_within_a_smaller_limit() {
    let disk = stop(&mut with_keys(WARM, 10_000));
    let directives = [WARM, &[("maxmemory", "1mb"), ("value-compression", "no")]].concat();
    let node = Node::start(&directives, disk, 0).unwrap();
    assert!((1000..5000).contains(&node.engine.cx.db.key_count()), "{}", node.engine.cx.db.key_count());
}

#[test]
fn the_dump_file_and_the_aof_take_precedence() {
    for durable in [("save", "3600 1"), ("appendonly", "yes")] {
        let directives = [WARM, &[durable]].concat();
        let disk = stop(&mut with_keys(&directives, 3));
        let names = disk.names();
        assert!(!names.contains(&FILE.into()));
        disk.put(FILE, &stop(&mut with_keys(WARM, 7)).get(FILE));
        let mut node = Node::start(&directives, disk, 0).unwrap();
        assert_eq!(node.run("DBSIZE"), "3");
        assert_eq!(node.disk().names(), names);
    }
}

#[test]
fn a_run_without_it_leaves_no_stale_file() {
    let disk = stop(&mut with_keys(WARM, 3));
    disk.put("dump.rdb.warm.part", b"REDIS");
    let mut node = Node::start(&[], disk, 0).unwrap();
    assert_eq!(node.run("DBSIZE"), "0");
    assert!(stop(&mut node).names().is_empty());
}

#[test]
fn a_file_that_cannot_be_removed_is_not_loaded() {
    let disk = stop(&mut with_keys(WARM, 3));
    disk.state().steps_left = Some(0);
    assert_eq!(Node::start(WARM, disk, 0).unwrap().run("DBSIZE"), "0");
}

#[test]
fn nosave_and_a_full_disk_stop_without_a_file() {
    let mut node = with_keys(WARM, 3);
    node.run("SHUTDOWN NOSAVE");
    assert!(node.engine.stopping && node.disk().names().is_empty());

    let mut node = with_keys(WARM, 100);
    node.disk().state().room = Some(100);
    assert!(stop(&mut node).names().is_empty());
}
