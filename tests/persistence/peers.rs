//! Swapping Redis or Valkey for Mayfly, and back, on the same files.

use crate::load::{Load, assert_same_data};
use crate::support::{Program, Server, Value, setting, wait_until};
use crate::{AOF, answers, run_all, start_on_copy, with_sample};

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn files_move_to_a_peer_and_back() {
    for peer in Program::PEERS {
        for (first, second) in [(Program::Mayfly, peer), (peer, Program::Mayfly)] {
            let original = with_sample(first);
            for flags in [&AOF[..], &[]] {
                let swapped = start_on_copy(second, original.folder(), flags);
                assert_eq!(answers(&swapped), answers(&original), "{first:?} to {second:?} {flags:?}");
                run_all(&mut swapped.client(), &["APPEND text !", "SAVE"]);
                let back = start_on_copy(first, swapped.folder(), flags);
                assert_eq!(answers(&back), answers(&swapped), "{second:?} back to {first:?} {flags:?}");
            }
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn the_checkers_of_redis_accept_the_files() {
    let server = with_sample(Program::Mayfly);
    for (checker, file, verdict) in [
        ("check-rdb", "dump.rdb", "RDB looks OK"),
        ("check-aof", "appendonlydir/appendonly.aof.manifest", "All AOF files and manifest are valid"),
    ] {
        let output = Program::Redis.tool(checker).arg(server.folder().join(file)).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && text.contains(verdict), "{text}");
    }
}

/// Replaces the target's data with DUMPs of the source's.
fn restore_all(target: &Server, source: &Server) {
    let mut from = source.client();
    let mut to = target.client();
    to.ok("FLUSHALL");
    for select in ["SELECT 0", "SELECT 1"] {
        from.ok(select);
        to.ok(select);
        for key in from.run("KEYS *").items().iter().map(Value::bytes) {
            let deadline = from.call(&[b"PEXPIRETIME".as_slice(), key]).integer().max(0).to_string();
            let payload = from.call(&[b"DUMP".as_slice(), key]);
            if !payload.is_null() {
                let reply =
                    to.call(&[b"RESTORE".as_slice(), key, deadline.as_bytes(), payload.bytes(), b"ABSTTL"]);
                assert!(!reply.is_error(), "{reply:?} for {payload:?}");
            }
        }
    }
}

/// After each family of random commands, the other server takes the dump file, the AOF and each key's DUMP.
fn exchange_random_data(peer: Program) {
    let flags = |program, more: &[&'static str]| {
        let format = if peer == Program::Valkey { "valkey" } else { "redis" };
        let own = if program == Program::Mayfly { &["--rdb-format", format][..] } else { &[] };
        [&["--propagation-error-behavior", "panic"], own, more].concat()
    };
    for (first, second) in [(Program::Mayfly, peer), (peer, Program::Mayfly)] {
        let original = first.launch().flags(&flags(first, &AOF)).start();
        let restored = second.launch().flags(&flags(second, &AOF)).start();
        let mut client = original.client();
        let mut load = Load::new(peer, setting("SEED", 1));
        for family in load.families.clone() {
            client.run("BGREWRITEAOF");
            wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
            load.write(&mut client, family);
            client.ok("SAVE");
            for (file, more) in [("the dump file", &[][..]), ("the AOF", &AOF)] {
                let copy = start_on_copy(second, original.folder(), &flags(second, more));
                assert_same_data(&copy, &original, &format!("{} by {file}", family.name), || {});
            }
            restore_all(&restored, &original);
            assert_same_data(&restored, &original, &format!("{} by DUMP", family.name), || {});
        }
        let replayed = start_on_copy(first, restored.folder(), &flags(first, &AOF));
        assert_same_data(&replayed, &restored, "a log of RESTOREs", || {});
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn random_data_moves_to_redis_and_back() {
    exchange_random_data(Program::Redis);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn random_data_moves_to_valkey_and_back() {
    exchange_random_data(Program::Valkey);
}
