//! Users and their permissions, and renamed commands.

use std::net::SocketAddr;

use super::rig::Rig;
use crate::clients::Peer;
use crate::context::ClientId;

const NO_KEY: &str = "-NOPERM No permissions to access a key";
const NO_CHANNEL: &str = "-NOPERM No permissions to access a channel";
const WRONG_PASSWORD: &str = "-WRONGPASS invalid username-password pair or user is disabled.";
/// SHA-256 of `abc`.
const HASH: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

/// A rig whose main client is the default user, and a client that is `app`.
fn with_app(rules: &str) -> (Rig, ClientId) {
    let mut rig = Rig::new();
    assert_eq!(rig.run(&format!("ACL SETUSER app on >abc {rules}")), "OK");
    let app = rig.connect();
    assert_eq!(rig.run_as(app, "AUTH app abc"), "OK");
    (rig, app)
}

#[test]
fn passwords_are_added_removed_and_kept_as_hashes() {
    let (mut rig, app) = with_app("+acl|whoami");
    assert!(
        rig.run("ACL LIST").contains(&format!("user app on sanitize-payload #{HASH} resetchannels -@all"))
    );
    assert_eq!(rig.run_as(app, "AUTH app abd\nAUTH nobody abc"), [WRONG_PASSWORD; 2].join(" "));
    assert_eq!(rig.run_as(app, "ACL WHOAMI"), "\"app\"");
    rig.check(&format!("ACL SETUSER app >other !{HASH} => OK"));
    assert_eq!(rig.run_as(app, "AUTH app abc\nAUTH app other"), format!("{WRONG_PASSWORD} OK"));
    rig.check("ACL SETUSER app off => OK");
    assert_eq!(rig.run_as(app, "AUTH app other\nACL WHOAMI"), format!("{WRONG_PASSWORD} \"app\""));
    assert_eq!(rig.run_as(app, "RESET\nACL WHOAMI"), "RESET \"default\"");
    assert_eq!(rig.info_number("acl_access_denied_auth"), 4);
}

#[test]
fn the_default_user_decides_who_must_log_in_and_who_may_connect() {
    let mut rig = Rig::new();
    let address: SocketAddr = "192.0.2.1:1".parse().unwrap();
    let remote = Peer::Tcp { remote: address, local: address };
    let refused = rig.connect_from(remote.clone());
    assert!(rig.is_closed(refused));
    rig.check("ACL SETUSER default >first => OK");
    let client = rig.connect_from(remote);
    assert_eq!(rig.run_as(client, "PING\nAUTH first\nPING"), "-NOAUTH Authentication required. OK PONG");
    rig.check("CONFIG SET requirepass abc => OK");
    assert!(rig.run("ACL GETUSER default").contains(&format!("[\"{HASH}\"]")));
    rig.check("ACL SETUSER default off nopass => OK");
    let stranger = rig.connect();
    assert_eq!(rig.run_as(stranger, "*11\r"), "-ERR Protocol error: unauthenticated multibulk length");
}

#[test]
fn commands_subcommands_first_arguments_and_categories() {
    let (mut rig, app) = with_app("~* +@string -append +client -client|kill +select|2");
    assert_eq!(rig.run_as(app, "SET k v\nCLIENT GETNAME\nSELECT 2"), "OK nil OK");
    for (line, name) in [
        ("APPEND k v", "append"),
        ("CLIENT KILL ID 1", "client|kill"),
        ("SELECT 1", "select"),
        ("DEL k", "del"),
    ] {
        assert_eq!(
            rig.run_as(app, line),
            format!("-NOPERM User app has no permissions to run the '{name}' command")
        );
    }
    rig.check("ACL SETUSER app -client +append => OK");
    assert!(rig.run("ACL GETUSER app").contains("\"-@all +@string +select|2 -client +append\""));
    assert_eq!(rig.run_as(app, "APPEND k v"), "1");
    assert_eq!(rig.info_number("acl_access_denied_cmd"), 4);
}

#[test]
fn one_selector_has_to_allow_the_whole_command() {
    let (mut rig, app) = with_app("+@all %R~r* %W~w* (+mget +get ~s*)");
    assert_eq!(rig.run_as(app, "GET r\nSET w 1\nSTRLEN w\nCOPY r w2\nGET s"), "nil OK 1 0 nil");
    for line in ["GET w", "SET r 1", "SET w 1 GET", "MGET r s", "SET s 1", "SORT r STORE r2"] {
        assert_eq!(rig.run_as(app, line), NO_KEY, "{line}");
    }
    rig.check(
        r#"ACL DRYRUN app MGET s1 s2 r => "User app has no permissions to access the 'r' key"
           ACL DRYRUN app GET s => OK"#,
    );
}

#[test]
fn a_bad_rule_changes_nothing_and_shows_no_password() {
    let (mut rig, _) = with_app("+get");
    let before = rig.run("ACL LIST");
    for rules in
        ["+set +nothing", "off <hunter2", "#hunter2", "(+set >hunter2)", "(+set", "%X~a", "~* ~a", "(~a))"]
    {
        let reply = rig.run(&format!("ACL SETUSER app {rules}"));
        assert!(reply.starts_with("-ERR") && !reply.contains("hunter2"), "{reply}");
    }
    assert_eq!(rig.run("ACL LIST"), before);
    rig.run("CONFIG SET slowlog-log-slower-than 0\nACL SETUSER app >hunter2\nACL DRYRUN app AUTH hunter2\nAUTH app hunter2x");
    assert!(!rig.run("SLOWLOG GET\nACL LOG").contains("hunter2"));
}

#[test]
fn a_listed_user_reads_back_the_same() {
    let (mut rig, _) =
        with_app("%RW~* %R~a &c* +@all -@dangerous +config|get (%W~b allchannels +select|0) ()");
    let line = rig.engine.acl.user(b"app").unwrap().line();
    rig.check("ACL DELUSER app => 1\nCONFIG SET acl-pubsub-default allchannels => OK");
    assert_eq!(rig.run(&format!("ACL SET{}", str::from_utf8(&line).unwrap())), "OK");
    assert_eq!(rig.engine.acl.user(b"app").unwrap().line(), line);
}

#[test]
fn exec_checks_again() {
    let (mut rig, app) = with_app("+@all ~a ~b");
    assert_eq!(rig.run_as(app, "MULTI\nSET a 1\nSET b 1"), "OK QUEUED QUEUED");
    rig.check("ACL SETUSER app resetkeys ~a => OK");
    let reply = rig.run_as(app, "EXEC");
    assert!(
        reply.starts_with("[OK -NOPERM ACLs rules changed") && reply.ends_with("specified keys]"),
        "{reply}"
    );
    assert!(rig.run_as(app, "MULTI\nSET b 1\nEXEC").contains("EXECABORT"));
    rig.run_as(app, "MULTI\nACL DELUSER app\nSET a 2\nEXEC");
    assert!(rig.is_closed(app));
    rig.check(r#"MGET a b => ["1" nil]"#);
}

#[test]
fn scripts_and_sort_patterns_reach_no_other_keys() {
    let (mut rig, app) = with_app("+@all ~a");
    let reply = rig.run_as(app, r#"EVAL "return redis.call('GET', 'b')" 0"#);
    assert!(reply.starts_with("-ERR ACL failure in script: No permissions to access a key"), "{reply}");
    assert!(rig.run("ACL LOG 1").contains(r#""context" "lua" "object" "b""#));
    let script = r#"EVAL "return {redis.acl_check_cmd('GET', 'a'), redis.acl_check_cmd('GET', 'b')}" 0"#;
    assert_eq!(rig.run_as(app, script), "[1 nil]");
    assert_eq!(
        rig.run_as(app, "SORT a BY w*"),
        "-ERR BY option of SORT denied due to insufficient ACL permissions."
    );
    assert_eq!(
        rig.run_as(app, "SORT a GET w*"),
        "-ERR GET option of SORT denied due to insufficient ACL permissions."
    );
    rig.check("ACL SETUSER app %R~* => OK");
    assert_eq!(rig.run_as(app, "SORT a BY w* GET w*"), "[]");
}

#[test]
fn a_blocked_client_is_checked_when_it_wakes() {
    let (mut rig, app) = with_app("+@all ~queue");
    assert_eq!(rig.run_as(app, "BLPOP queue 0\nPING"), "");
    rig.check("ACL SETUSER app resetkeys => OK\nRPUSH queue job => 1\nLLEN queue => 1");
    assert_eq!(rig.received(app), format!("{NO_KEY} PONG"));
}

#[test]
fn a_subscriber_is_closed_when_it_loses_a_channel() {
    let (mut rig, app) = with_app("+@all &news.*");
    assert_eq!(rig.run_as(app, "PUBLISH other x\nPSUBSCRIBE news.a*"), [NO_CHANNEL; 2].join(" "));
    rig.run_as(app, "SUBSCRIBE news.today");
    rig.check("ACL SETUSER app resetchannels &*.today => OK\nPUBLISH news.today x => 1");
    rig.check("ACL SETUSER app resetchannels => OK\nPUBLISH news.today x => 0");
    assert!(rig.is_closed(app));
}

#[test]
fn broadcasts_name_only_readable_keys() {
    let (mut rig, app) = with_app("+@all ~mine");
    rig.run_as(app, "HELLO 3\nCLIENT TRACKING ON BCAST");
    rig.check("MSET mine 1 theirs 2 => OK");
    assert_eq!(rig.received(app), r#">["invalidate" ["mine"]]"#);
}

#[test]
fn the_log_groups_like_denials_and_is_bounded() {
    let (mut rig, app) = with_app("+get");
    rig.check("CONFIG SET acllog-max-len 2 => OK");
    rig.run_as(app, "GET a\nGET b\nGET c\nGET b");
    let counts = |rig: &Rig| {
        rig.engine.acl.log.entries.iter().map(|entry| (entry.id, entry.count)).collect::<Vec<_>>()
    };
    assert_eq!(counts(&rig), [(1, 2), (2, 1)]);
    rig.skip(61_000);
    rig.run_as(app, "GET b");
    assert_eq!(counts(&rig), [(3, 1), (1, 2)]);
    assert!(rig.run("CLIENT LIST").contains(" user=app "));
    rig.check("ACL LOG RESET => OK\nACL LOG => []\nCLIENT KILL USER app => 1");
}

#[test]
fn generated_passwords_do_not_follow_the_seed() {
    assert_ne!(Rig::new().run("ACL GENPASS"), Rig::new().run("ACL GENPASS"));
    assert_eq!(Rig::new().run("ACL GENPASS 9").len(), "\"abc\"".len());
}

#[test]
fn renamed_commands_keep_their_own_names_in_effects_and_rules() {
    let renames =
        ["set put", "get set", "blpop take", "auth \"\"", "config tune"].map(|pair| ("rename-command", pair));
    let mut rig = Rig::with(&renames);
    rig.record_effects();
    let waiter = rig.connect();
    assert_eq!(rig.run_as(waiter, "TAKE list 0"), "");
    rig.check(
        r#"PUT k v => OK
           SET k => "v"
           RPUSH list x => 1
           COMMAND INFO get => [nil]
           ACL SETUSER app -@all +get ~* => OK
           ACL DRYRUN app SET k => OK"#,
    );
    assert_eq!(rig.received(waiter), r#"["list" "x"]"#);
    assert_eq!(rig.effects().to_lowercase(), "select 0, set k v, rpush list x, lpop list");
    assert!(rig.run("GET k").starts_with("-ERR unknown command 'GET'"));
    assert!(rig.run(r#"EVAL "return redis.call('GET', 'k')" 0"#).contains("Unknown Redis command"));
    assert!(rig.run("TUNE HELP").starts_with("[CONFIG <subcommand>"));
    assert_eq!(
        rig.run("AUTH hunter2"),
        "-ERR unknown command 'AUTH', with args beginning with: '(redacted)' "
    );
}

#[test]
fn cluster_and_module_commands_answer_as_a_standalone_server() {
    let mut rig = Rig::new();
    for line in ["CLUSTER INFO", "CLUSTER SLOTS", "READONLY", "READWRITE", "ASKING"] {
        assert_eq!(rig.run(line), "-ERR This instance has cluster support disabled");
    }
    assert!(rig.run("MODULE LIST\nMODULE LOAD a.so").starts_with("[] -ERR MODULE command not allowed"));
    assert!(rig.run("LOLWUT").contains("Redis ver. 8.8.0"));
    assert!(rig.run("COMMAND INFO mget").contains(r#"["request_policy:multi_shard"]"#));
}
