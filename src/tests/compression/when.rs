//! What is compressed in the background, and what becomes plain again.

use super::{ALWAYS, COLD_MILLIS, Rig, bulk, document, record};

#[test]
fn always_takes_what_has_been_unused_for_five_seconds() {
    let mut rig = Rig::with(ALWAYS);
    rig.set_records(0, 0..2000);
    rig.run("SET short 0123456789012345678901234567890123456789");
    for second in 1..=7 {
        rig.advance(1000);
        assert!(rig.holds_records(0, 0..10));
        let compressed = rig.info_number("compressed_values");
        assert!(
            second == 5 || compressed == if second < 5 { 0 } else { 1990 },
            "{compressed} after {second} s"
        );
    }
    rig.advance(COLD_MILLIS);
    assert_eq!(rig.info_number("compressed_values"), 2000);
    assert!(rig.info_number("compression_saved_bytes") > 2000 * 450);
    assert!(rig.holds_records(0, 0..2000));
    rig.advance(0);
    assert_eq!(rig.info_number("compressed_values"), 2000, "one read of each is a scan");
}

#[test]
fn always_can_be_turned_on_later_and_survives_moves() {
    let mut rig = Rig::new();
    rig.set_records(0, 0..300);
    rig.check("CONFIG SET value-compression always => OK");
    rig.set_records(0, 300..600);
    rig.advance(200);
    rig.run("RENAME 0:599 renamed\nMOVE 0:598 2");
    rig.advance(COLD_MILLIS);
    assert_eq!(rig.info_number("compressed_values"), 600);
    rig.set_records(0, 600..700);
    rig.run("SWAPDB 0 1");
    rig.advance(COLD_MILLIS);
    assert_eq!(rig.info_number("compressed_values"), 700);
}

#[test]
fn values_that_are_read_often_become_plain_again() {
    let mut rig = Rig::with(ALWAYS);
    rig.set_records(0, 0..500);
    rig.call(&[b"SET", b"long", &document(100_000)]);
    rig.call(&[b"HSET", b"small", b"field", &record(0, 1)]);
    rig.send_each(0..200, |n| vec![b"HSET".into(), b"big".into(), n.to_string().into(), record(0, n)]);
    rig.send_each(0..50, |n| vec![b"RPUSH".into(), b"list".into(), record(0, n)]);
    let reads = ["GET 0:1", "GETRANGE long 5 9", "HGETALL small", "HGET big 7", "LRANGE list 0 -1"];
    rig.advance(COLD_MILLIS);
    for read in reads {
        let key = read.split(' ').nth(1).unwrap();
        let compressed = rig.usage(key);
        let expected = rig.run(read);
        for _ in 0..5 {
            assert_eq!(rig.run(read), expected);
            rig.advance(1);
        }
        assert!(rig.usage(key) > compressed + 400, "{read}");
        rig.advance(2 * COLD_MILLIS);
        assert!(rig.usage(key) < compressed + 100, "{read}, later");
    }
}

#[test]
fn a_long_string_that_changes_between_two_steps_keeps_the_change() {
    let mut rig = Rig::with(ALWAYS);
    let mut text = document(1 << 20);
    rig.call(&[b"SET", b"long", &text]);
    rig.skip(COLD_MILLIS);
    rig.time.cost_of_reading.set(crate::clock::SLICE);
    while rig.info_number("compressed_plain_bytes") == 0 {
        rig.advance(10);
    }
    assert!(rig.info_number("compressed_plain_bytes") < 1 << 19, "it goes in steps");
    rig.run("SETRANGE long 3 changed");
    text[3..10].copy_from_slice(b"changed");
    rig.time.cost_of_reading.set(0);
    rig.advance(2 * COLD_MILLIS);
    assert!(rig.usage("long") < 1 << 18);
    assert_eq!(rig.call(&[b"GET", b"long"]), bulk(&text));
}

#[test]
fn a_list_in_use_has_its_idle_nodes_compressed() {
    let mut rig = Rig::with(ALWAYS);
    rig.send_each(0..2000, |n| vec![b"RPUSH".into(), b"queue".into(), record(0, n)]);
    for n in 0..12 {
        assert_eq!(rig.call(&[b"LPOP", b"queue"]), bulk(&record(0, n)));
        rig.advance(1000);
    }
    assert!(rig.usage("queue") < 2000 * 200);
}

#[test]
fn list_compress_depth_spares_the_ends_and_nothing_else_is_touched() {
    for mode in ["auto", "no"] {
        let mut rig = Rig::with(&[("list-compress-depth", "3"), ("value-compression", mode)]);
        rig.set_records(0, 0..10);
        // Each element is a node.
        rig.send_each(0..300, |n| vec![b"RPUSH".into(), b"list".into(), record(0, n).repeat(7)]);
        rig.advance(300);
        assert_eq!(rig.info_number("compressed_values"), 300 - 6, "{mode}");
        assert_eq!(rig.info_number("compression_dictionaries"), u64::from(mode == "auto"));
        let estimate: usize = rig.run("MEMORY USAGE list").parse().unwrap();
        assert!(estimate < 300 * 1000 && rig.usage("list") < 300 * 1000, "{estimate}");
        assert_eq!(rig.call(&[b"LINDEX", b"list", b"150"]), bulk(&record(0, 150).repeat(7)));
    }
}
