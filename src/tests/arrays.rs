use super::rig::Rig;

#[test]
fn elements_and_holes() {
    Rig::new().check(
        r#"
        ARSET a 2 x 007 => 2
        ARMSET a 3 12 18446744073709551614 last => 1
        TYPE a => array
        ARLEN a => "18446744073709551615"
        ARCOUNT a => 3
        ARMGET a 2 +3 4 => ["x" "12" nil]
        ARGETRANGE a 4 1 => [nil "12" "x" nil]
        ARGETRANGE a 0 1000000 => -ERR range exceeds maximum of 1000000 items
        ARSCAN a 18446744073709551614 0 LIMIT 2 => [["18446744073709551614" "last"] [3 "12"]]
        ARGET a 18446744073709551615 => -ERR invalid array index
        ARSET a 18446744073709551614 x y => -ERR array index overflow
        ARMSET a 0 x -1 y => -ERR invalid array index
        ARDEL a 0 2 2 => 1
        ARDELRANGE a 18446744073709551614 0 => 2
        EXISTS a => 0
        "#,
    );
}

#[test]
fn a_ring_keeps_its_newest_elements_when_its_size_changes() {
    Rig::new().check(
        r#"
        ARRING r 3 a b c d => 0
        ARLASTITEMS r 9 => ["b" "c" "d"]
        ARRING r 5 e => 3
        ARGETRANGE r 0 4 => ["b" "c" "d" "e" nil]
        ARRING r 2 f => 0
        ARLASTITEMS r 2 REV => ["f" "e"]
        ARSEEK r 18446744073709551614 => 1
        ARINSERT r x y => -ERR insert index overflow
        ARINSERT r x => "18446744073709551614"
        ARNEXT r => nil
        ARRING r 9223372036854775807 y => 1
        ARSCAN r 0 9 => [[0 "x"] [1 "y"]]
        "#,
    );
}

#[test]
fn aggregates_leave_out_what_does_not_suit_them() {
    Rig::new().check(
        r#"
        ARSET a 0 0.1 0.2 x 6 -3.9 1e30 => 6
        AROP a 0 2 SUM => "0.3"
        AROP a 0 9 MAX => "1e+30"
        AROP a 2 2 MIN => nil
        AROP a 2 9 XOR => -5
        AROP a 0 9 MATCH 6 => 1
        AROP a 9 1 USED => 5
        "#,
    );
}

#[test]
fn regular_expressions_are_posix_ones_over_bytes() {
    let mut rig = Rig::new();
    rig.call(&[b"ARSET", b"a", b"0", b"Error 42", b"a\\b", b"x\ny", b"\xff]", b"a)"]);
    rig.check(
        r#"
        ARGREP a - + RE ^error.[[:digit:]]{2}$ NOCASE => [0]
        ARGREP a - + RE [\d] => [1]
        ARGREP a - + RE ^x.y$ => [2]
        ARGREP a - + RE \xff[]] => [3]
        ARGREP a + - RE ) OR MATCH rror LIMIT 1 WITHVALUES => [[4 "a)"]]
        ARGREP a - + GLOB a* AND RE \<b => [1]
        ARGREP a - + RE (a => -ERR invalid regular expression: Missing ')'
        ARGREP a - + RE (a)\1 => -ERR regular expression backreferences are not supported
        ARGREP a - + RE a{255}{255}{255} => -ERR invalid regular expression: Out of memory
        "#,
    );
    let nested = ["(".repeat(1000), ")".repeat(1000)].concat();
    assert!(rig.run(&format!("ARGREP a - + RE {nested}")).starts_with("-ERR invalid regular expression"));
}

#[test]
fn dumps_and_digests_are_those_of_redis() {
    const FROM_REDIS: &[u8] = b"\x1c\x04\x01\x03\x05\x01\x0c\0\0\0\0\0\0\0\x06\x02\0\0\0\0\0\0\xf8?\
        \x07\0\x0babcdefghijk\x08\x03\0\x0e\0m\x9f\xe2>\x13\x0e\xe2\xf4";
    let mut rig = Rig::with(&[("enable-debug-command", "yes")]);
    assert_eq!(rig.call(&[b"RESTORE", b"a", b"0", FROM_REDIS]), b"+OK\r\n");
    rig.check(
        r#"
        ARGETRANGE a 4 8 => [nil "12" "1.5" "abcdefghijk" ""]
        ARNEXT a => 4
        ARSET b 1 x => 1
        DEBUG DIGEST-VALUE b => [1c1ba05df70dad3a30486add2d0b1b9c152c8e62]
        ARMSET far 1000000000000 x => 1
        ARMSET farther 1000000000001 x => 1
        "#,
    );
    assert!(rig.call(&[b"DUMP", b"a"]).ends_with(&[FROM_REDIS, b"\r\n"].concat()));
    assert_ne!(rig.run("DEBUG DIGEST-VALUE far"), rig.run("DEBUG DIGEST-VALUE farther"));
}

#[test]
fn an_index_past_the_integers_is_a_big_number_in_resp3() {
    let mut rig = Rig::new();
    rig.run("HELLO 3");
    rig.check("ARSET a 18446744073709551614 x => 1\n ARLEN a => (18446744073709551615");
}
