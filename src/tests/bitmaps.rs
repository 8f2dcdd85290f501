use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;

#[test]
fn bits_are_set_and_combined() {
    Rig::new().check(
        r#"
        SETBIT a 9 1 => 0
        SETBIT a 9 1 => 1
        SETBIT a 4294967296 1 => -ERR bit offset is not an integer or out of range
        SETBIT a 0 2 => -ERR bit is not an integer or out of range
        GETBIT a 4000 => 0
        SET b "\xff" => OK
        BITOP OR c a b none => 2
        GET c => "\xff@"
        BITOP AND c c b => 2
        GET c => "\xff\x00"
        BITOP NOT c a b => -ERR BITOP NOT must be called with a single source key.
        BITOP XOR c none => 0
        EXISTS c => 0
        BITPOS b 0 => 8
        BITPOS b 0 0 -1 => -1
        BITPOS none 0 => 0
        BITCOUNT b -5 -9 => 0
        BITCOUNT b -9223372036854775808 9223372036854775807 => 8
        BITCOUNT none 0 => -ERR syntax error
        "#,
    );
}

#[test]
fn bit_ranges_follow_a_model() {
    let (mut rng, mut rig) = (SmallRng::seed_from_u64(1), Rig::new());
    for _ in 0..500 {
        let mut bytes = vec![[0, 0xff][rng.random_range(0..2)]; 50];
        (0..2).for_each(|_| bytes[rng.random_range(0..50)] = rng.random());
        rig.call(&[b"SET", b"k", &bytes]);
        let (start, end, wanted) =
            (rng.random_range(0..410), rng.random_range(0..410), rng.random_range(0..2));
        let having = |bit| {
            (start..=end.min(399))
                .filter(|at: &usize| bytes[at / 8] >> (7 - at % 8) & 1 == bit)
                .collect::<Vec<_>>()
        };
        let first = having(wanted).first().map_or(-1, |&at| at as i64);
        assert_eq!(
            rig.run(&format!("BITCOUNT k {start} {end} BIT\nBITPOS k {wanted} {start} {end} BIT")),
            format!("{} {first}", having(1).len())
        );
    }
}

#[test]
fn bitfields_wrap_saturate_and_fail() {
    Rig::new().check(
        r#"
        BITFIELD k SET i8 #1 -128 GET u8 8 INCRBY i8 8 -1 => [0 128 127]
        BITFIELD k OVERFLOW SAT INCRBY i8 8 5 OVERFLOW FAIL INCRBY i8 8 1 SET u2 0 4 => [127 nil nil]
        BITFIELD k OVERFLOW SAT SET u3 1 -1 GET u3 1 INCRBY u3 1 -9 => [0 7 0]
        BITFIELD low OVERFLOW SAT SET i8 0 -9223372036854775681 SET i8 0 -9223372036854775680 GET i8 0 => [0 127 -128]
        BITFIELD w SET i64 7 -2 INCRBY i64 7 -9223372036854775807 => [0 9223372036854775807]
        STRLEN w => 9
        BITFIELD_RO w GET u63 8 GET i5 900 => [9223372036854775807 0]
        BITFIELD_RO w SET u1 0 1 => -ERR BITFIELD_RO only supports the GET subcommand
        BITFIELD w GET i64 #9223372036854775807 => -ERR bit offset is not an integer or out of range
        BITFIELD none GET u8 0 => [0]
        EXISTS none => 0
        "#,
    );
}

#[test]
fn one_source_against_the_others() {
    let mut rig = Rig::new();
    rig.call(&[b"MSET", b"x", b"\xf0\xff", b"y", b"\xcc", b"z", b"\xa0\x0f\x81"]);
    for (operation, expected) in [
        ("DIFF", r"\x10\xf0\x00"),
        ("DIFF1", r"\x0c\x00\x81"),
        ("ANDOR", r"\xe0\x0f\x00"),
        ("ONE", r"\x1c\xf0\x81"),
    ] {
        rig.check(&format!("BITOP {operation} out x y z => 3\nGET out => \"{expected}\""));
    }
    rig.check("BITOP DIFF out x => -ERR BITOP DIFF must be called with at least two source keys.");
}
