//! `--check-source`.

use crate::support::{Program, Server, free_port};

/// Whether the check passes, and all that it prints.
fn check(port: u16, flags: &[&str]) -> (bool, String) {
    let mut command = Program::Mayfly.command();
    let output = command.args(["--check-source", &format!("127.0.0.1:{port}")]).args(flags).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn assert_check(source: &Server, flags: &[&str], passes: bool, parts: &[&str]) {
    let (has_passed, text) = check(source.port(), flags);
    assert!(has_passed == passes && parts.iter().all(|part| text.contains(part)), "{text}");
    assert!(!text.contains("hunter2"), "{text}");
}

#[test]
fn it_logs_in_and_fails_for_what_it_cannot_hold_or_see() {
    let source = Server::mayfly(&["--databases", "32", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = source.client();
    for line in [
        "SELECT 20",
        "SET a 1",
        "ACL SETUSER blind on >hunter2 ~* +@all -config",
        "CONFIG SET requirepass hunter2",
    ] {
        client.ok(line);
    }
    assert_check(&source, &[], false, &["NOAUTH", "--masterauth"]);
    assert_check(&source, &["--masterauth", "wrong"], false, &["WRONGPASS"]);
    assert_check(&source, &["--masterauth", "hunter2"], false, &["database 20 (keys: 1)", "'databases 21'"]);
    let enough = ["--masterauth", "hunter2", "--databases", "32"];
    assert_check(
        &source,
        &enough,
        true,
        &["allkeys-lru", "requirepass (hidden)", "\"blind\"", "Nothing was found"],
    );
    let as_blind = [&enough[..], &["--masteruser", "blind"]].concat();
    assert_check(&source, &as_blind, false, &["Could not be checked", "settings: CONFIG fails"]);

    let (has_passed, text) = check(free_port(), &[]);
    assert!(!has_passed && text.contains("cannot check 127.0.0.1"), "{text}");
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_stock_peer_passes_and_is_left_unchanged() {
    for peer in Program::PEERS {
        let source = peer.launch().start();
        let mut client = source.client();
        client.ok("MSET a 1 b 2");
        assert_check(&source, &[], true, &[&format!("is {peer:?} ")]);
        assert_eq!(client.info("rdb_changes_since_last_save"), "2");
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_module_s_commands_and_keys_are_listed() {
    let source = Program::Redis.launch().start();
    let mut client = source.client();
    client.ok("SELECT 3");
    client.call(&["VADD", "line\nbreak", "VALUES", "2", "1", "2", "e"]);
    let expected = ["command \"VADD\"", "type \"vectorset\"", r#""line\nbreak" in database 3"#];
    assert_check(&source, &[], false, &expected);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_user_whose_limits_cannot_be_enforced_is_listed() {
    let source = Program::Valkey.launch().start();
    source.client().ok("ACL SETUSER narrow on >hunter2 db=1");
    assert_check(&source, &[], false, &["the user \"narrow\"", "db=1"]);
}
