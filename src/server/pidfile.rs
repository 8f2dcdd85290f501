//! `pidfile`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::config::Settings;

/// Dropping it removes the file.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, the server runs on if the file cannot be written.
    pub fn create(settings: &Settings) -> Option<Self> {
        let path =
            (!settings.pidfile.is_empty()).then(|| Path::new(&settings.dir).join(&settings.pidfile))?;
        let written = fs::write(&path, format!("{}\n", std::process::id()));
        written.inspect_err(|error| tracing::warn!("Cannot write the pidfile {path:?}: {error}")).ok()?;
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(&self.0) {
            tracing::warn!("Cannot remove the pidfile {:?}: {error}", self.0);
        }
    }
}
