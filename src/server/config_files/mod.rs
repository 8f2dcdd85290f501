//! Reads settings from files, flags and the environment, and writes them back.

mod args;
mod durable;
mod environment;
#[cfg(fuzzing)]
pub mod fuzzing;
mod image;
mod load;
mod rewrite;

#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

pub use durable::{replace_file, sync_folder};
pub use environment::password_in_file;
use load::Loader;

use crate::config::error::Origin;
use crate::config::{ConfigError, Settings, unsupported};

/// How a server is set up, in the directives of `redis.conf`.
///
/// ```
/// let config = mayfly::Config::default().set("maxmemory", "64mb")?.set("maxmemory-policy", "allkeys-lru")?;
/// # Ok::<(), mayfly::ConfigError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Config {
    settings: Settings,
    warnings: Vec<String>,
}

impl Config {
    /// Reads a `redis.conf` file and those it includes. `CONFIG REWRITE` writes back to it.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut loader = Loader::default();
        loader.read_main_file(path.as_ref())?;
        loader.finish()
    }

    /// Sets one directive. The value is written as for `CONFIG SET`, with no quotes around it.
    pub fn set(self, directive: &str, value: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let mut loader = Loader::new(self.settings);
        loader.apply(directive.as_bytes(), &[value.as_ref().to_vec()], &Origin::Code)?;
        loader.finish()
    }

    /// Listens on the first `bind` address only, on a port that the system picks.
    /// [`Server::addresses`](crate::Server::addresses) tells which.
    #[must_use]
    pub fn on_free_port(mut self) -> Self {
        self.settings.port = 0;
        self.settings.picks_port = true;
        self.settings.bind.truncate(1);
        self
    }

    /// Reads `[file] [--directive value ...] [-]`. Flags win over the environment, that over standard input
    /// (`-`), and that over the file.
    pub(crate) fn from_args(file: Option<&OsStr>, overrides: &[OsString]) -> Result<Self, ConfigError> {
        args::load(file, overrides, io::stdin(), std::env::vars_os().collect())
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The settings, and the warnings to log once logging is set up.
    pub(crate) fn into_parts(self) -> (Settings, Vec<String>) {
        let mut warnings = self.warnings;
        warnings.extend(unsupported::warnings(&Settings::default(), &self.settings));
        // Most likely a file saved in a legacy code page, which cannot be told from a binary password.
        if str::from_utf8(&self.settings.requirepass).is_err() {
            warnings
                .push("requirepass is not UTF-8: clients must send the same bytes, not the same text".into());
        }
        (self.settings, warnings)
    }
}

/// CONFIG REWRITE.
pub fn rewrite_file(settings: &Settings) -> io::Result<()> {
    let path = settings.config_file.as_ref();
    let path = path.ok_or_else(|| io::Error::other("The server is running without a config file"))?;
    replace_file(path, |existing| settings.rewrite(existing))
}

/// The absolute path of a folder that exists.
pub fn resolve_folder(path: &Path) -> io::Result<PathBuf> {
    let path = path.canonicalize()?;
    if path.is_dir() { Ok(path) } else { Err(io::Error::from_raw_os_error(libc::ENOTDIR)) }
}
