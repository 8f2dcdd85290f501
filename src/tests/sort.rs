use super::rig::Rig;

#[test]
fn orders_and_limits() {
    Rig::new().check(
        r#"
        RPUSH l 10 9 -1.5 1e1 => 4
        SORT l => ["-1.5" "9" "10" "1e1"]
        SORT l ALPHA DESC LIMIT 1 2 => ["1e1" "10"]
        SORT l LIMIT -5 9223372036854775807 => ["-1.5" "9" "10" "1e1"]
        SORT l LIMIT 4 -1 => []
        SORT l LIMIT 1 0 => []
        SORT l BY nosort DESC LIMIT 1 2 => ["-1.5" "9"]
        ZADD z 1 c 2 a 3 b => 3
        SORT_RO z BY nosort LIMIT 1 5 => ["a" "b"]
        SORT z => -ERR One or more scores can't be converted into double
        SORT_RO l STORE d => -ERR syntax error
        SORT missing STORE l => 0
        EXISTS l => 0
        COMMAND GETKEYS SORT l STORE a GET store STORE b => ["l" "b"]
        "#,
    );
}

#[test]
fn patterns_read_strings_and_live_fields() {
    let mut rig = Rig::new();
    rig.check(
        r#"
        SADD s c b a => 3
        MSET w_a 3 w_b -1 => OK
        HSET h_a f x => 1
        HSET h_b f y g z => 2
        SORT s BY w_* GET # GET h_*->f GET h_* => ["b" "y" nil "c" nil nil "a" "x" nil]
        SORT s BY h_*->f ALPHA DESC => ["b" "a" "c"]
        SORT s BY nosort STORE d => 3
        LRANGE d 0 -1 => ["a" "b" "c"]
        SORT h_a => -WRONGTYPE Operation against a key holding the wrong kind of value
        HPEXPIRE h_b 10 FIELDS 1 f => [1]
        "#,
    );
    rig.skip(11);
    rig.check("SORT s ALPHA GET h_*->f STORE d => 3\nLRANGE d 0 -1 => [\"x\" \"\" \"\"]");
}

#[test]
fn replicas_get_the_result_where_they_might_sort_differently() {
    let mut rig = Rig::new();
    rig.run("RPUSH plain 2 1\nRPUSH loose 2 \"\"\nSET weight:1 \"\"");
    rig.record_effects();
    rig.run("SORT plain STORE out");
    assert_eq!(rig.effects(), "SELECT 0, SORT plain STORE out");
    for command in ["SORT loose STORE out", "SORT plain BY weight:* STORE out"] {
        assert_eq!(rig.run(command), "2");
        assert!(rig.effects().starts_with("MULTI, DEL out, RPUSH out"), "{command}");
    }
}
