//! Training, replacing and dropping dictionaries, and who may learn of them.

use super::{ALWAYS, COLD_MILLIS, Rig};
use crate::memory;

#[test]
fn new_data_gets_a_new_dictionary_and_the_old_one_goes_with_its_values() {
    let mut rig = Rig::with(ALWAYS);
    for kind in 0..2 {
        for batch in 0..3 {
            rig.set_records(kind, batch * 1500..(batch + 1) * 1500);
            rig.advance(COLD_MILLIS);
        }
        assert_eq!(rig.info_number("compression_dictionaries"), kind + 1);
        assert!(rig.usage(&format!("{kind}:4499")) < 200);
    }
    rig.send_each(0..4500, |n| vec![b"DEL".into(), format!("0:{n}").into()]);
    rig.set_records(1, 0..4500);
    rig.advance(200);
    assert_eq!(rig.info_number("compression_dictionaries"), 1);
    assert!(rig.holds_records(1, 0..4500));
}

#[test]
fn the_number_of_dictionaries_is_bounded_though_old_values_stay() {
    let mut rig = Rig::with(&[ALWAYS, &[("maxmemory", "6mb")]].concat());
    for kind in 0..5 {
        for batch in 0..5 {
            rig.set_records(kind, batch * 650..(batch + 1) * 650);
            rig.advance(COLD_MILLIS);
            assert!(rig.info_number("compression_dictionaries") <= 3);
        }
        assert!(rig.usage(&format!("{kind}:3249")) < 200, "kind {kind}");
    }
    assert!(rig.info_number("compression_overhead_bytes") < 1 << 20);
    assert!((0..5).all(|kind| rig.holds_records(kind, 0..650)));
}

#[test]
fn values_that_come_before_there_is_a_dictionary_get_it_later() {
    let mut rig = Rig::with(ALWAYS);
    for batch in 0..20 {
        rig.set_records(0, batch * 10..(batch + 1) * 10);
        rig.advance(COLD_MILLIS);
    }
    assert!((0..200).all(|n| rig.usage(&format!("0:{n}")) < 250));
}

#[test]
fn flushall_drops_the_dictionary_and_all_its_memory() {
    let mut rig = Rig::with(ALWAYS);
    let before = memory::allocated();
    rig.set_records(0, 0..500);
    rig.advance(COLD_MILLIS);
    assert_eq!(rig.info_number("compression_dictionaries"), 1);
    rig.check("FLUSHALL SYNC => OK");
    assert_eq!((rig.info_number("compression_overhead_bytes"), memory::allocated()), (0, before));
}

#[test]
fn a_user_with_restricted_keys_sees_no_compressed_sizes() {
    let mut rig = Rig::with(ALWAYS);
    rig.set_records(0, 0..500);
    rig.call(&[b"SET", b"0:long", &super::document(50_000)]);
    rig.call(&[b"HSET", b"0:hash", b"a", &super::document(500), b"b", &super::document(50_000)]);
    rig.send_each(0..100, |n| vec![b"RPUSH".into(), b"0:list".into(), super::record(0, n)]);
    rig.check("ACL SETUSER tenant on nopass +@all ~0:* => OK");
    let tenant = rig.connect();
    rig.run_as(tenant, "AUTH tenant x");
    let sizes = "MEMORY USAGE 0:1\nMEMORY USAGE 0:long\nMEMORY USAGE 0:hash\nMEMORY USAGE 0:list";
    let plain = rig.run_as(tenant, sizes);
    rig.advance(COLD_MILLIS);
    assert_eq!(rig.run_as(tenant, sizes), plain);
    assert!(rig.run(sizes).split(' ').zip(plain.split(' ')).all(|(real, shown)| real != shown));
    assert!(!rig.run_as(tenant, "INFO everything").contains("compress"));
}
