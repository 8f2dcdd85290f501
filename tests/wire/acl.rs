//! Users in files: at the start, and through ACL LOAD, ACL SAVE and CONFIG REWRITE.

use std::fs;

use crate::support::{Program, Server, Value};

const USERS: &str = "user app on >caf\u{e9}'s ~app:* +@read (+set ~tmp:*)\nuser admin on >root ~* &* +@all\n";

fn with_acl_file(content: impl AsRef<[u8]>) -> Result<Server, String> {
    Program::Mayfly.launch().file("users.acl", content).flags(&["--aclfile", "users.acl"]).try_start()
}

fn users(server: &Server) -> Vec<String> {
    server.client().run("ACL LIST").items().iter().map(Value::text).collect()
}

#[test]
fn the_acl_file_reads_the_same_however_it_was_saved() {
    let server = with_acl_file(USERS).unwrap();
    let expected = users(&server);
    server.client().ok("ACL SETUSER extra");
    let windows = format!("\u{feff}# ours\n\n{USERS}").replace('\n', " \r\n").replace(" on", "\ton");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [windows.into_bytes(), utf16] {
        fs::write(server.folder().join("users.acl"), content).unwrap();
        server.client().ok("ACL LOAD");
        assert_eq!(users(&server), expected);
    }
    assert_eq!(server.client().call(&["AUTH", "app", "caf\u{e9}'s"]), "+OK\r\n");
}

#[test]
fn a_bad_acl_file_changes_nothing_and_stops_a_start() {
    let bad = "user app off\nuser other on hunter2\n";
    let server = with_acl_file(USERS).unwrap();
    let before = users(&server);
    fs::write(server.folder().join("users.acl"), bad).unwrap();
    let refusals = [server.client().run("ACL LOAD").text(), with_acl_file(bad).err().unwrap()];
    assert_eq!(users(&server), before);
    for refusal in refusals {
        assert!(
            refusal.contains("users.acl:2: Syntax error (rule 2)") && !refusal.contains("hunter2"),
            "{refusal}"
        );
    }
}

#[test]
fn users_of_the_peers_load_and_a_bad_rule_is_quoted_with_its_place() {
    let start = |rules: &str| {
        let text = format!("# users\nuser shop on {rules}\n");
        Program::Mayfly.launch().file("users.conf", text).flags(&["--include", "users.conf"]).try_start()
    };
    let server =
        start("nopass sanitize-payload ~* resetchannels alldbs +@all -@json -vadd (alldbs +ft.search)")
            .unwrap();
    assert!(server.log().contains("ACL rules about '@json' have no effect"));
    assert!(server.client().run("ACL LIST").items()[1].text().contains(" +@all -@json -vadd ("));
    for (rules, complaint) in [
        (">hunter2 db=0,1", "'db=0,1': Mayfly cannot limit a user to some databases"),
        (">hunter2 (resetdbs)", "'(resetdbs)': Mayfly cannot limit"),
        (">hunter2 everything", "'everything': Syntax error"),
        ("alkeys", "'alkeys': Syntax error"),
        ("+gte", "'+gte': Unknown command"),
        ("#hunter2", "'#(redacted)': The password hash"),
        ("hunter2", "Syntax error (rule 2), not shown"),
    ] {
        let log = start(rules).err().expect(rules);
        assert!(log.contains("users.conf, line 2: user shop: ") && log.contains(complaint), "{log}");
        assert!(!log.contains("hunter2"), "{log}");
    }
}

#[test]
fn saved_users_survive_a_restart_and_deleted_ones_lose_their_connections() {
    let server = with_acl_file(USERS).unwrap();
    let mut admin = server.client();
    admin.ok("AUTH admin root");
    server.client().ok("ACL SETUSER new on >hunter2 %R~a");
    assert_eq!(server.client().run("ACL DELUSER admin").integer(), 1);
    assert_eq!(admin.read_until_closed(), b"");
    server.client().ok("ACL SAVE");
    assert!(!fs::read_to_string(server.folder().join("users.acl")).unwrap().contains("hunter2"));
    assert_eq!(users(&server), users(&server.restart()));
}

#[test]
fn requirepass_holds_beside_an_acl_file_without_a_default_user() {
    let flags = ["--aclfile", "users.acl", "--requirepass", "abc"];
    let server = Program::Mayfly.launch().file("users.acl", USERS).flags(&flags).start();
    assert!(server.client().run("PING").is_error());
    server.client().ok("AUTH abc");
}

#[test]
fn config_rewrite_keeps_users_and_renamed_commands() {
    let server = Program::Mayfly
        .launch()
        .file("redis.conf", "user app on >hunter2 +get\nrename-command flushall \"\"\ninclude more.conf\n")
        .file("more.conf", "user gone on nopass\n")
        .start();
    let mut client = server.client();
    assert_eq!(client.call(&["ACL", "SETUSER", "it's", "~\"a", "(+get ~b)"]), "+OK\r\n");
    client.run("ACL DELUSER gone");
    client.ok("CONFIG REWRITE");
    client.ok("CONFIG REWRITE");
    assert!(!fs::read_to_string(server.folder().join("redis.conf")).unwrap().contains("hunter2"));
    let before = users(&server);
    let server = server.restart();
    assert_eq!(users(&server), before);
    assert!(server.client().run("FLUSHALL").text().contains("unknown command"));
}

#[test]
fn an_acl_file_that_may_not_mean_what_it_seems_gets_warnings() {
    let log = with_acl_file(b"\nuser app on >caf\xe9\n").unwrap().log();
    assert!(
        log.contains("users.acl:2 is not UTF-8") && log.contains("does not define the user 'default'"),
        "{log}"
    );
}

#[test]
fn the_append_only_file_is_replayed_past_rules_and_renames() {
    let lines = "appendonly yes\nrename-command set put\nrename-command append set\nrename-command select \"\"\n\
                 user default off\nuser app on >abc ~* +@all\n";
    let server = Program::Mayfly.launch().file("redis.conf", lines).start();
    let mut client = server.client();
    ["AUTH app abc", "PUT k old", "PUT k a"].iter().for_each(|line| client.ok(line));
    assert_eq!(client.run("SET k b").integer(), 2);
    let server = server.restart();
    let mut client = server.client();
    client.ok("AUTH app abc");
    assert_eq!(client.run("GET k"), Value::bulk("ab"));
}

#[test]
fn bad_access_directives_stop_the_start() {
    for (lines, cause) in [
        ("user a\nuser a", "line 2: user: Duplicate user"),
        ("user a >hunter2 +nothing", "'+nothing': Unknown command"),
        ("user a\naclfile users.acl", "both are given"),
        ("aclfile missing.acl", "No such file"),
        ("rename-command nothing hunter2", "No such command"),
        ("rename-command get set", "already exists"),
    ] {
        let log = Program::Mayfly.launch().file("redis.conf", lines).try_start().err().unwrap();
        assert!(log.contains(cause) && !log.contains("hunter2"), "{log}");
    }
}
