//! The program under the names of Redis's programs.

use std::os::unix::fs::symlink;
use std::process::{Command, Output};

use regex::Regex;

use crate::support::{Launch, Program, Server, wait_until};

/// With the path of a link to the program.
fn named(name: &str) -> (Launch, String) {
    let launch = Program::Mayfly.launch();
    let link = launch.folder().join(name);
    symlink(env!("CARGO_BIN_EXE_mayfly"), &link).unwrap();
    let link = link.to_str().unwrap().to_owned();
    (launch.command_line(std::slice::from_ref(&link)), link)
}

fn run(name: &str, arguments: &[&str]) -> Output {
    let (launch, link) = named(name);
    Command::new(link).current_dir(launch.folder()).args(arguments).output().unwrap()
}

#[test]
fn each_name_has_its_version_line() {
    for (name, pattern) in [
        ("mayfly", r"^mayfly \d+\.\d+\.\d+ \(compatible with Redis 8\.8\.0\)\n$"),
        ("redis-server", r"^Redis server v=8\.8\.0 sha=0{8}:0 malloc=\S+ bits=64 build=[0-9a-f]{16}\n$"),
        ("valkey-server", r"^Valkey server v=9\.1\.0 sha=0{8}:0 malloc=\S+ bits=64 build=[0-9a-f]{16}\n$"),
    ] {
        for flag in ["-v", "--version"] {
            let line = String::from_utf8(run(name, &[flag]).stdout).unwrap();
            assert!(Regex::new(pattern).unwrap().is_match(&line), "{line}");
        }
    }
}

#[test]
fn as_redis_server_it_logs_as_redis_does() {
    let server = named("redis-server").0.flags(&["--unixsocket", "a\nb.sock"]).start();
    wait_until("both listeners are named", || server.log().contains("* Ready to accept connections unix\n"));
    let log = server.log();
    let shape = format!(r"^{}:M \d\d [A-Z][a-z][a-z] \d{{4}} \d\d:\d\d:\d\d\.\d{{3}} [*#] \S", server.pid());
    let shape = Regex::new(&shape).unwrap();
    assert!(log.lines().all(|line| shape.is_match(line)), "{log}");
    assert!(log.contains("* Ready to accept connections tcp\n"), "{log}");

    let log = Server::mayfly(&[]).log();
    assert!(log.contains(" INFO Ready to accept connections\n"), "{log}");
}

#[test]
fn other_jobs_fail_and_say_what_to_use() {
    for (name, arguments, advice) in [
        ("redis-cli", &["-h", "127.0.0.1", "ping"][..], "--health-check"),
        ("valkey-cli", &["--version"], "--health-check"),
        ("redis-sentinel", &[], "valkey-sentinel"),
        ("redis-server", &["sentinel.conf", "--sentinel"], "redis-sentinel"),
    ] {
        let output = run(name, arguments);
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(advice));
    }
}
