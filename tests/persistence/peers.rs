//! Swapping Redis or Valkey for Mayfly, and back, on the same files.

use crate::support::Program;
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
