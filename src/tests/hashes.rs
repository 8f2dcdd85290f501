use super::rig::Rig;

#[test]
fn fields_are_set_read_and_deleted() {
    for entries in ["512", "0"] {
        Rig::with(&[("hash-max-listpack-entries", entries)]).check(
            r#"
            HSET h a 1 b 02 a 3 => 2
            HSET h a 1 b => -ERR wrong number of arguments for 'hset' command
            HSETNX h a 4 => 0
            HMGET h a b c => ["3" "02" nil]
            HSTRLEN h b => 2
            HINCRBY h b 1 => -ERR hash value is not an integer
            HINCRBY h a 9223372036854775807 => -ERR increment or decrement would overflow
            HINCRBYFLOAT h a 0.25 => "3.25"
            HINCRBYFLOAT none a inf => -ERR value is NaN or Infinity
            EXISTS none => 0
            HSCAN h 0 MATCH a => ["0" ["a" "3.25"]]
            HSCAN h 0 NOVALUES MATCH b => ["0" ["b"]]
            HDEL h b c => 1
            HRANDFIELD h => "a"
            HRANDFIELD h -2 WITHVALUES => ["a" "3.25" "a" "3.25"]
            HGETDEL h FIELDS 2 a a => ["3.25" nil]
            TYPE h => none
            "#,
        );
    }
}

#[test]
fn the_encoding_follows_the_directives() {
    Rig::with(&[("hash-max-listpack-entries", "2"), ("hash-max-listpack-value", "3")]).check(
        r#"
        HSET h a 1 b 123 => 2
        OBJECT ENCODING h => "listpack"
        HEXPIRE h 10 FIELDS 1 b => [1]
        OBJECT ENCODING h => "listpackex"
        HKEYS h => ["b" "a"]
        HSET h c 1 => 1
        OBJECT ENCODING h => "hashtable"
        HTTL h FIELDS 3 a b d => [-1 10 -2]
        HSET long a 1234 => 1
        OBJECT ENCODING long => "hashtable"
        "#,
    );
}

#[test]
fn resp3_has_maps_and_pairs() {
    let mut rig = Rig::new();
    rig.run("HELLO 3\nHSET h a 1");
    assert_eq!(rig.run("HGETALL h\nHGETALL none\nHRANDFIELD h 5 WITHVALUES"), r#"{"a" "1"} {} [["a" "1"]]"#);
}

#[test]
fn ttl_commands_honour_their_conditions() {
    Rig::new().check(
        r#"
        HSET h a 1 b 2 c 3 => 3
        HPEXPIRE h 1001 XX FIELDS 2 a x => [0 -2]
        HPEXPIRE h 1001 GT FIELDS 1 a => [0]
        HPEXPIRE h 1001 LT FIELDS 1 a => [1]
        HPEXPIRE h 5000 NX FIELDS 2 a b => [0 1]
        HTTL h FIELDS 3 a b c => [2 5 -1]
        HPEXPIRETIME h FIELDS 1 a => [1700000001001]
        HINCRBY h a 1 => 2
        HSETEX h KEEPTTL FXX FIELDS 1 a 7 => 1
        HSETEX h FNX EX 1 FIELDS 2 a 8 d 8 => 0
        HPTTL h FIELDS 2 a d => [1001 -2]
        HSET h a 1 => 0
        HPERSIST h FIELDS 3 a b x => [-1 1 -2]
        HGETEX h PX 20 FIELDS 2 c x => ["3" nil]
        HGETEX h FIELDS 1 c => ["3"]
        HPTTL h FIELDS 1 c => [20]
        HEXPIRE h -1 FIELDS 1 a => -ERR invalid expire time, must be >= 0
        HPEXPIREAT h 70368744177664 FIELDS 1 a => -ERR invalid expire time in 'hpexpireat' command
        HEXPIRE h 1 NX XX FIELDS 1 a => -ERR Multiple condition flags specified
        HTTL h FIELDS 2 a => -ERR The `numfields` parameter must match the number of arguments
        HEXPIRE h 0 FIELDS 4 a b c c => [2 2 2 -2]
        HSETEX h PXAT 1 FIELDS 1 a 1 => 1
        HSETEX h FXX FIELDS 1 a 1 => 0
        DBSIZE => 0
        "#,
    );
}

#[test]
fn options_may_come_before_or_after_the_fields() {
    Rig::new().check(
        r#"
        HSETEX h FIELDS 1 a 1 XX => 0
        HSETEX h FIELDS 2 a 1 EX 2 NX EX 100 => 1
        HSETEX h NX FIELDS 1 b 1 => 0
        HEXPIRE h 50 FIELDS 1 a GT => [0]
        HGETEX h FIELDS 1 EX PERSIST => ["2"]
        HTTL h FIELDS 2 a EX => [100 -1]
        HEXPIRE h 50 NX FIELDS 1 a GT => -ERR Multiple condition flags specified
        HGETEX h FIELDS 1 a FIELDS 1 a => -ERR FIELDS keyword specified multiple times
        "#,
    );
}
