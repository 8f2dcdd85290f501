mod command;
mod environment;
mod image;
mod loading;
mod rewriting;
mod tables;

use std::ffi::OsString;
use std::fs;

use tempfile::TempDir;

use super::{Config, args, resolve_folder};
use crate::config::{ConfigError, SetError, Settings};

/// A scratch directory holding `files`.
fn directory(files: &[(&str, &str)]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    directory
}

fn load_main(directory: &TempDir) -> Result<Settings, ConfigError> {
    Config::from_file(directory.path().join("main.conf")).map(|config| config.settings)
}

fn load(text: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    args::load(Some("-".as_ref()), &[], text.as_ref(), Vec::new())
}

fn from_flags(flags: &[&str], stdin: &str) -> Result<Config, ConfigError> {
    args::load(None, &flags.iter().map(OsString::from).collect::<Vec<_>>(), stdin.as_bytes(), Vec::new())
}

fn set(settings: &Settings, pairs: &[(&str, &str)]) -> Result<Settings, SetError> {
    let pairs: Vec<_> = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    settings.with_changes(&pairs, false, resolve_folder).map(|changed| changed.settings)
}

fn get(settings: &Settings, name: &str) -> String {
    String::from_utf8(settings.get_matching(&[name.as_bytes()]).remove(0).1).unwrap()
}
