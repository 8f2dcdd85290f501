use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;

fn add_numbers(rig: &mut Rig, key: &str, numbers: std::ops::Range<u32>) {
    rig.run(&format!("PFADD {key}{}", numbers.map(|number| format!(" {number}")).collect::<String>()));
}

/// The bytes and counts here are those that Redis gives.
#[test]
fn sketches_agree_with_redis() {
    let mut rig = Rig::new();
    add_numbers(&mut rig, "sparse", 0..1000);
    add_numbers(&mut rig, "dense", 500..9000);
    rig.check(
        r#"
        PFADD small a b c => 1
        PFADD small a => 0
        PFCOUNT small => 3
        GET small => "HYLL\x01\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00`\xf3\x80P\xb1\x84K\xfb\x80BZ"
        PFCOUNT sparse => 1001
        STRLEN sparse => 1923
        PFCOUNT dense => 8479
        PFCOUNT sparse dense none => 8966
        PFMERGE sparse dense => OK
        PFDEBUG ENCODING sparse => dense
        PFCOUNT sparse => 8966
        PFSELFTEST => OK
        "#,
    );
}

#[test]
fn a_corrupt_sketch_is_refused_and_left_as_it_is() {
    let (mut rng, mut rig, mut refusals) = (SmallRng::seed_from_u64(1), Rig::new(), 0);
    add_numbers(&mut rig, "0", 0..20);
    add_numbers(&mut rig, "1", 0..3000);
    for round in 0..200 {
        rig.run(&format!("COPY {} k REPLACE", u8::from(round % 10 == 0)));
        for _ in 0..2 {
            let offset = rng.random_range(3..80).to_string();
            rig.call(&[b"SETRANGE", b"k", offset.as_bytes(), &[rng.random()]]);
        }
        for command in
            ["PFADD k a b c d e", "PFCOUNT k", "PFMERGE k 0", "PFDEBUG DECODE k", "PFDEBUG TODENSE k"]
        {
            let before = rig.call(&[b"GET", b"k"]);
            if rig.run(command).starts_with("-INVALIDOBJ") {
                assert_eq!(rig.call(&[b"GET", b"k"]), before);
                refusals += 1;
            }
        }
    }
    assert!(refusals > 100);
    rig.check("SET k HYLL => OK\nPFCOUNT k => -WRONGTYPE Key is not a valid HyperLogLog string value.");
}
