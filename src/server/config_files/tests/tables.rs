use std::collections::HashSet;

use super::load;
use crate::config::directive::{Directive, Flags};
use crate::config::settings::SUPPORTED;
use crate::config::{Settings, help_text, is_secret};

const EXAMPLE: &str = include_str!("../../../../redis.conf.example");

#[test]
fn names_are_unique() {
    let mut seen = HashSet::new();
    for name in Directive::all().flat_map(Directive::names) {
        assert!(seen.insert(name), "{name} has two rows");
    }
}

#[test]
fn every_default_reads_back() {
    let defaults = Settings::default();
    for directive in Directive::all() {
        let mut settings = defaults.clone();
        directive.set(&mut settings, &[directive.default.into()]).unwrap();
        assert_eq!(directive.show(&settings), directive.show(&defaults), "{}", directive.name);
    }
}

#[test]
fn the_example_explains_every_directive_at_its_default() {
    let mut explained = Vec::new();
    for entry in EXAMPLE.split("\n\n") {
        let mut names: Vec<_> = entry
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.split(' ').next())
            .collect();
        names.dedup();
        for name in names {
            let immutable = Directive::find(name.as_bytes()).unwrap().is(Flags::IMMUTABLE);
            assert!(entry.starts_with("# "), "{name} has no explanation");
            assert_eq!(entry.contains("Start only"), immutable, "{name}");
            explained.push(name);
        }
    }
    // Those that only add to a list have no default to spell out, so they are shown in a comment.
    let listed = SUPPORTED.iter().filter(|directive| directive.is(Flags::FILE_ONLY));
    explained.extend(
        listed.map(|directive| directive.name).filter(|name| EXAMPLE.contains(&format!("\n# {name} "))),
    );
    let mut supported: Vec<_> = SUPPORTED.iter().map(|directive| directive.name).collect();
    supported.sort_unstable();
    explained.sort_unstable();
    assert_eq!(explained, supported);
    assert_eq!(load(EXAMPLE).unwrap().into_parts(), (Settings::default(), Vec::new()));
}

#[test]
fn help_lists_defaults() {
    let help = help_text();
    let has = |row: [&str; 2]| help.lines().any(|line| line.split_whitespace().eq(row));
    assert!(has(["--maxmemory-policy", "noeviction"]) && has(["--logfile", "\"\""]), "{help}");
}

#[test]
fn secrets_are_known_and_left_out_of_debug_output() {
    assert!(is_secret(b"RequirePass") && is_secret(b"masterauth") && !is_secret(b"port"));
    assert!(!format!("{:?}", load("requirepass hunter2\nmasterauth hunter2")).contains("hunter2"));
}
