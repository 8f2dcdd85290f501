//! A replica that meets what it cannot apply, and the formats that a primary sends.

use super::network::Network;
use crate::context::ClientId;
use crate::resp::encode_command;
use crate::tests::rig::Rig;

const LINK: ClientId = ClientId(1 << 32);
const EMPTY_FILE: &[u8] = b"REDIS0010\xff\0\0\0\0\0\0\0\0";

fn stream_of(lines: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines.split("; ") {
        encode_command(&mut bytes, line.split(' ').map(str::as_bytes).collect::<Vec<_>>().into_iter());
    }
    bytes
}

/// Node 1 follows a primary that the test plays, and has been sent this snapshot. Node 0 stands by.
fn after_snapshot(file: &[u8]) -> Network {
    let mut network = Network::of(2);
    let rig = &mut network[1];
    rig.run("REPLICAOF node 9");
    assert!(rig.open_link(LINK));
    let opening = format!("{}+FULLRESYNC {} 0\r\n${}\r\n", "+OK\r\n".repeat(5), "a".repeat(40), file.len());
    rig.send_bytes(LINK, &[opening.as_bytes(), file].concat());
    rig.engine.finish_load_now();
    rig.pump();
    network
}

fn assert_halted(rig: &mut Rig, reason: &str) {
    assert!(rig.is_closed(LINK), "{reason}");
    assert_eq!(
        ["master_link_status", "master_link_halted", "slave_priority"].map(|name| rig.info(name)),
        ["down", "1", "0"]
    );
    let stated = rig.info("master_link_halt_reason");
    assert!(stated.contains(reason), "{stated}");
}

#[test]
fn a_replica_halts_before_what_it_does_not_understand() {
    for (lines, reason) in [
        ("VADD v VALUES 1 1 e", r#""VADD" fails with "ERR unknown command""#),
        ("XGROUP FUTURE s", r#""XGROUP" fails with "ERR unknown command""#),
        ("INCR n FUTURE", "wrong number of arguments"),
        ("SET k v FUTURE", r#""SET" fails with "ERR syntax error""#),
        ("XADD s FUTURE 1-1 a b", "Invalid stream ID"),
        ("ZADD z FUTURE 1 1 a", "not a valid float"),
        ("RESTORE k 0 payload", "DUMP payload"),
        ("SELECT 99", "DB index"),
        ("CONFIG SET hz 5", "no primary may send"),
        ("MULTI; INCR n; VADD v VALUES 1 1 e; EXEC", r#""VADD""#),
        ("MULTI; LPUSH n x; SET k v FUTURE; INCR n; EXEC", r#""SET""#),
        ("EVAL redis.pcall('vadd','v')redis.pcall('incr','n') 0", "Unknown Redis command"),
    ] {
        let mut network = after_snapshot(EMPTY_FILE);
        let rig = &mut network[1];
        let applied = stream_of("INCR n");
        rig.send_bytes(LINK, &applied);
        let sent = rig.send_bytes(LINK, &stream_of(&format!("{lines}; INCR n; REPLCONF GETACK *")));
        assert_halted(rig, reason);
        assert_eq!(sent, b"", "{lines}");
        rig.check("GET n => \"1\"\nDBSIZE => 1");
        assert_eq!(rig.info_number("slave_repl_offset"), applied.len() as u64, "{lines}");
    }
}

#[test]
fn a_halted_replica_takes_over_only_by_hand() {
    let mut network = after_snapshot(EMPTY_FILE);
    let rig = &mut network[1];
    rig.send_bytes(LINK, &stream_of("VADD v"));
    let id = rig.info("master_replid");
    for attempt in [&format!("PSYNC {id} 1 FAILOVER"), "MULTI\nSLAVEOF NO ONE\nEXEC"] {
        assert!(rig.run(attempt).contains("This replica lacks writes"), "{attempt}");
        assert_eq!(rig.info("role"), "slave");
    }
    rig.check("REPLICAOF NO ONE => OK\nSET a 1 => OK");
    assert!(rig.engine.replication.halt.is_none());
}

#[test]
fn a_halt_at_a_command_lasts_until_replicaof_has_brought_a_snapshot() {
    let mut network = after_snapshot(EMPTY_FILE);
    network[1].send_bytes(LINK, &stream_of("MULTI; INCR n; SET k v FUTURE; EXEC"));
    network[1].skip(7_200_000);
    network[1].advance(200);
    assert_eq!(network[1].engine.replication.link(), None);
    // The INCR has run, and would run again if the stream were continued.
    assert!(network[1].engine.replication.history_fields(&network[1].engine.cx, false).is_empty());

    network[1].check("REPLICAOF node 9 => OK");
    assert_eq!(network[1].info("slave_priority"), "0");
    network[0].run("SET n 7");
    network.follow(1, 0);
    network.advance(200);
    network[1].check("GET n => \"7\"");
    assert_eq!([network[1].info("master_link_halted"), network[1].info("slave_priority")], ["0", "100"]);
}

#[test]
fn a_snapshot_with_module_data_is_not_asked_for_again_within_a_minute() {
    let mut network = after_snapshot(b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00");
    let rig = &mut network[1];
    assert_halted(rig, r#"'ReJSON-RL' in the key "k""#);
    rig.advance(59_000);
    assert_eq!(rig.engine.replication.link(), None);
    rig.advance(1200);
    assert!(rig.engine.replication.link().is_some());
}

#[test]
fn a_command_that_does_not_suit_the_data_follows_propagation_error_behavior() {
    for (behavior, stops) in [("ignore", false), ("panic", true), ("panic-on-replicas", true)] {
        let mut network = after_snapshot(EMPTY_FILE);
        let rig = &mut network[1];
        rig.check(&format!("CONFIG SET propagation-error-behavior {behavior} => OK"));
        rig.send_bytes(LINK, &stream_of("SET a text; LPUSH a x; INCR a; RENAME gone b; SET last 1"));
        assert_eq!((rig.engine.stopping, rig.engine.persistence.failure.is_some()), (stops, stops));
        assert_eq!(rig.engine.cx.db.key_count(), if stops { 1 } else { 2 });
        assert_eq!(rig.engine.stats.failed_primary_commands, if stops { 1 } else { 3 });
        assert!(rig.engine.replication.halt.is_none());
    }
}

fn contains(bytes: &[u8], part: &str) -> bool {
    memchr::memmem::find(bytes, part.as_bytes()).is_some()
}

#[test]
fn each_replica_gets_the_format_that_it_reads() {
    let mut rig = Rig::with(&[("repl-diskless-sync-delay", "1")]);
    rig.run("HSET h a 1\nHEXPIRE h 100 FIELDS 1 a");
    let replicas = [("", "REDIS0012"), ("version 9.1.0", "VALKEY080"), ("version 8.1.0", "REDIS0012")].map(
        |(said, magic)| {
            let id = rig.connect();
            rig.send_bytes(id, format!("REPLCONF capa eof {said}\r\nPSYNC ? -1\r\n").as_bytes());
            (id, magic)
        },
    );
    rig.advance(1500);
    for (id, magic) in replicas {
        let sent: Vec<u8> = (0..5).flat_map(|_| rig.send_bytes(id, b"")).collect();
        assert!(contains(&sent, magic), "{}", sent.escape_ascii());
    }
}

#[test]
fn a_filtered_snapshot_has_the_functions_and_no_key() {
    let mut rig = Rig::new();
    rig.run("SET somekey 1");
    rig.call(&[b"FUNCTION", b"LOAD", b"#!lua name=kept\nredis.register_function('f', function() end)"]);
    for (filter, has_functions) in [("functions", true), ("\"\"", false)] {
        let id = rig.connect();
        let sent = rig.send_bytes(id, format!("REPLCONF rdb-filter-only {filter}\r\nSYNC\r\n").as_bytes());
        assert!(contains(&sent, "REDIS0010") && !contains(&sent, "somekey") && rig.is_closed(id));
        assert_eq!(contains(&sent, "name=kept"), has_functions);
    }
    rig.check("REPLCONF rdb-filter-only keys => -ERR Unsupported rdb-filter-only option: keys");
}
