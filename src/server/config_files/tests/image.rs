use super::environment::load as load_outside;
use super::{directory, get};
use crate::config::ConfigError;
use crate::server::config_files::Config;

fn load(file: &str, variables: &[(&str, &str)], flags: &[&str]) -> Result<Config, ConfigError> {
    load_outside(file, &[&[("MAYFLY_IN_IMAGE", "yes")], variables].concat(), flags)
}

#[test]
fn outside_the_image_its_variables_belong_to_other_programs() {
    let config = load_outside("", &[("REDIS_PASSWORD", "secret"), ("REDIS_ARGS", "--hz 3")], &[]).unwrap();
    assert_eq!(config.settings, Config::default().settings);
}

#[test]
fn the_file_wins_over_its_defaults() {
    let values = |file| {
        let config = load(file, &[], &[]).unwrap();
        assert!(config.warnings.is_empty());
        ["bind", "protected-mode"].map(|name| get(&config.settings, name))
    };
    assert_eq!(values(""), ["* -::*", "no"]);
    assert_eq!(values("bind 127.0.0.1\nprotected-mode yes"), ["127.0.0.1", "yes"]);
}

#[test]
fn extra_flags_come_before_the_arguments() {
    let variables = [
        ("REDIS_ARGS", "--hz 3 --save '' --maxmemory 256Mi"),
        ("VALKEY_EXTRA_FLAGS", "--timeout 4 --bind * ::*"),
    ];
    let settings = load("", &variables, &["--hz", "5"]).unwrap().settings;
    let values = ["hz", "save", "maxmemory", "timeout", "bind"].map(|name| get(&settings, name));
    assert_eq!(values, ["5", "", "268435456", "4", "* ::*"]);
    for bad in ["--hz often", "--dir 'open", "stray"] {
        let error = load("", &[("REDIS_EXTRA_FLAGS", bad)], &[]).unwrap_err();
        assert!(error.to_string().contains("REDIS_EXTRA_FLAGS"), "{error}");
    }
}

#[test]
fn a_password_is_used_or_stops_the_start() {
    let folder = directory(&[("password", "a \"secret\"\n")]);
    let file = folder.path().join("password");
    for given in [("REDIS_PASSWORD", "a \"secret\""), ("VALKEY_PASSWORD_FILE", file.to_str().unwrap())] {
        let password = |variables: &[_], flags: &[_]| {
            let config = load("requirepass other", &[&[given], variables].concat(), flags);
            config.map(|config| get(&config.settings, "requirepass")).map_err(|error| error.to_string())
        };
        assert_eq!(password(&[("VALKEY_PASSWORD", "")], &[]).unwrap(), "a \"secret\"");
        assert!(password(&[], &["--requirepass", "a \"secret\""]).is_ok());
        for refused in [
            password(&[("VALKEY_PASSWORD", "hunter2")], &[]),
            password(&[("MAYFLY_REQUIREPASS", "hunter2")], &[]),
            password(&[("REDIS_ARGS", "--requirepass hunter2")], &[]),
            password(&[], &["--requirepass", "hunter2"]),
        ] {
            let error = refused.unwrap_err();
            assert!(error.contains("different password") && !error.contains("hunter2"), "{error}");
        }
    }
    assert!(load("", &[("REDIS_PASSWORD", "secret")], &["--requirepass", ""]).is_err());
    assert!(load("", &[("REDIS_PASSWORD_FILE", "absent")], &[]).is_err());
}

#[test]
fn variables_that_have_no_effect_are_named() {
    let config = load("", &[("REDIS_REPLICATION_MODE", "slave")], &[]).unwrap();
    assert_eq!(config.warnings, ["Ignoring REDIS_REPLICATION_MODE: use the directive replicaof"]);
}
