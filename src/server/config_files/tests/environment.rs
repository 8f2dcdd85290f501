use std::ffi::OsString;

use super::{directory, get, set};
use crate::config::ConfigError;
use crate::server::config_files::{Config, args};

pub fn load(file: &str, variables: &[(&str, &str)], flags: &[&str]) -> Result<Config, ConfigError> {
    let variables = variables.iter().map(|(name, value)| (name.into(), value.into())).collect();
    let flags: Vec<OsString> = flags.iter().map(OsString::from).collect();
    args::load(Some("-".as_ref()), &flags, file.as_bytes(), variables)
}

#[test]
fn variables_win_over_the_file_and_flags_over_both() {
    let variables = [
        ("MAYFLY_HZ", "2"),
        ("MAYFLY_TCP_KEEPALIVE", "2"),
        ("MAYFLY_SAVE", "2 2"),
        ("MAYFLY_BIND", "a b"),
        ("HZ", "9"),
    ];
    let settings =
        load("hz 1\ntcp-keepalive 1\ntimeout 1\nsave 1 1", &variables, &["--hz", "3"]).unwrap().settings;
    let values = ["timeout", "tcp-keepalive", "hz", "save", "bind"].map(|name| get(&settings, name));
    assert_eq!(values, ["1", "2", "3", "2 2", "a b"]);
}

#[test]
fn what_kubernetes_sets_for_a_service_is_skipped() {
    let variables = [
        ("MAYFLY_PORT", "tcp://10.0.0.1:6379"),
        ("MAYFLY_METRICS_PORT", "tcp://10.0.0.2:9121"),
        ("MAYFLY_PORT_6379_TCP", "tcp://10.0.0.1:6379"),
        ("MAYFLY_PORT_6379_TCP_PORT", "6379"),
        ("MAYFLY_SERVICE_HOST", "10.0.0.1"),
        ("MAYFLY_METRICS_SERVICE_PORT_HTTP", "9121"),
    ];
    assert_eq!(load("", &variables, &[]).unwrap().into_parts(), Config::default().into_parts());
}

#[test]
fn mistakes_are_reported_without_the_secret() {
    let error = |name, value| load("", &[(name, value)], &[]).unwrap_err().to_string();
    assert_eq!(
        error("MAYFLY_REQUIREPAS", "hunter2"),
        "MAYFLY_REQUIREPAS: no such directive; did you mean MAYFLY_REQUIREPASS?"
    );
    assert!(error("MAYFLY_PORT", "high").starts_with("MAYFLY_PORT: port 'high'"));
    let (_, warnings) = load("", &[("MAYFLY_CHART_NAME", "x")], &[]).unwrap().into_parts();
    assert_eq!(warnings, ["Ignoring MAYFLY_CHART_NAME: no such directive"]);
}

#[test]
fn the_password_file_holds_one_line_and_the_later_source_wins() {
    let files = directory(&[("good", "\u{feff}two words\r\n"), ("empty", "\n"), ("long", "a\nb\n")]);
    let file = |name| format!("requirepass first\nrequirepass-file {name}\ndir '{}'", files.path().display());
    let password = |flags| load(&file("good"), &[], flags).unwrap().settings.requirepass;
    assert_eq!(password(&[]), b"two words");
    assert_eq!(password(&["--requirepass", "last"]), b"last");
    for name in ["empty", "long", "absent"] {
        let error = load(&file(name), &[], &[]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("requirepass-file '{name}': ")), "{error}");
    }
}

#[test]
fn a_rewrite_leaves_out_secrets_from_outside() {
    let files = directory(&[("password", "hunter2")]);
    let path = files.path().join("password");
    for source in [("MAYFLY_REQUIREPASS", "hunter2"), ("MAYFLY_REQUIREPASS_FILE", path.to_str().unwrap())] {
        let variables = [source, ("MAYFLY_MASTERAUTH", "hunter2"), ("MAYFLY_USER", "app on >hunter2")];
        let file = "user other on\n";
        let settings = load(file, &variables, &[]).unwrap().settings;
        let rewritten = String::from_utf8(settings.rewrite(file.as_bytes())).unwrap();
        assert!(rewritten.starts_with(file) && !rewritten.contains("hunter2"), "{rewritten}");

        let changed = set(&settings, &[("requirepass", "chosen")]).unwrap().rewrite(rewritten.as_bytes());
        let reloaded = load(str::from_utf8(&changed).unwrap(), &[], &[]).unwrap();
        assert_eq!(reloaded.settings.requirepass, b"chosen");
    }
}
