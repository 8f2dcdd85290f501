use super::rig::Rig;

#[test]
fn set_honours_its_conditions() {
    Rig::new().check(
        r#"
        SET a 1 XX => nil
        SET a 1 NX GET => nil
        SET a 2 NX GET => "1"
        SET a 2 IFEQ 0 => nil
        SET a 2 IFEQ 1 => OK
        SET a 3 IFNE 2 => nil
        SET a 3 NX XX => -ERR syntax error
        SET a 3 EX 1 PX 1 => -ERR syntax error
        DELEX a IFNE 2 => 0
        DELIFEQ a 2 => 1
        MSETEX 2 a 1 b 2 NX EX 10 => 1
        MSETEX 2 a 1 c 2 XX => 0
        MSETNX c 1 b 1 => 0
        MGET a b c => ["1" "2" nil]
        TTL b => 10
        "#,
    );
}

#[test]
fn parts_of_strings() {
    Rig::new().check(
        r#"
        SETRANGE a 2 "" => 0
        EXISTS a => 0
        SETRANGE a 2 xy => 4
        APPEND a z => 5
        GET a => "\x00\x00xyz"
        GETRANGE a -3 100 => "xyz"
        GETRANGE a -1 -2 => ""
        SETRANGE a 20000 end => 20003
        APPEND a ! => 20004
        GETRANGE a 19999 -1 => "\x00end!"
        GETRANGE a 2 4 => "xyz"
        SETRANGE a 9223372036854775807 x => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        MSET x ohmytext y mynewtext => OK
        LCS x y => "mytext"
        LCS x y IDX MINMATCHLEN 4 WITHMATCHLEN => ["matches" [[[4 7] [5 8] 4]] "len" 6]
        "#,
    );
}

#[test]
fn counters() {
    Rig::new().check(
        r#"
        INCRBY a 9223372036854775807 => 9223372036854775807
        INCR a => -ERR increment or decrement would overflow
        OBJECT ENCODING a => "int"
        DECRBY b -9223372036854775808 => -ERR decrement would overflow
        INCRBYFLOAT b 0.1 => "0.1"
        INCRBYFLOAT b 0.2 => "0.3"
        INCR b => -ERR value is not an integer or out of range
        "#,
    );
}

#[test]
fn a_digest_stands_for_the_value_in_a_condition() {
    let mut rig = Rig::new();
    rig.record_effects();
    rig.check(
        r#"
        SET a v IFDNE 0000000000000000 => OK
        DIGEST a => "f7042be43fb80714"
        SET a w IFDEQ f7042be43fb8071 GET => -ERR must be exactly 16 hexadecimal characters
        DELEX a IFDNE f7042be43fb80714 => 0
        SET a w IFDEQ F7042BE43FB80714 PXAT 1 => OK
        DIGEST a => nil
        "#,
    );
    assert_eq!(rig.effects(), "SELECT 0, SET a v, DEL a");
}

#[test]
fn increx_keeps_within_its_bounds() {
    let mut rig = Rig::new();
    rig.check(
        r#"
        INCREX a UBOUND 0 => [0 0]
        EXISTS a => 0
        INCREX a EX 100 ENX => [1 1]
        INCREX a BYINT 5 UBOUND 3 EX 200 => [1 0]
        INCREX a BYINT 5 UBOUND 3 SATURATE EX 200 ENX => [3 2]
        TTL a => 100
        INCREX a UBOUND -9223372036854775808 SATURATE => -ERR applied increment would overflow
        "#,
    );
    rig.record_effects();
    rig.check(
        r#"
        INCREX a BYFLOAT -0.5 => ["2.5" "-0.5"]
        INCREX a BYFLOAT 0 PERSIST => ["2.5" "0"]
        INCREX a BYFLOAT 1 EXAT 1 => ["3.5" "1"]
        "#,
    );
    assert_eq!(rig.effects(), "SELECT 0, SET a 2.5 KEEPTTL, SET a 2.5, DEL a");
}
