//! In the container image: the defaults and variables that deployments written for Redis's images rely on.
//!
//! The entry point could not do this, since a Kubernetes `command` goes around it.

use std::ffi::OsString;

use super::environment::Variables;
use super::load::Loader;
use crate::config::error::{ConfigError, Origin};
use crate::config::settings::Settings;
use crate::config::syntax::Word;
use crate::words;

/// The image sets it to `yes`.
pub const MARKER: &str = "MAYFLY_IN_IMAGE";

/// As in the official images, where the container's network is what keeps strangers out.
const DEFAULTS: [(&str, &str); 2] = [("bind", "* -::*"), ("protected-mode", "no")];

/// Each with the directive that it stands for.
const PASSWORDS: [(&str, &str); 4] = [
    ("REDIS_PASSWORD", "requirepass"),
    ("VALKEY_PASSWORD", "requirepass"),
    ("REDIS_PASSWORD_FILE", "requirepass-file"),
    ("VALKEY_PASSWORD_FILE", "requirepass-file"),
];

const FLAGS: [&str; 3] = ["REDIS_ARGS", "REDIS_EXTRA_FLAGS", "VALKEY_EXTRA_FLAGS"];

/// Bitnami's, after `REDIS_` or `VALKEY_`, with the directive to use instead.
const UNSUPPORTED: [(&str, &str); 6] = [
    ("ACLFILE", "aclfile"),
    ("AOF_ENABLED", "appendonly"),
    ("DISABLE_COMMANDS", "rename-command"),
    ("PORT_NUMBER", "port"),
    ("REPLICATION_MODE", "replicaof"),
    ("TLS_ENABLED", "tls-port"),
];

/// The container's variables. Outside the image it has none, and does nothing.
pub struct Image(Variables);

/// A password from one of `PASSWORDS`.
pub struct Password {
    variable: &'static str,
    value: Vec<u8>,
}

impl Image {
    pub fn new(variables: &Variables) -> Self {
        let is_inside = variables.iter().any(|(name, value)| name == MARKER && value == "yes");
        Self(if is_inside { variables.clone() } else { Vec::new() })
    }

    /// An empty variable counts as unset, since templates leave many so.
    fn get(&self, name: &str) -> Option<&[u8]> {
        let (_, value): &(OsString, _) = self.0.iter().find(|(known, _)| known == name)?;
        Some(value.as_encoded_bytes()).filter(|value| !value.is_empty())
    }

    /// Comes before the configuration file, which wins over it.
    pub fn set_defaults(&self, loader: &mut Loader) -> Result<(), ConfigError> {
        if self.0.is_empty() {
            return Ok(());
        }
        for (directive, value) in DEFAULTS {
            loader.apply(directive.as_bytes(), &[value.into()], &Origin::Code)?;
        }
        for (suffix, directive) in UNSUPPORTED {
            for variable in [format!("REDIS_{suffix}"), format!("VALKEY_{suffix}")] {
                if self.get(&variable).is_some() {
                    loader.warnings.push(format!("Ignoring {variable}: use the directive {directive}"));
                }
            }
        }
        Ok(())
    }

    /// Sets the password from each variable that has one. `insist_on` must follow, once all else is read.
    pub fn set_passwords(&self, loader: &mut Loader) -> Result<Vec<Password>, ConfigError> {
        let mut passwords = Vec::new();
        for (variable, directive) in PASSWORDS {
            let Some(value) = self.get(variable) else { continue };
            loader.read_variable(directive, value.to_vec(), &Origin::Variable(variable))?;
            super::environment::read_password_file(&mut loader.settings)?;
            passwords.push(Password { variable, value: loader.settings.requirepass.clone() });
        }
        Ok(passwords)
    }

    /// The arguments in each variable for extra flags, split as a line of a configuration file is.
    pub fn extra_arguments(&self) -> Result<Vec<(&'static str, Vec<Word>)>, ConfigError> {
        let mut found = Vec::new();
        for variable in FLAGS {
            let arguments = words::split(self.get(variable).unwrap_or_default());
            found.push((
                variable,
                arguments.ok_or_else(|| Origin::Variable(variable).error("unbalanced quotes"))?,
            ));
        }
        Ok(found)
    }
}

/// Fails if something else has taken the place of one of these passwords.
pub fn insist_on(passwords: &[Password], settings: &mut Settings) -> Result<(), ConfigError> {
    for Password { variable, value } in passwords {
        if *value != settings.requirepass {
            let cause = "another variable or a flag gives a different password; remove one of them";
            return Err(Origin::Variable(variable).error(cause));
        }
        settings.password_variable = Some(variable);
    }
    Ok(())
}
