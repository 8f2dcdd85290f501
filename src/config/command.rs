//! What CONFIG GET and CONFIG SET do to the settings.

use std::collections::HashSet;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use super::directive::{Directive, Flags};
use super::error::describe;
use super::settings::Settings;
use super::syntax::{Outcome, Syntax, Text};
use super::unsupported;
use crate::glob;

/// The outcome of a CONFIG SET, still to be put into effect.
#[derive(Debug)]
pub struct Changed {
    pub settings: Settings,
    pub warnings: Vec<String>,
}

/// Why CONFIG SET changed nothing: Redis's error text, without the leading `ERR `.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.replace(['\r', '\n'], " "))]
pub struct SetError(String);

impl SetError {
    pub fn failed(name: impl Display, reason: impl Display) -> Self {
        Self(format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}"))
    }

    fn unknown(name: &str) -> Self {
        Self(format!("Unknown option or number of arguments for CONFIG SET - '{name}'"))
    }
}

impl Settings {
    /// Names and values for CONFIG GET. An alias is a name of its own, and an exact name is answered as spelled.
    pub fn get_matching(&self, patterns: &[&[u8]]) -> Vec<(String, Vec<u8>)> {
        let mut found = Vec::new();
        for directive in Directive::all().filter(|directive| !directive.is(Flags::FILE_ONLY)) {
            for name in directive.names() {
                let spelling = patterns.iter().find_map(|&pattern| {
                    if pattern.eq_ignore_ascii_case(name.as_bytes()) {
                        return Some(String::from_utf8_lossy(pattern).into_owned());
                    }
                    let listed =
                        !directive.is(Flags::HIDDEN) && pattern.iter().any(|byte| b"*?[".contains(byte));
                    (listed && glob::matches_ignoring_case(pattern, name.as_bytes())).then(|| name.to_owned())
                });
                found.extend(spelling.map(|name| (name, directive.show(self))));
            }
        }
        found
    }

    /// A copy with all of the changes, or the first error. As in Redis, every name is checked before any value.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        may_set_protected: bool,
        resolve_folder: impl Fn(&Path) -> io::Result<PathBuf>,
    ) -> Result<Changed, SetError> {
        let mut seen = HashSet::new();
        let mut changes = Vec::new();
        for &(name, value) in pairs {
            let spelled = String::from_utf8_lossy(name);
            let directive = Directive::find(name).filter(|directive| !directive.is(Flags::FILE_ONLY));
            let directive = directive.ok_or_else(|| SetError::unknown(&spelled))?;
            if directive.is(Flags::IMMUTABLE) {
                return Err(SetError::failed(spelled, "can't set immutable config"));
            }
            if directive.is(Flags::PROTECTED) && !may_set_protected {
                return Err(SetError::failed(spelled, "can't set protected config"));
            }
            let name = spelled.to_ascii_lowercase();
            if !seen.insert(name.clone()) {
                return Err(SetError::failed(spelled, "duplicate parameter"));
            }
            changes.push((directive, name, value));
        }

        let mut settings = self.clone();
        for (directive, name, value) in changes {
            directive
                .set(&mut settings, &[value.to_vec()])
                .map_err(|reason| SetError::failed(&name, reason))?;
            if directive.is(Flags::RELATIVE) {
                settings.resolve_dir(&resolve_folder).map_err(|reason| SetError::failed(&name, reason))?;
            }
            if directive.name == "requirepass" {
                settings.requirepass_file.clear();
            }
            settings.tls_revision += u64::from(directive.name.starts_with("tls-"));
            if let Some(reason) = directive.refusal(&settings) {
                return Err(SetError::failed(name, reason));
            }
        }
        Ok(Changed { warnings: unsupported::warnings(self, &settings), settings })
    }

    /// Checks that the folder just given as `dir` exists, and makes its path absolute.
    pub fn resolve_dir(&mut self, resolve_folder: impl Fn(&Path) -> io::Result<PathBuf>) -> Outcome {
        if self.dir == "." {
            return Ok(());
        }
        let path = resolve_folder(Path::new(&self.dir)).map_err(|error| describe(&error))?;
        Text.parse(&[path.into_os_string().into_encoded_bytes()], &mut self.dir)
    }
}
