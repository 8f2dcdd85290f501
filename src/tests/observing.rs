//! COMMANDLOG, HOTKEYS, the clients' counters and filters, and the fields of INFO that follow from them.

use super::rig::Rig;

#[test]
fn large_requests_and_replies_are_logged_alone_or_in_a_run() {
    let mut rig = Rig::new();
    rig.call(&[b"SET", b"big", &vec![b'x'; 1 << 20]]);
    rig.run("SET small 1");
    rig.run("GET small\nGET big\nGET small\nGET small");
    rig.run("GETRANGE big 0 -1");
    rig.run("GETRANGE big 0 1000000");
    assert_eq!(rig.run("COMMANDLOG LEN large-request"), "1");
    assert!(rig.run("COMMANDLOG GET 1 large-request").contains(r#" 1048610 ["SET" "big" "#));
    assert_eq!(
        rig.run("COMMANDLOG GET -1 LARGE-REPLY").replace(r#" "?:0" """#, ""),
        r#"[[1 1700000000 1048588 ["GETRANGE" "big" "0" "-1"]] [0 1700000000 1048588 ["GET" "big"]]]"#
    );
    rig.check(
        "
        COMMANDLOG RESET large-reply => OK
        COMMANDLOG LEN large-reply => 0
        COMMANDLOG LEN large => -ERR type should be one of the following: slow, large-request, large-reply
        CONFIG SET commandlog-reply-larger-than 7 => OK
        ",
    );
    rig.run("GET small\nGET none\nGET small");
    assert_eq!(rig.run("COMMANDLOG LEN large-reply"), "2");
}

#[test]
fn the_slow_log_is_abridged_as_set_and_counted_in_info() {
    let limits = [("slowlog-entry-max-argc", "3"), ("slowlog-entry-max-string-len", "4")];
    let mut rig = Rig::with(&[limits[0], limits[1], ("slowlog-log-slower-than", "0")]);
    rig.run("MSET abcdef 1 b 2");
    assert!(
        rig.run("COMMANDLOG GET 1 slow")
            .contains(r#"["MSET" "abcd... (2 more bytes)" "... (3 more arguments)"]"#)
    );
    assert_eq!(rig.info_number("slowlog_commands_count"), 2);
    assert!(rig.info("cmdstat_mset").contains(",slowlog_count=1,"));
}

#[test]
fn hotkeys_ranks_keys_until_its_time_is_up() {
    let mut rig = Rig::new();
    rig.check(
        "
        SET a hello => OK
        HOTKEYS GET => nil
        HOTKEYS STOP => nil
        HOTKEYS START METRICS 2 NET NET => -ERR METRICS NET defined more than once!
        HOTKEYS START METRICS 1 NET COUNT 65 => -ERR COUNT must be between 1 and 64
        HOTKEYS START METRICS 1 NET COUNT 2 DURATION 5 => OK
        HOTKEYS RESET => -ERR hotkey tracking session in progress, stop tracking first
        ",
    );
    rig.run("GET a\nGET a\nGET b\nMULTI\nMGET b c\nEXEC");
    rig.advance(5200);
    rig.run("GET a");
    let results = rig.run("HOTKEYS GET");
    assert!(results.starts_with(r#"[["tracking-active" 0 "#), "{results}");
    assert!(results.ends_with(r#""total-net-bytes" 129 "by-net-bytes" ["a" 62 "b" 46]]]"#), "{results}");
    assert_eq!(rig.run("HOTKEYS RESET\nHOTKEYS GET"), "OK nil");
}

#[test]
fn clients_and_threads_count_their_traffic() {
    let mut rig = Rig::new();
    rig.run("GET a\nGET a\nPING");
    let line = rig.run("CLIENT INFO");
    let counters = "tot-net-in=29 tot-net-out=17 tot-cmds=3 read-events=2 avg-pipeline-len-sum=4 ";
    assert!(line.contains(counters), "{line}");
    assert_eq!(rig.info("io_thread_0"), "clients=1,reads=3,writes=2");
    assert_eq!(rig.info("avg_pipeline_length"), "1.50");
}

#[test]
fn clients_are_chosen_by_every_filter() {
    let mut rig = Rig::new();
    let worker = rig.connect();
    let listener = rig.connect();
    rig.run_as(worker, "CLIENT SETNAME w\nSELECT 3\nCLIENT CAPA other redirect\nCLIENT SETINFO lib-name l");
    rig.skip(5000);
    rig.run_as(listener, "SUBSCRIBE news");
    for (filter, expected) in [
        ("NAME w", "2"),
        ("NOT-NAME w", "13"),
        ("DB 3 LIB-NAME l", "2"),
        ("NOT-DB 3 SKIPME yes", "3"),
        ("CAPA r", "2"),
        ("FLAGS P", "3"),
        ("NOT-FLAGS N", "3"),
        ("IDLE 5", "2"),
        ("ID 3 1", "31"),
        ("ID 3 1 TYPE normal", "1"),
        ("NOT-ID 1 2", "3"),
        ("IP 127.0.0.1", ""),
    ] {
        let list = rig.run(&format!("CLIENT LIST {filter}"));
        let ids: String = list.split(" addr=").filter_map(|part| Some(part.rsplit_once("id=")?.1)).collect();
        assert_eq!(ids, expected, "{filter}: {list}");
    }
    rig.check(
        "
        CLIENT LIST FLAGS Z => -ERR Unknown flags found in the provided filter: Z
        CLIENT LIST NOT-DB 16 => -ERR NOT-DB number should be between 0 and 15
        CLIENT KILL NOT-IDLE 1 => -ERR syntax error
        CLIENT KILL ID 1 2 3 NOT-TYPE pubsub => 1
        ",
    );
    assert!(rig.is_closed(worker) && !rig.is_closed(listener));
}

#[test]
fn a_replica_redirects_those_who_can_follow() {
    Rig::new().check(
        "
        CLIENT CAPA redirect => OK
        SET a 1 => OK
        REPLICAOF primary.example 7000 => OK
        SET a 2 => -REDIRECT primary.example:7000
        GET a => -REDIRECT primary.example:7000
        PING => PONG
        ",
    );
}

#[test]
fn a_cached_script_can_be_read_back() {
    Rig::new().check(
        r#"
        SCRIPT SHOW abc => -NOSCRIPT No matching script.
        EVAL "return 1" 0 => 1
        SCRIPT SHOW E0E1F9FABFC9D4800C877A703B823AC0578FF8DB => "return 1"
        "#,
    );
}

#[test]
fn a_full_server_runs_a_transaction_that_adds_nothing_and_times_its_excess() {
    let mut rig = Rig::new();
    rig.run("MSET a 1 b 2\nCONFIG SET maxmemory 1");
    assert_eq!(rig.run("MULTI\nGET a\nDEL b\nEXEC"), r#"OK QUEUED QUEUED ["1" 1]"#);
    let refused = rig.run("MULTI\nDEL a\nSET c 3\nEXEC");
    assert!(refused.starts_with("OK QUEUED -OOM") && refused.contains("-EXECABORT"), "{refused}");
    rig.advance(1000);
    assert!((800..=1000).contains(&rig.info_number("current_eviction_exceeded_time")));
    rig.run("CONFIG SET maxmemory 0");
    rig.advance(1000);
    assert_eq!(rig.info_number("current_eviction_exceeded_time"), 0);
    assert!((900..=1100).contains(&rig.info_number("total_eviction_exceeded_time")));
}
