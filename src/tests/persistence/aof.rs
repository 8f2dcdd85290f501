//! What the AOF holds, and how it is rewritten and loaded.

use super::{ALWAYS, INCREMENT, Node};
use crate::resp::encode_command;
use crate::tests::disk::FakeDisk;
use crate::tests::rig::{Rig, render};

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

fn log_of(lines: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines.split(", ") {
        encode_command(&mut bytes, line.split(' ').map(str::as_bytes).collect::<Vec<_>>().into_iter());
    }
    bytes
}

fn disk_with_increment(bytes: &[u8]) -> FakeDisk {
    let disk = Node::new(ALWAYS).disk().clone();
    disk.put(INCREMENT, bytes);
    disk
}

#[test]
fn deadlines_are_absolute_and_expiries_are_deletes() {
    let mut node = Node::new(ALWAYS);
    node.run("SET a 1 PX 10\nMULTI\nINCR b\nGET b\nINCR b\nEXEC");
    node.advance(20);
    let expected = log_of("SELECT 0, SET a 1 PXAT 1700000000010, MULTI, INCR b, INCR b, EXEC, DEL a");
    assert_eq!(render(&node.disk().get(INCREMENT)), render(&expected));
}

#[test]
fn nothing_expires_during_a_replay() {
    let mut node = Node::new(ALWAYS);
    node.run("SET a 10 PX 2000\nSET b 1 PX 2000\nBGREWRITEAOF");
    node.advance(1);
    node.run("INCR a\nPERSIST a");
    let mut restarted = node.after_power_cut(3000);
    restarted.check("GET a => \"11\"\nINCR b => 1\nDEBUG LOADAOF => OK\nINCR b => 2");
    restarted.after_power_cut(0).check("MGET a b => [\"11\" \"2\"]");
}

#[test]
fn a_reload_keeps_the_dead_keys_that_the_log_still_has() {
    let mut node = Node::new(ALWAYS);
    node.run("SET a 10 PX 5");
    node.skip(10);
    node.check("DEBUG RELOAD => OK\nINCR a => 1");
    node.after_power_cut(0).check("GET a => \"1\"");
}

#[test]
fn the_writes_of_a_round_share_one_sync() {
    let mut node = Node::new(ALWAYS);
    let before = node.disk().state().syncs;
    node.run("SET a 1\nSET b 1\nSET c 1");
    node.run("GET a");
    node.engine.commit(&mut []);
    assert_eq!(node.disk().state().syncs, before + 1);
}

#[test]
fn everysec_writes_at_once_and_syncs_within_a_second() {
    let mut node = Node::new(&[("appendonly", "yes")]);
    node.run("SET a 1");
    Node::start(ALWAYS, node.disk().after_power_cut(usize::MAX), 0).unwrap().check("GET a => \"1\"");
    node.after_power_cut(0).check("GET a => nil");
    assert!(node.info_number("aof_unsynced_bytes") > 0);
    node.advance(1000);
    node.after_power_cut(0).check("GET a => \"1\"");
    assert_eq!(node.info("aof_unsynced_bytes"), "0");
}

#[test]
fn a_log_that_has_grown_is_rewritten_and_the_old_files_go() {
    let mut node = Node::new(&[("appendonly", "yes"), ("auto-aof-rewrite-min-size", "1000")]);
    node.run(&["INCR a"; 100].join("\n"));
    node.advance(300);
    let listed = "file appendonly.aof.2.base.rdb seq 2 type b\nfile appendonly.aof.2.incr.aof seq 2 type i\n";
    assert_eq!(node.disk().get(MANIFEST), listed.as_bytes());
    assert_eq!(node.disk().names().len(), 3);
    assert_eq!(node.info("aof_current_size"), node.info("aof_base_size"));
    node.after_power_cut(0).check("GET a => \"100\"");
}

#[test]
fn it_can_be_switched_on_and_off_live() {
    let mut node = Node::new(&[("appendfsync", "always")]);
    let restarted = |node: &Node| Node::start(ALWAYS, node.disk().after_power_cut(0), 0).unwrap();
    node.run("INCR a\nMULTI\nINCR a\nCONFIG SET appendonly yes\nINCR a\nEXEC");
    node.advance(200);
    node.run("INCR a\nMULTI\nINCR a\nCONFIG SET appendonly no\nEXEC\nCONFIG SET appendonly yes\nINCR a");
    restarted(&node).check("GET a => \"4\"");
    node.run("SHUTDOWN");
    restarted(&node).check("GET a => \"6\"");
}

#[test]
fn a_rewrite_with_the_log_off_can_be_loaded() {
    let mut node = Node::new(&[]);
    node.check("INCR a => 1\nDEBUG LOADAOF => -ERR Error trying to load the AOF: there is no AOF");
    node.run("BGREWRITEAOF\nINCR a");
    node.advance(1);
    node.check("DEBUG LOADAOF => OK\nGET a => \"1\"");
}

#[test]
fn a_single_file_from_before_redis_7_moves_into_the_folder() {
    let mut source = Node::new(&[]);
    source.run("SET a 5\nSAVE");
    for (preamble, value) in [(Vec::new(), "2"), (source.disk().get("dump.rdb"), "7")] {
        let disk = FakeDisk::default();
        disk.put("appendonly.aof", &[preamble, b"#TS:1\r\n".to_vec(), log_of("INCR a")].concat());
        let mut node = Node::start(ALWAYS, disk, 0).unwrap();
        node.run("INCR a");
        assert_eq!(node.disk().names(), ["appendonlydir/appendonly.aof", INCREMENT, MANIFEST]);
        node.after_power_cut(0).check(&format!("GET a => \"{value}\""));
    }
}

#[test]
fn a_torn_tail_or_half_a_transaction_is_cut_off_if_allowed() {
    let (whole, tail) = (log_of("SET a 1"), log_of("MULTI, INCR a, INCR a, EXEC"));
    for len in 1..tail.len() {
        let torn = [&whole, &tail[..len]].concat();
        let disk = disk_with_increment(&torn);
        let refusal = Node::start(&[ALWAYS[0], ("aof-load-truncated", "no")], disk.clone(), 0).err().unwrap();
        assert!(refusal.to_string().ends_with("at offset 27") && disk.get(INCREMENT) == torn, "{refusal}");
        let mut node = Node::start(ALWAYS, disk, 0).unwrap();
        assert_eq!(node.disk().get(INCREMENT), whole);
        node.check("GET a => \"1\"");
    }
}

#[test]
fn other_damage_stops_the_start_and_is_left_alone() {
    for damage in [
        &b"junk\r\n"[..],
        b"*0\r\n",
        b"*2\r\n$4\r\nINCR\r\n$2\r\na\r\n",
        b"*2\r\n$4\r\nINCR\r\n$900000\r\na\r\n",
        b"*2\r\n$4\r\nINCR\r\n$9223372036854775807\r\n",
        &log_of("NOSUCH a"),
        &log_of("SET a"),
        &log_of("SET a 1 PXAU 5"),
        &log_of("XADD s FUTURE 1-1 a b"),
        &log_of("EXPIRE a 5 FUTURE"),
        &log_of("RESTORE k 0 payload"),
        &log_of("SHUTDOWN"),
        &log_of("SELECT 99"),
        &log_of("EXEC"),
    ] {
        let bytes = [&log_of("SET a 1"), damage, &log_of("SET b 1")].concat();
        let disk = disk_with_increment(&bytes);
        let error = Node::start(ALWAYS, disk.clone(), 0).err().unwrap().to_string();
        assert!(error.contains(INCREMENT) && error.ends_with("at offset 27"), "{error}");
        assert_eq!(disk.get(INCREMENT), bytes);
    }
}

#[test]
fn a_damaged_manifest_or_a_missing_file_stops_the_start() {
    for (manifest, expected) in [
        ("", "no file is listed at offset 0"),
        ("file x seq 1\n", "malformed line at offset 0"),
        ("# note\nfile ../dump.rdb seq 1 type b\n", "a path in place of a file name at offset 7"),
        ("file gone seq 1 type i\n", "appendonlydir/gone: "),
    ] {
        let disk = FakeDisk::default();
        disk.put(MANIFEST, manifest.as_bytes());
        let error = Node::start(ALWAYS, disk, 0).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn resetting_the_statistics_inside_a_transaction_leaves_its_effects_whole() {
    let mut rig = Rig::new();
    rig.record_effects();
    rig.run("CONFIG RESETSTAT\nMULTI\nCONFIG RESETSTAT\nSET a 1\nEXEC");
    assert_eq!(rig.effects(), "SELECT 0, SET a 1");
}

#[test]
fn logged_writes_are_replayed_under_a_lower_limit_on_strings() {
    let mut node = Node::new(&[("appendonly", "yes"), ("appendfsync", "always")]);
    node.run("SETBIT bits 16000000 1\nSETRANGE text 2000000 x");
    node.directives.push(("proto-max-bulk-len", "1mb"));
    node.after_power_cut(0).check("STRLEN bits => 2000001\nSTRLEN text => 2000001");
}

#[test]
fn a_command_in_a_transaction_that_is_not_understood_is_named() {
    let disk = disk_with_increment(&log_of("MULTI, INCR a, XADD s FUTURE 1-1 a b, EXEC"));
    let error = Node::start(ALWAYS, disk, 0).err().unwrap().to_string();
    assert!(error.contains(r#""XADD" fails with"#) && error.ends_with("at offset 36"), "{error}");
}

#[test]
fn what_a_script_kept_from_the_log_stops_the_start_only_under_panic() {
    let mut node = Node::new(ALWAYS);
    node.run(
        "SET a text\nEVAL \"redis.set_repl(redis.REPL_NONE) redis.call('del', 'a')\" 0\nINCR a\nSET b 1",
    );
    for (behavior, starts) in [("ignore", true), ("panic-on-replicas", true), ("panic", false)] {
        let directives = [ALWAYS[0], ("propagation-error-behavior", behavior)];
        let restarted = Node::start(&directives, node.disk().after_power_cut(0), 0);
        assert_eq!(
            restarted.map(|mut node| node.run("GET b")).ok(),
            starts.then(|| "\"1\"".into()),
            "{behavior}"
        );
    }
}

#[test]
fn a_corrupt_tail_is_cut_off_if_it_is_under_the_limit() {
    let whole = log_of("SET a 1");
    for start in [Vec::new(), b"*2\r\n$4\r\nIN".to_vec(), log_of("MULTI, INCR a")] {
        let mut bytes = [&whole[..], &start].concat();
        bytes.resize(whole.len() + 700, 0);
        let disk = disk_with_increment(&bytes);
        let under =
            |limit| Node::start(&[ALWAYS[0], ("aof-load-corrupt-tail-max-size", limit)], disk.clone(), 0);
        let refusal = under("700").err().unwrap().to_string();
        assert!(
            refusal.contains("'aof-load-corrupt-tail-max-size 701'") && disk.get(INCREMENT) == bytes,
            "{refusal}"
        );
        under("701").unwrap().check("GET a => \"1\"");
        assert_eq!(disk.get(INCREMENT), whole);
    }
}

#[test]
fn the_start_deletes_what_a_killed_rewrite_had_replaced_and_nothing_else() {
    let mut node = Node::new(ALWAYS);
    node.run("INCR a\nBGREWRITEAOF");
    node.advance(1);
    let put = |name: &str| node.disk().put(&format!("appendonlydir/{name}"), b"x");
    for name in ["appendonly.aof.9.incr.aof", "appendonly.aof.1.incr.aof.bak", "other.aof.1.incr.aof"] {
        put(name);
    }
    let kept = node.disk().names();
    for name in ["appendonly.aof.1.base.rdb", "appendonly.aof.1.incr.aof", "history"] {
        put(name);
    }
    node.disk().put(MANIFEST, &[&node.disk().get(MANIFEST)[..], b"file history seq 1 type h\n"].concat());
    let mut restarted = node.after_power_cut(0);
    restarted.check("GET a => \"1\"");
    assert_eq!(restarted.disk().names(), kept);
}

#[test]
fn rdb_format_chooses_the_encoding_of_field_deadlines() {
    for (format, magic, tag) in [("redis", "REDIS0012", 24), ("valkey", "VALKEY080", 22)] {
        let mut node = Node::new(&[ALWAYS[0], ALWAYS[1], ("rdb-format", format)]);
        node.run("HSET h a 1 b 2\nSAVE");
        assert!(node.disk().get("dump.rdb").starts_with(b"REDIS0010"));
        node.run("HPEXPIREAT h 1800000000000 FIELDS 1 a\nSAVE");
        assert!(node.disk().get("dump.rdb").starts_with(magic.as_bytes()));
        let deadlines = "HPEXPIRETIME h FIELDS 2 a b => [1800000000000 -1]";
        Node::start(&[], node.disk().after_power_cut(0), 0).unwrap().check(deadlines);

        let reply = node.call(&[b"DUMP", b"h"]);
        let payload = &reply[5..reply.len() - 2];
        assert_eq!(payload[0], tag);
        assert_eq!(node.call(&[b"RESTORE", b"h", b"0", payload, b"REPLACE"]), b"+OK\r\n");
        // Neither peer reads the other's payload, so the log has the deadline as a command.
        assert!(node.disk().get(INCREMENT).ends_with(&log_of("HPEXPIREAT h 1800000000000 FIELDS 1 a, EXEC")));
        node.after_power_cut(0).check(deadlines);
    }
}
