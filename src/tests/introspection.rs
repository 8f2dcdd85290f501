use super::rig::Rig;
use crate::clock::MILLISECOND;

#[test]
fn command_reads_the_table() {
    let mut rig = Rig::new();
    rig.check(
        r#"
        COMMAND GETKEYS MSET a 1 b 2 => ["a" "b"]
        COMMAND GETKEYS MSETEX 9 a 1 => -ERR Invalid arguments specified for command
        COMMAND GETKEYS PING => -ERR The command has no key arguments
        COMMAND GETKEYS GET => -ERR Invalid number of arguments specified for command
        COMMAND GETKEYSANDFLAGS RENAME a b => [["a" [RW access delete]] ["b" [OW update]]]
        COMMAND LIST FILTERBY PATTERN CONFIG|RE* => ["config|resetstat" "config|rewrite"]
        COMMAND LIST FILTERBY ACLCAT transaction => ["multi" "exec" "discard" "watch" "unwatch"]
        COMMAND LIST FILTERBY MODULE x => []
        COMMAND INFO nonsense => [nil]
        COMMAND DOCS nonsense => []
        "#,
    );
    let info = rig.run("COMMAND INFO get");
    assert!(
        info.starts_with(r#"[["get" 2 [readonly fast] 1 1 1 [@read @string @fast] [] [["flags" [RO access]"#),
        "{info}"
    );
    let docs = rig.run("COMMAND DOCS del");
    assert!(
        docs.ends_with(r#""type" "key" "display_text" "key" "key_spec_index" 0 "flags" [multiple]]]]]"#),
        "{docs}"
    );
}

#[test]
fn a_monitor_sees_commands_but_no_secrets() {
    let mut rig = Rig::new();
    let monitor = rig.connect();
    assert_eq!(rig.run_as(monitor, "MONITOR"), "OK");
    rig.run("SET a \"x\\r\\n\"\nCONFIG GET port\nAUTH secret\nHELLO 2 AUTH me secret\nMULTI\nGET a\nEXEC");
    assert_eq!(
        rig.received(monitor).replace("1700000000.000000 [0 ?:0] ", ""),
        r#""SET" "a" "x\r\n" "AUTH" "(redacted)" "HELLO" "2" "AUTH" "(redacted)" "(redacted)" "MULTI" "GET" "a" "EXEC""#
    );
    assert_eq!(
        rig.run_as(monitor, "GET a\nRESET\nPING"),
        "-ERR Replica can't interact with the keyspace RESET PONG"
    );
}

#[test]
fn a_blocked_command_is_monitored_and_logged_once() {
    let mut rig = Rig::with(&[("slowlog-log-slower-than", "0")]);
    let (monitor, waiter) = (rig.connect(), rig.connect());
    rig.run_as(monitor, "MONITOR");
    rig.run_as(waiter, "BLPOP list 0");
    rig.run("RPUSH list x");
    assert_eq!(rig.received(monitor).matches("BLPOP").count(), 1);
    assert_eq!(rig.run("SLOWLOG GET").matches("BLPOP").count(), 1);
}

#[test]
fn the_slow_log_keeps_the_latest_slow_commands() {
    let mut rig = Rig::with(&[("enable-debug-command", "yes"), ("slowlog-max-len", "2")]);
    rig.run("DEBUG SLEEP 0.0078125\nDEBUG SLEEP 0.25");
    rig.check(r#"SLOWLOG GET => [[0 1700000000 250000 ["DEBUG" "SLEEP" "0.25"] "?:0" ""]]"#);
    rig.run("CONFIG SET slowlog-log-slower-than 0\nCONFIG SET masterauth secret hz 10");
    assert!(rig.run("SLOWLOG GET 1").contains(r#"["CONFIG" "SET" "masterauth" "(redacted)" "hz" "10"]"#));
    rig.run(&format!("DEL {} {}", "x".repeat(130), "k ".repeat(40)));
    let entry = rig.run("SLOWLOG GET 1");
    assert!(entry.contains("x... (2 more bytes)") && entry.contains("... (11 more arguments)"), "{entry}");
    rig.check("SLOWLOG LEN => 2\nCONFIG SET slowlog-log-slower-than -1 => OK\nSLOWLOG RESET => OK\nSLOWLOG LEN => 0");
}

#[test]
fn latency_keeps_the_worst_spike_of_each_second() {
    let mut rig = Rig::with(&[("enable-debug-command", "yes"), ("latency-monitor-threshold", "100")]);
    rig.run("DEBUG SLEEP 0.5\nDEBUG SLEEP 0.25\nDEBUG SLEEP 0.0625");
    rig.skip(1000);
    rig.check(
        r#"
        DEBUG SLEEP 0.125 => OK
        LATENCY HISTORY command => [[1700000000 500] [1700000001 125]]
        LATENCY LATEST => [["command" 1700000001 125 500]]
        LATENCY HISTOGRAM debug => ["debug" ["calls" 4 "histogram_usec" [67108 1 134217 2 268435 3 536870 4]]]
        LATENCY GRAPH other => -ERR No samples available for event 'other'
        "#,
    );
    assert!(rig.run("LATENCY GRAPH command").contains("command - high 500 ms, low 125 ms"));
    assert!(rig.run("LATENCY DOCTOR").contains("command: 2 latency spikes"));
    assert_eq!(rig.info("latency_percentiles_usec_debug"), "p50=125829.119,p99=503316.479,p99.9=503316.479");
    rig.check("LATENCY RESET other => 0\nLATENCY RESET => 1\nLATENCY LATEST => []");
}

#[test]
fn background_work_reports_its_latency() {
    let mut rig = Rig::with(&[("latency-monitor-threshold", "1"), ("maxmemory-policy", "allkeys-lru")]);
    rig.run("SET a 1 PX 5\nSET b 1");
    rig.time.cost_of_reading.set(MILLISECOND);
    rig.advance(200);
    rig.run("CONFIG SET maxmemory 1\nSET c 1\nPING");
    let events = rig.run("LATENCY LATEST");
    for event in ["expire-cycle", "eviction-cycle", "fast-command"] {
        assert!(events.contains(event), "{event} in {events}");
    }
}

#[test]
fn histograms_are_kept_only_under_latency_tracking() {
    Rig::with(&[("latency-tracking", "no")]).check("PING => PONG\nLATENCY HISTOGRAM => []");
}

#[test]
fn memory_stats_lists_the_databases_in_use() {
    let stats = Rig::new().run("SELECT 3\nMSET a 1 b 2\nMEMORY STATS");
    assert!(
        stats.contains(r#""keys.count" 2"#) && stats.contains("db.3") && !stats.contains("db.0"),
        "{stats}"
    );
}

#[test]
fn memory_purge_returns_the_empty_pages() {
    let mut rig = Rig::new();
    (0..2000).for_each(|key| drop(rig.run(&format!("SET {key} {}", "x".repeat(500)))));
    rig.run("FLUSHALL SYNC");
    let has_empty_pages = |rig: &mut Rig| !rig.run("MEMORY MALLOC-STATS").contains("empty pages: 0\\n");
    assert!(has_empty_pages(&mut rig));
    rig.check("MEMORY PURGE => OK");
    assert!(!has_empty_pages(&mut rig));
}

#[test]
fn a_monitor_sees_a_script_and_then_its_commands() {
    let mut rig = Rig::new();
    let monitor = rig.connect();
    rig.run_as(monitor, "MONITOR");
    rig.run("EVAL redis.call(ARGV[1]) 0 TIME\nPING");
    assert_eq!(
        rig.received(monitor).replace("1700000000.000000 ", ""),
        r#"[0 ?:0] "EVAL" "redis.call(ARGV[1])" "0" "TIME" [0 lua] "TIME" [0 ?:0] "PING""#
    );
}

#[test]
fn keys_outside_a_fixed_range_are_movable() {
    let mut rig = Rig::new();
    for (command, is_movable) in [("sort_ro", true), ("eval", true), ("zunionstore", true), ("rename", false)]
    {
        assert_eq!(
            rig.run(&format!("COMMAND INFO {command}")).contains("movablekeys"),
            is_movable,
            "{command}"
        );
    }
    rig.check(r#"COMMAND GETKEYS SORT a BY w* STORE b => ["a" "b"]"#);
}

#[test]
fn keysizes_follows_every_way_in_which_a_length_changes() {
    let mut rig = Rig::new();
    for (commands, field, expected) in [
        ("MSET a hello b hello\nSET e ''", "db0_distrib_strings_sizes", "0=1,4=2"),
        ("APPEND a 123\nSETRANGE b 5000000 x\nINCR n", "db0_distrib_strings_sizes", "0=1,1=1,8=1,4M=1"),
        ("SET b x PX 5\nSETBIT a 8192 1\nDEL e", "db0_distrib_strings_sizes", "1=2,1K=1"),
        ("RPUSH l 1 2 3 4\nLMOVE l m LEFT LEFT\nLMOVE l l LEFT RIGHT", "db0_distrib_lists_items", "1=1,2=1"),
        ("SADD s 1 2\nSUNIONSTORE m s\nSPOP s 9", "db0_distrib_sets_items", "2=1"),
        ("ZADD z 1 a 2 b\nCOPY z y\nZPOPMIN y\nRENAME y l", "db0_distrib_zsets_items", "1=1,2=1"),
        ("HSET h a 1 b 2\nHPEXPIRE h 5 FIELDS 1 a", "db0_distrib_hashes_items", "2=1"),
        ("MOVE z 1\nSWAPDB 1 2", "db2_distrib_zsets_items", "2=1"),
    ] {
        rig.run(commands);
        assert_eq!(rig.info(field), expected, "{commands}");
    }
    rig.advance(200);
    assert_eq!(rig.info("db0_distrib_hashes_items"), "1=1");
    assert_eq!(rig.info("db0_distrib_strings_sizes"), "1=1,1K=1");
    assert_eq!(rig.info_number("expired_subkeys_active"), 1);
    assert!(!rig.run("INFO keysizes").contains("lists"));
    assert!(!rig.run("FLUSHALL\nINFO keysizes").contains("distrib"));
}
