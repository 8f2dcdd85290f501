//! DUMP, RESTORE, MIGRATE, FUNCTION DUMP and RESTORE, and digests.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use super::rig::{Rig, START, render};
use crate::{Config, Server};

/// The payload that a command gives.
fn payload(rig: &mut Rig, command: &[&[u8]]) -> Vec<u8> {
    let reply = rig.call(command);
    reply[reply.iter().position(|&byte| byte == b'\n').unwrap() + 1..reply.len() - 2].to_vec()
}

/// The string `v`, as Redis 2.6 dumps it.
const V: &str = r#""\x00\x01v\x06\x00\a\xe5\xa62\xecm\xb6]""#;

#[test]
fn restore_checks_its_arguments() {
    Rig::new().check(&format!(
        r#"DUMP k => nil
        RESTORE k -1 {V} => -ERR Invalid TTL value, must be >= 0
        RESTORE k 9223372036854775807 {V} => -ERR invalid expire time in 'restore' command
        RESTORE k 0 {V} IDLETIME 1 FREQ 1 => -ERR syntax error
        RESTORE k 0 {V} FREQ 256 => -ERR Invalid FREQ value, must be >= 0 and <= 255
        RESTORE k 0 nonsense-of-some-length => -ERR DUMP payload version or checksum are wrong
        RESTORE k 0 {V} IDLETIME 1000 => OK
        OBJECT IDLETIME k => 1000
        RESTORE k 0 {V} => -BUSYKEY Target key name already exists.
        CONFIG SET maxmemory-policy allkeys-lfu => OK
        RESTORE k 0 {V} REPLACE FREQ 100 => OK
        OBJECT FREQ k => 100
        GET k => "v""#
    ));
}

#[test]
fn restore_is_repeated_with_an_absolute_deadline() {
    let mut rig = Rig::new();
    rig.record_effects();
    rig.check(&format!("RESTORE k 50 {V} => OK\nPTTL k => 50"));
    let effects = rig.effects();
    assert!(
        effects.starts_with(&format!("SELECT 0, RESTORE k {} ", START + 50)) && effects.ends_with(" ABSTTL")
    );
    rig.check(&format!("RESTORE k 1 {V} ABSTTL REPLACE => OK\nRESTORE k 1 {V} ABSTTL => OK\nDBSIZE => 0"));
    assert_eq!(rig.effects(), "UNLINK k");
}

#[test]
fn field_deadlines_travel_in_a_payload() {
    let mut rig = Rig::new();
    rig.run("HSET h a 1 b 2\nHPEXPIRE h 50 FIELDS 1 a");
    let dumped = payload(&mut rig, &[b"DUMP", b"h"]);
    rig.call(&[b"RESTORE", b"copy", b"0", &dumped]);
    rig.check("HPTTL copy FIELDS 2 a b => [50 -1]");
    rig.advance(60);
    assert_eq!(rig.info_number("expired_subkeys"), 2);
}

#[test]
fn functions_are_dumped_and_restored() {
    let mut rig = Rig::new();
    rig.call(&[
        b"FUNCTION",
        b"LOAD",
        b"#!lua name=lib\nredis.register_function('f', function() return 7 end)",
    ]);
    let dumped = payload(&mut rig, &[b"FUNCTION", b"DUMP"]);
    let mut restore = |policy: &[u8]| render(&rig.call(&[b"FUNCTION", b"RESTORE", &dumped, policy]));
    assert_eq!(restore(b"APPEND"), "-ERR Library lib already exists");
    assert_eq!([restore(b"REPLACE"), restore(b"FLUSH")], ["OK", "OK"]);
    rig.check(&format!("FUNCTION RESTORE {V} FLUSH => -ERR given type is not a function\nFCALL f 0 => 7"));
}

#[test]
fn digests_are_those_of_redis() {
    let mut rig = Rig::with(&[("enable-debug-command", "yes")]);
    rig.run(
        "SET s v EX 100\nRPUSH l a 1\nSADD set a 1\nZADD z 1.5 a 2 b\nHSET h f v\nSELECT 3\nXADD x 1-2 f v",
    );
    rig.check("DEBUG DIGEST => a1c2c6502dfd0c17b04fbcf608c7bf39243b084b");
    rig.check(&format!(
        "DEBUG DIGEST-VALUE x missing => [e447c781d6afa47d4b7e754569e4d422c853f851 {}]",
        "0".repeat(40)
    ));
}

#[test]
fn migrate_hides_credentials_and_finds_its_keys() {
    let mut rig = Rig::with(&[("slowlog-log-slower-than", "0")]);
    rig.check("MIGRATE 127.0.0.1 1 '' 0 5 AUTH2 keys secret KEYS auth b => NOKEY");
    assert!(rig.run("SLOWLOG GET 1").contains(r#""AUTH2" "(redacted)" "(redacted)" "KEYS" "auth" "b""#));
    rig.check(r#"COMMAND GETKEYS MIGRATE 127.0.0.1 1 '' 0 5 AUTH keys KEYS a b => ["a" "b"]"#);
}

/// A server, and a way to get the one-line reply to a command.
fn server() -> (Server, u16, impl FnMut(&str) -> String) {
    let folder = tempfile::tempdir().unwrap();
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let directives = [
        ("bind", "127.0.0.1"),
        ("port", &port.to_string()),
        ("save", ""),
        ("dir", folder.path().to_str().unwrap()),
    ];
    let config =
        directives.iter().fold(Config::default(), |config, (name, value)| config.set(name, value).unwrap());
    let server = Server::start(config).unwrap();
    let mut socket = BufReader::new(TcpStream::connect(server.addresses()[0]).unwrap());
    (server, port, move |command| {
        let (mut line, _kept) = (String::new(), &folder);
        write!(socket.get_mut(), "{command}\r\n").unwrap();
        socket.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    })
}

#[test]
fn migrate_deletes_only_what_the_target_took() {
    let ((_source, _, mut source), (_target, port, mut target)) = (server(), server());
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent_port = silent.local_addr().unwrap().port();
    source("MSET a 1 b 2 c 3");
    source("EXPIRE a 1000");
    target("SET b taken");
    let mut migrate =
        |port: u16, rest: &str| (source(&format!("MIGRATE 127.0.0.1 {port} {rest}")), source("DBSIZE"));
    let refused = "-ERR Target instance replied with error:";
    for (port, rest, reply, left) in [
        (silent_port, "a 0 20", "-IOERR error or timeout reading to target instance", ":3"),
        (port, "a 99 5000", &format!("{refused} ERR DB index is out of range"), ":3"),
        (port, "c 0 5000 COPY", "+OK", ":3"),
        (
            port,
            "'' 0 5000 KEYS b a none",
            &format!("{refused} BUSYKEY Target key name already exists."),
            ":2",
        ),
        (port, "'' 0 5000 REPLACE KEYS b c", "+OK", ":0"),
    ] {
        assert_eq!(migrate(port, rest), (reply.to_owned(), left.to_owned()));
    }
    assert_eq!([target("INCR b"), target("DBSIZE"), target("PERSIST a")], [":3", ":3", ":1"]);
}
