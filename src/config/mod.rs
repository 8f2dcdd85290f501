//! Configuration: the directives, and how files, flags and the CONFIG command read and change them.

mod access;
mod address;
mod args;
mod command;
mod directive;
mod durable;
mod environment;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod limits;
mod load;
mod operation;
mod rewrite;
mod settings;
mod syntax;
#[cfg(test)]
mod tests;
mod text;
mod unsupported;
mod values;

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

pub use access::ChannelDefault;
pub use address::Address;
pub use command::SetError;
pub use directive::{help_text, is_secret};
pub use durable::{replace_file, sync_folder};
use error::Origin;
pub use error::{ConfigError, describe as describe_io_error};
pub use limits::{MemorySupply, Sizing};
use load::Loader;
pub use operation::{ClientCertificates, LogFormat, Supervisor};
pub use rewrite::rewrite_file;
pub use settings::Settings;
pub use text::{lines_of_text, read_limited};
pub use values::{
    Allow, EventClasses, Fsync, LogLevel, Named, OutputLimit, OutputLimits, Policy, Rule, Scope,
    ShutdownOptions,
};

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
        (self.settings.port, self.settings.picks_port) = (0, true);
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
