//! Real files: restarts, crashes, the files of earlier releases, and Redis's.
//!
//! The tests that need Redis run with `cargo test --test persistence -- --ignored`.

#[path = "../support/mod.rs"]
pub mod support;

#[path = "../replication/load.rs"]
pub mod load;

mod crashes;
mod fixtures;
mod peers;
mod restarts;
mod streams;

use std::fs;
use std::path::Path;

use support::{Client, Program, Server, Value, wait_until};

const AOF: [&str; 2] = ["--appendonly", "yes"];

/// Every type, deadlines, a second database and a function, in commands that Redis 7.0 has.
const SAMPLE: &[&str] = &[
    "SET text hello PXAT 4102444800000",
    "INCRBY number -70000",
    "SETRANGE long 100 end",
    "RPUSH list a 1 b",
    "SADD set a b",
    "SADD integers 1 2 70000",
    "ZADD zset 1.5 a -inf b",
    "HSET hash a 1 b two",
    "XADD stream 1-1 a 1",
    "XADD stream 2-1 b 2",
    "XGROUP CREATE stream group 0",
    "XREADGROUP GROUP group alice COUNT 1 STREAMS stream >",
    "SET moved 1",
    "MOVE moved 3",
];
const LIBRARY: &str = "#!lua name=sample\nredis.register_function('answer', function() return 42 end)";
/// What follows a rewrite, so that an AOF has both a base and an increment.
const SEQUEL: &[&str] = &["MULTI", "INCR number", "LPOP list", "EXEC", "EXPIREAT set 4102444801"];

const QUERIES: &[&str] = &[
    "DBSIZE",
    "MGET text number long",
    "PEXPIRETIME text",
    "PEXPIRETIME set",
    "LRANGE list 0 -1",
    "SORT set ALPHA",
    "SORT integers",
    "ZRANGE zset 0 -1 WITHSCORES",
    "HMGET hash a b",
    "XRANGE stream - +",
    "XPENDING stream group",
    "FCALL answer 0",
    "SELECT 3",
    "GET moved",
];

fn run_all(client: &mut Client, lines: &[&str]) -> Vec<Value> {
    let replies: Vec<_> = lines.iter().map(|line| client.run(line)).collect();
    assert!(!replies.iter().any(|reply| matches!(reply, Value::Line(b'-', _))), "{replies:?}");
    replies
}

fn answers(server: &Server) -> Vec<Value> {
    run_all(&mut server.client(), QUERIES)
}

/// A server whose dump file and AOF both hold the sample.
fn with_sample(program: Program) -> Server {
    let server = program.launch().flags(&AOF).start();
    let mut client = server.client();
    run_all(&mut client, SAMPLE);
    client.call(&["FUNCTION", "LOAD", LIBRARY]);
    client.run("BGREWRITEAOF");
    wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
    run_all(&mut client, SEQUEL);
    client.ok("SAVE");
    server
}

fn copy_data(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (path, target) = (entry.path(), to.join(entry.file_name()));
        if path.is_dir() {
            fs::create_dir_all(&target).unwrap();
            copy_data(&path, &target);
        } else if path.extension().is_some_and(|extension| extension != "log") {
            // A rewrite's old files may be going.
            drop(fs::copy(path, target));
        }
    }
}

fn start_on_copy(program: Program, folder: &Path, flags: &[&str]) -> Server {
    let launch = program.launch().flags(flags);
    copy_data(folder, launch.folder());
    launch.start()
}
