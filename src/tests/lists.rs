use super::rig::Rig;

#[test]
fn pushes_pops_and_ranges() {
    Rig::new().check(
        r#"
        LPUSHX l a => 0
        RPUSH l b 2 c => 3
        LPUSH l 007 a => 5
        LRANGE l -100 9223372036854775807 => ["a" "007" "b" "2" "c"]
        LRANGE l -9223372036854775808 -6 => []
        LRANGE l 3 1 => []
        LINDEX l -2 => "2"
        LINDEX l 5 => nil
        LINDEX missing x => nil
        LPOP l 0 => []
        LPOP l -1 => -ERR value is out of range, must be positive
        LPOP l 1 1 => -ERR wrong number of arguments for 'lpop' command
        RPOP l 2 => ["c" "2"]
        LMPOP 2 missing l LEFT COUNT 9 => ["l" ["a" "007" "b"]]
        EXISTS l => 0
        LMPOP 0 l LEFT => -ERR numkeys should be greater than 0
        LMPOP 2 l LEFT => -ERR syntax error
        LMPOP 1 l LEFT COUNT 0 => -ERR count should be greater than 0
        "#,
    );
}

#[test]
fn changes_in_the_middle() {
    for size in ["-2", "1"] {
        Rig::with(&[("list-max-listpack-size", size)]).check(
            r#"
            RPUSH l a b a c a => 5
            LPOS l a RANK -2 => 2
            LPOS l a COUNT 0 MAXLEN 4 => [0 2]
            LPOS l a RANK 4 => nil
            LPOS l a COUNT -1 => -ERR COUNT can't be negative
            LINSERT l AFTER c d => 6
            LINSERT l BEFORE z d => -1
            LREM l -2 a => 2
            LSET l -1 e => OK
            LSET l 4 e => -ERR index out of range
            LSET missing 0 e => -ERR no such key
            LTRIM l 1 -1 => OK
            LRANGE l 0 -1 => ["b" "c" "e"]
            LTRIM l 1 0 => OK
            EXISTS l => 0
            "#,
        );
    }
}

#[test]
fn a_list_is_packed_again_at_half_the_limit() {
    Rig::with(&[("list-max-listpack-size", "4")]).check(
        r#"
        RPUSH l 1 2 3 4 => 4
        OBJECT ENCODING l => "listpack"
        RPUSH l 5 => 5
        LPOP l 2 => ["1" "2"]
        OBJECT ENCODING l => "quicklist"
        LPOP l => "3"
        OBJECT ENCODING l => "listpack"
        "#,
    );
}

#[test]
fn a_move_loses_nothing_and_keeps_the_deadline() {
    Rig::new().check(
        r#"
        RPUSH l a => 1
        EXPIRE l 10 => 1
        SET s v => OK
        RPOPLPUSH l s => -WRONGTYPE Operation against a key holding the wrong kind of value
        LMOVE l l LEFT RIGHT => "a"
        TTL l => 10
        LMOVE missing s LEFT RIGHT => nil
        "#,
    );
}

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let mut rig = Rig::new();
    let clients = [(); 4].map(|()| rig.connect());
    let waits = ["BLPOP other l l 0", "BRPOP l 0", "BLMPOP 0 1 l LEFT COUNT 2", "BLPOP l 0"];
    for (client, wait) in clients.into_iter().zip(waits) {
        assert_eq!(rig.run_as(client, wait), "");
    }
    rig.check("RPUSH l a b c d => 4");
    let received = clients.map(|client| rig.received(client));
    assert_eq!(received, [r#"["l" "a"]"#, r#"["l" "d"]"#, r#"["l" ["b" "c"]]"#, ""]);
    assert_eq!(rig.info_number("blocked_clients"), 1);
}

#[test]
fn a_wait_ends_exactly_on_time_even_after_a_false_alarm() {
    let mut rig = Rig::new();
    let waiter = rig.connect();
    rig.run_as(waiter, "BLMOVE l m LEFT LEFT 0.25\nPING");
    rig.advance(100);
    assert_eq!(rig.run("MULTI\nRPUSH l a\nDEL l\nSET l text\nEXEC"), "OK QUEUED QUEUED QUEUED [1 1 OK]");
    rig.advance(149);
    assert_eq!(rig.received(waiter), "");
    rig.advance(1);
    assert_eq!(rig.send_bytes(waiter, b""), b"*-1\r\n+PONG\r\n");
    rig.check("BLPOP m -1 => -ERR timeout is negative");
}

#[test]
fn a_waiter_that_has_gone_takes_nothing() {
    let mut rig = Rig::new();
    let (gone, staying) = (rig.connect(), rig.connect());
    rig.run_as(gone, "BLPOP l 0");
    rig.run_as(staying, "BLPOP l 0");
    rig.disconnect(gone);
    rig.check("RPUSH l a b => 2\nLLEN l => 1");
    assert_eq!(rig.received(staying), r#"["l" "a"]"#);
}

#[test]
fn nothing_waits_inside_a_transaction() {
    let replies = Rig::new().send_bytes(Rig::MAIN, b"MULTI\nBLPOP l 0\nBRPOPLPUSH l m 0\nEXEC\n");
    assert!(replies.ends_with(b"*2\r\n*-1\r\n$-1\r\n"));
}

#[test]
fn served_waits_chain_and_are_repeated_as_plain_commands() {
    let mut rig = Rig::new();
    rig.record_effects();
    for wait in ["BLMPOP 0 1 c RIGHT COUNT 5", "BLMOVE b c LEFT RIGHT 0", "BRPOPLPUSH a b 0", "BLPOP a 0"] {
        let client = rig.connect();
        rig.run_as(client, wait);
    }
    rig.check("RPUSH a x y => 2\nDBSIZE => 0");
    let expected = "SELECT 0, RPUSH a x y, rpoplpush a b, lpop a, lmove b c LEFT RIGHT, rpop c 1";
    assert_eq!(rig.effects(), expected);
}

#[test]
fn a_move_announces_the_push_first() {
    let mut rig = Rig::with(&[("notify-keyspace-events", "Klg")]);
    let listener = rig.connect();
    rig.run_as(listener, "PSUBSCRIBE *");
    rig.run("RPUSH a x\nLREM a 0 y\nRPOPLPUSH a b\nLTRIM b 1 0");
    let received = rig.received(listener).replace('"', "").replace("pmessage * __keyspace@0__:", "");
    assert_eq!(received, "[a rpush] [b lpush] [a rpop] [a del] [b ltrim] [b del]");
}
