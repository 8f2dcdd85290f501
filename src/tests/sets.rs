use std::collections::BTreeMap;

use super::rig::Rig;

/// A set `s` of the numbers under 12, in each encoding.
fn each_encoding() -> impl Iterator<Item = Rig> {
    [("512", "128", "intset"), ("0", "128", "listpack"), ("0", "0", "hashtable")].into_iter().map(
        |(integers, packed, encoding)| {
            let mut rig =
                Rig::with(&[("set-max-intset-entries", integers), ("set-max-listpack-entries", packed)]);
            rig.check(&format!(
                "SADD s 0 1 2 3 4 5 6 7 8 9 10 11 => 12\nOBJECT ENCODING s => \"{encoding}\""
            ));
            rig
        },
    )
}

fn numbers(reply: &str) -> Vec<u32> {
    let mut numbers: Vec<_> = reply.split('"').filter_map(|word| word.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn members_and_encodings() {
    Rig::with(&[("set-max-listpack-entries", "5")]).check(
        r#"
        SADD s 70000 -1 5000000000 -1 => 3
        SMEMBERS s => ["-1" "70000" "5000000000"]
        SADD s 01 => 1
        OBJECT ENCODING s => "listpack"
        SMISMEMBER s 01 1 -1 => [1 0 1]
        SSCAN s 0 MATCH *1 => ["0" ["-1" "01"]]
        SADD s a b => 2
        OBJECT ENCODING s => "hashtable"
        SSCAN s 0 MATCH 7* => ["0" ["70000"]]
        SET text v => OK
        SMOVE s text a => -WRONGTYPE Operation against a key holding the wrong kind of value
        SMOVE missing text a => 0
        SMOVE s s a => 1
        SMOVE s t a => 1
        SREM s a b => 1
        SPOP t => "a"
        EXISTS t => 0
        "#,
    );
}

#[test]
fn algebra() {
    for mut rig in each_encoding() {
        rig.run("SADD t 3 4 x\nSADD u 4 5\nSET text v");
        assert_eq!(numbers(&rig.run("SINTER s t")), [3, 4]);
        assert_eq!(numbers(&rig.run("SDIFF s t missing u u u u u u")), [0, 1, 2, 6, 7, 8, 9, 10, 11]);
        rig.check(
            r#"
            SDIFF t s => ["x"]
            SINTERCARD 2 s t LIMIT 1 => 1
            SINTERCARD 3 s t => -ERR Number of keys can't be greater than number of args
            SINTER missing text => -WRONGTYPE Operation against a key holding the wrong kind of value
            SUNIONSTORE t s t missing => 13
            SINTERSTORE text s missing => 0
            EXISTS text => 0
            "#,
        );
    }
}

#[test]
fn random_picks_are_uniform() {
    for mut rig in each_encoding() {
        for (arguments, picks) in [("", 1), ("3", 3), ("8", 8), ("-24", 24)] {
            let mut counts = BTreeMap::new();
            for _ in 0..4800 / picks {
                let picked = numbers(&rig.run(&format!("SRANDMEMBER s {arguments}")));
                assert!(picked.len() == picks && (picks > 12 || picked.is_sorted_by(|a, b| a < b)));
                picked.into_iter().for_each(|member| *counts.entry(member).or_insert(0) += 1);
            }
            assert!(
                counts.len() == 12 && counts.values().all(|count| (320..480).contains(count)),
                "{counts:?}"
            );
        }
    }
}

#[test]
fn a_huge_repeating_pick_is_refused_or_meets_the_output_limit() {
    let mut rig = Rig::new();
    rig.check(
        r#"
        SRANDMEMBER s -9223372036854775807 => []
        SADD s a => 1
        SRANDMEMBER s 9223372036854775807 => ["a"]
        SRANDMEMBER s -9223372036854775807 => -ERR value is out of range, the reply would be too large
        CONFIG SET client-output-buffer-limit "normal 10000 0 0" => OK
        SRANDMEMBER s -999999999 =>
        "#,
    );
    assert!(rig.is_closed(Rig::MAIN));
}

#[test]
fn pops_are_repeated_as_removals() {
    for mut rig in each_encoding() {
        rig.record_effects();
        let [one, few] = ["SPOP s", "SPOP s 3"].map(|command| rig.run(command).replace(['"', '[', ']'], ""));
        rig.check(&format!("SMISMEMBER s {one} {few} => [0 0 0 0]\nSPOP s 0 => []"));
        assert_eq!(numbers(&rig.run("SPOP s 8")).len(), 8);
        assert_eq!(rig.effects(), format!("SELECT 0, SREM s {one}, SREM s {few}, UNLINK s"));
        rig.run("HELLO 3");
        rig.check("SPOP s 1 => ~[]\nSUNION s => ~[]");
    }
}
