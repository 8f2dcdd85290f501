use super::rig::{Rig, render};

/// Runs a transcript against packed sets, then against big ones.
fn check_both(transcript: &str) {
    for entries in ["128", "0"] {
        Rig::with(&[("zset-max-listpack-entries", entries)]).check(transcript);
    }
}

#[test]
fn zadd_honours_its_options() {
    check_both(
        r#"
        ZADD z XX 1 a => 0
        EXISTS z => 0
        ZADD z 1 a 2 b 1 a => 2
        ZADD z NX 5 a 3 c => 1
        ZADD z GT CH 0 a 2.5 b 4 d => 2
        ZADD z LT INCR 1 a => nil
        ZADD z INCR 0 a => "1"
        ZINCRBY z inf d => "inf"
        ZINCRBY z -inf d => -ERR resulting score is not a number (NaN)
        ZADD z 9 a nan b => -ERR value is not a valid float
        ZADD z NX XX 1 a => -ERR XX and NX options at the same time are not compatible
        ZADD z NX GT 1 a => -ERR GT, LT, and/or NX options at the same time are not compatible
        ZADD z INCR 1 a 2 b => -ERR INCR option supports a single increment-element pair
        ZADD z CH NX => -ERR syntax error
        ZMSCORE z a b x => ["1" "2.5" nil]
        ZRANK z c => 2
        ZREVRANK z a WITHSCORE => [3 "1"]
        ZSCAN z 0 MATCH b COUNT 100 => ["0" ["b" "2.5"]]
        ZREM z b c d x => 3
        ZRANDMEMBER z -2 WITHSCORES => ["a" "1" "a" "1"]
        ZRANDMEMBER z => "a"
        ZREM z a => 1
        EXISTS z => 0
        "#,
    );
}

#[test]
fn a_set_unpacks_when_it_outgrows_either_limit() {
    Rig::with(&[("zset-max-listpack-entries", "2"), ("zset-max-listpack-value", "3")]).check(
        r#"
        ZADD z 1 a 2 bbb => 2
        ZADD z 3 a => 0
        OBJECT ENCODING z => "listpack"
        ZADD z 3 c => 1
        OBJECT ENCODING z => "skiplist"
        ZRANGESTORE small z 0 1 => 2
        OBJECT ENCODING small => "listpack"
        ZADD long 1 abcd => 1
        OBJECT ENCODING long => "skiplist"
        "#,
    );
}

#[test]
fn ranges_go_by_rank_score_or_name() {
    check_both(
        r#"
        ZADD z 1 a 2 b 2 c 3 d inf e => 5
        ZRANGE z 1 -3 WITHSCORES => ["b" "2" "c" "2"]
        ZRANGE z 0 1 REV => ["e" "d"]
        ZRANGE z (1 (inf BYSCORE LIMIT 1 -1 => ["c" "d"]
        ZREVRANGEBYSCORE z 1e999 2 LIMIT 1 2 => ["d" "c"]
        ZRANGEBYSCORE z 1 3 LIMIT -1 2 => []
        ZRANGEBYSCORE z 1 3 LIMIT 9223372036854775807 9223372036854775807 => []
        ZRANGEBYSCORE z 3 1 => []
        ZRANGEBYSCORE z 1 nan => -ERR min or max is not a float
        ZRANGEBYSCORE z 1 3 REV => -ERR syntax error
        ZCOUNT z 2 2 => 2
        ZREMRANGEBYSCORE z (1 2 => 2
        ZREMRANGEBYRANK z -2 9 => 2
        ZRANGE z 0 -1 => ["a"]
        ZADD w 0 a 0 b 0 c 0 d => 4
        ZRANGEBYLEX w (a [c => ["b" "c"]
        ZRANGE w + - BYLEX REV LIMIT 0 1 => ["d"]
        ZLEXCOUNT w + - => 0
        ZLEXCOUNT w a + => -ERR min or max not valid string range item
        ZRANGESTORE z w [x + BYLEX => 0
        ZREMRANGEBYLEX w - + => 4
        EXISTS z w => 0
        "#,
    );
}

#[test]
fn sets_of_both_types_combine() {
    check_both(
        r#"
        ZADD a 1 x 2 10 inf z => 3
        ZADD b 5 10 -inf z => 2
        SADD s 10 9 => 2
        ZUNION 3 a b s WITHSCORES => ["z" "0" "9" "1" "x" "1" "10" "8"]
        ZUNION 2 s none => ["10" "9"]
        ZINTER 2 a b WEIGHTS 3 1 AGGREGATE MAX WITHSCORES => ["10" "6" "z" "inf"]
        ZINTERCARD 2 a b LIMIT 1 => 1
        ZINTERCARD 2 a none => 0
        ZDIFF 3 a b s => ["x"]
        ZDIFFSTORE s 2 s a => 1
        ZRANGE s 0 -1 WITHSCORES => ["9" "1"]
        ZUNIONSTORE d 0 a => -ERR at least 1 input key is needed for 'zunionstore' command
        ZUNION 3 a b => -ERR syntax error
        ZDIFF 1 a WEIGHTS 1 => -ERR syntax error
        ZINTER 1 a WEIGHTS x => -ERR weight value is not a float
        "#,
    );
}

#[test]
fn resp3_pairs_members_with_scores() {
    let mut rig = Rig::new();
    rig.run("HELLO 3\nZADD z 1 a 2 b 3.5 c");
    rig.check(
        r#"
        ZRANGE z 0 0 WITHSCORES => [["a" ,1]]
        ZPOPMAX z => ["c" ,3.5]
        ZPOPMIN z 1 => [["a" ,1]]
        ZMPOP 2 none z MIN COUNT 9 => ["z" [["b" ,2]]]
        ZMPOP 1 z MAX => nil
        "#,
    );
}

#[test]
fn waiting_clients_are_served_in_order_and_replicated_as_plain_pops() {
    let mut rig = Rig::new();
    let [first, second, third] = [(); 3].map(|()| rig.connect());
    assert_eq!(rig.run_as(first, "BZPOPMAX other z 0"), "");
    assert_eq!(rig.run_as(second, "BZMPOP 0 1 z MIN COUNT 5"), "");
    assert_eq!(rig.run_as(third, "BZPOPMIN z 1"), "");
    rig.record_effects();
    rig.check("ZADD z 1 a 2 b 3 c => 3");
    assert_eq!(rig.received(first), r#"["z" "c" "3"]"#);
    assert_eq!(rig.received(second), r#"["z" [["a" "1"] ["b" "2"]]]"#);
    let effects = render(&rig.take_effects());
    assert!(effects.ends_with(r#"["ZPOPMAX" "z"] ["ZPOPMIN" "z" "2"]"#), "{effects}");
    rig.advance(1001);
    assert_eq!(rig.received(third), "nil");
}

#[test]
fn a_range_of_names_among_mixed_scores_is_replicated_by_rank() {
    let mut rig = Rig::new();
    rig.run("ZADD z 1 a 2 b 3 c");
    rig.record_effects();
    rig.run("ZRANGESTORE d z [b + BYLEX\nZREMRANGEBYLEX z - [b");
    let effects = render(&rig.take_effects());
    assert!(
        effects.ends_with(r#"["ZRANGESTORE" "d" "z" "1" "2"] ["ZREMRANGEBYRANK" "z" "0" "1"]"#),
        "{effects}"
    );
}

#[test]
fn changes_are_announced() {
    let mut rig = Rig::with(&[("notify-keyspace-events", "KA")]);
    let listener = rig.connect();
    rig.run_as(listener, "SUBSCRIBE __keyspace@0__:z");
    rig.run("ZADD z 1 a 2 b\nZADD z 1 a\nZINCRBY z 1 a\nZINTERSTORE z 1 z\nZREM z a\nZPOPMIN z 0\nZPOPMIN z");
    let expected = ["zadd", "zincr", "zinterstore", "zrem", "zpopmin", "del"]
        .map(|event| format!(r#"["message" "__keyspace@0__:z" "{event}"]"#));
    assert_eq!(rig.received(listener), expected.join(" "));
}

#[test]
fn counting_sums_the_weights_of_the_sets_that_have_a_member() {
    Rig::new().check(
        r#"
        ZADD y 5 a 6 b => 2
        ZADD z inf a => 1
        ZUNION 2 y z WEIGHTS 2 3 AGGREGATE COUNT WITHSCORES => ["b" "2" "a" "5"]
        ZINTER 2 y z AGGREGATE COUNT WITHSCORES => ["a" "2"]
        "#,
    );
}

#[test]
fn a_scan_returns_each_member_once_with_cursors_that_fit_an_int() {
    let mut rig = Rig::new();
    for number in 0..3000 {
        rig.run(&format!("ZADD z 0.5 {number}"));
    }
    let mut members = Vec::new();
    let mut cursor = 0;
    loop {
        let reply = rig.run(&format!("ZSCAN z {cursor} NOSCORES")).replace(['[', ']', '"'], "");
        let mut numbers = reply.split_whitespace().map(|text| text.parse::<i32>().unwrap());
        cursor = numbers.next().unwrap();
        members.extend(numbers);
        if cursor == 0 {
            break;
        }
    }
    members.sort();
    assert!(members.into_iter().eq(0..3000));
}
