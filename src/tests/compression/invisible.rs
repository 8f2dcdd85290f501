//! Commands give the same with and without compression. The differential test does this for short values.

use super::{Rig, bulk, document};
use crate::engine::{Batch, Turn};
use crate::keyspace::DefragWalk;
use crate::memory;
use crate::resp::Limits;

const READS: &str = "DEBUG DIGEST-VALUE k\nDUMP k\nOBJECT ENCODING k\nTYPE k\nCOPY k copy\nDUMP copy";

fn fill(rig: &mut Rig, kind: &str, len: usize) {
    let text = document(len);
    rig.run("FLUSHALL");
    rig.call(&[b"SET", b"other", &document(70_000)[7..]]);
    match kind {
        "string" => _ = rig.call(&[b"SET", b"k", &text]),
        "hash" => _ = rig.call(&[b"HSET", b"k", b"f", &text]),
        _ => {
            for element in [&text[..], b"1", &text[1..], b"x", &text[..]].repeat(3) {
                rig.call(&[b"RPUSH", b"k", element]);
            }
        }
    }
}

#[test]
fn commands_on_values_of_every_length_give_what_they_gave() {
    let string = "STRLEN k|GET k|MGET k other|GETRANGE k 32760 32790|GETRANGE k -5 -1|GETBIT k 262150|BITCOUNT k 3 -2|\
        BITOP AND k k other|BITOP XOR k other k missing|APPEND k tail|SETRANGE k 40000 xy|SETBIT k 9 1|GETDEL k|\
        SET k v GET|SET k v IFEQ x|EXPIRE k 100|RENAME k renamed|INCR k|LCS k missing";
    let hash = "HGET k f|HSTRLEN k f|HGETALL k|HSCAN k 0|HEXPIRE k 100 FIELDS 1 f|HSET k f v|HINCRBY k f 1";
    let list = "LRANGE k 0 -1|LINDEX k 7|LPOS k x RANK -2 COUNT 0|LINSERT k AFTER x y|LSET k 7 y|LREM k 0 1|\
        LTRIM k 3 -4|LPOP k 6|LMOVE k k RIGHT LEFT|LPUSH k y|SORT k ALPHA";
    let mut rig = Rig::with(&[("enable-debug-command", "yes"), ("rdbcompression", "no")]);
    for (kind, commands) in [("string", string), ("hash", hash), ("list", list)] {
        for len in [100, 16_000, 16_001, 32_768, 70_000] {
            for command in commands.split('|') {
                let [plain, compressed] = [false, true].map(|compresses| {
                    fill(&mut rig, kind, len);
                    if compresses {
                        rig.check("DEBUG COMPRESS-ALL => OK");
                        assert!(
                            rig.info_number("compressed_values") > u64::from(kind != "list" || len > 100)
                        );
                    }
                    rig.send_bytes(Rig::MAIN, format!("{command}\nDUMP k\nOBJECT ENCODING k\n").as_bytes())
                });
                assert!(plain == compressed, "{command} on a {kind} of {len}");
            }
        }
    }
}

#[test]
fn digests_dumps_and_copies_are_the_same_after_defragmenting() {
    let mut rig = Rig::with(&[("enable-debug-command", "yes")]);
    for kind in ["string", "hash", "list"] {
        for len in [30, 5000, if kind == "list" { 40_000 } else { 300_000 }] {
            fill(&mut rig, kind, len);
            let plain = rig.run(READS);
            rig.run("DEL copy\nDEBUG COMPRESS-ALL");
            memory::begin_compaction();
            let mut walk = DefragWalk::default();
            while walk.step(&mut rig.engine.cx.db) {}
            memory::end_compaction();
            assert!(rig.run(READS) == plain, "a {kind} of {len}");
        }
    }
}

#[test]
fn a_long_value_is_not_expanded_by_the_command_that_reads_it() {
    let mut rig = Rig::with(&[("enable-debug-command", "yes")]);
    let text = document(1 << 20);
    for (kind, command) in [
        ("string", "GET k"),
        ("string", "GETEX k"),
        ("string", "GETDEL k"),
        ("string", "SET k v GET"),
        ("hash", "HGET k f"),
    ] {
        fill(&mut rig, kind, text.len());
        rig.check("DEBUG COMPRESS-ALL => OK");
        let mut batches = [Box::<Batch>::default()];
        batches[0].client = Rig::MAIN;
        batches[0].limits = Limits::NONE;
        batches[0].input.buffer().extend(format!("{command}\n").as_bytes());
        assert!(batches[0].prepare());
        let before = memory::allocated();
        rig.engine.run_batches(&mut batches, Turn::Short);
        let reply = &mut batches[0].reply;
        assert!(reply.allocated() < 1000 && memory::allocated() < before + 1000, "{command}");
        // The reply outlives the key and its dictionary's other values.
        rig.check("FLUSHALL => OK");
        assert!(reply.take_bytes() == bulk(&text), "{command}");
    }
}
