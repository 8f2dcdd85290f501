use super::{get, set};
use crate::config::Settings;

#[test]
fn values_are_shown_as_redis_shows_them() {
    for (name, value, shown) in [
        ("maxmemory", "2GB", "2147483648"),
        ("maxmemory", "3k", "3000"),
        ("maxmemory", "18446744073709551615", "18446744073709551615"),
        ("maxmemory-policy", "Volatile-TTL", "volatile-ttl"),
        ("hz", "0", "1"),
        ("hz", "9999", "500"),
        ("bind", "* -::*", "* -::*"),
        ("bind", "", ""),
        ("notify-keyspace-events", "KEA", "AKE"),
        ("notify-keyspace-events", "mEnxg", "gxnEm"),
        ("notify-keyspace-events", "g$lshzxetdan", "A"),
        ("latency-tracking-info-percentiles", "0.0 50.50 100", "0 50.5 100"),
        ("list-max-ziplist-size", "-5", "-5"),
        (
            "client-output-buffer-limit",
            "replica 1kb 2 3 pubsub 4 5 6",
            "normal 0 0 0 slave 1024 2 3 pubsub 4 5 6",
        ),
        ("repl-backlog-size", "2mb", "2097152"),
        ("appendonly", "NO", "no"),
        ("save", "", ""),
    ] {
        assert_eq!(get(&set(&Settings::default(), &[(name, value)]).unwrap(), name), shown, "{name} {value}");
    }
}

#[test]
fn errors_have_redis_wording() {
    for (name, value, reason) in [
        ("databases", "1", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("port", "65536", "argument must be between 0 and 65535 inclusive"),
        ("timeout", "+1", "argument couldn't be parsed into an integer"),
        ("maxmemory", "-1", "argument must be a memory value"),
        ("maxmemory", "99999999999gb", "argument must be between 0 and 18446744073709551615 inclusive"),
        ("protected-mode", "on", "argument must be 'yes' or 'no'"),
        (
            "loglevel",
            "x",
            "argument(s) must be one of the following: debug, verbose, notice, warning, nothing",
        ),
        (
            "client-output-buffer-limit",
            "normal 1",
            "Wrong number of arguments in buffer limit configuration.",
        ),
        ("save", "60", "Invalid save parameters"),
        ("tls-key-file-pass", "secret", "Mayfly cannot read encrypted keys"),
    ] {
        assert_eq!(
            set(&Settings::default(), &[(name, value)]).unwrap_err().to_string(),
            format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}")
        );
    }
}

#[test]
fn names_are_checked_before_values() {
    let error = |pairs| set(&Settings::default(), pairs).unwrap_err().to_string();
    assert_eq!(
        error(&[("hz", "x"), ("a\r\nb", "1")]),
        "Unknown option or number of arguments for CONFIG SET - 'a  b'"
    );
    assert_eq!(
        error(&[("hz", "x"), ("HZ", "1")]),
        "CONFIG SET failed (possibly related to argument 'HZ') - duplicate parameter"
    );
}

#[test]
fn get_takes_names_aliases_and_patterns() {
    let names = |patterns: &[&[u8]]| -> Vec<String> {
        Settings::default().get_matching(patterns).into_iter().map(|(name, _)| name).collect()
    };
    assert_eq!(names(&[b"HZ", b"h?", b"nothing"]), ["HZ"]);
    assert_eq!(names(&[b"hash-max-*-VALUE"]), ["hash-max-listpack-value", "hash-max-ziplist-value"]);
    assert_eq!(names(&[b"key-load-del*", b"loadmodule"]), [""; 0]);
    assert_eq!(names(&[b"key-load-delay"]), ["key-load-delay"]);
}

#[test]
fn an_ignored_directive_warns_once() {
    let first = Settings::default()
        .with_changes(&[(b"slave-lazy-flush", b"no")], false, crate::server::config_files::resolve_folder)
        .unwrap();
    assert_eq!(first.warnings, ["Ignoring directives that have no effect in Mayfly: replica-lazy-flush"]);
    let second = first
        .settings
        .with_changes(&[(b"replica-lazy-flush", b"yes")], false, crate::server::config_files::resolve_folder)
        .unwrap();
    assert!(second.warnings.is_empty());
    assert_eq!(get(&second.settings, "slave-lazy-flush"), "yes");
}
