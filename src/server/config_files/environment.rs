//! Settings from outside the configuration file: `MAYFLY_*` variables, and `requirepass-file`.

use std::ffi::OsString;
use std::fs::File;
use std::path::Path;

use super::image;
use super::load::{Loader, is_include};
use crate::config::directive::{Directive, Flags};
use crate::config::error::{ConfigError, Origin, closest_directive, describe};
use crate::config::settings::Settings;
use crate::config::text;

const PREFIX: &str = "MAYFLY_";

pub type Variables = Vec<(OsString, OsString)>;

impl Loader {
    pub fn read_environment(&mut self, mut variables: Variables) -> Result<(), ConfigError> {
        variables.retain(|(name, _)| name != image::MARKER);
        // An included file is a file, so it comes before the variables that win over it.
        variables.sort_by_cached_key(|(name, _)| (name != "MAYFLY_INCLUDE", name.clone()));
        for (variable, value) in variables {
            let variable = variable.to_string_lossy();
            let value = value.into_encoded_bytes();
            if let Some(name) = variable.strip_prefix(PREFIX).filter(|name| !is_service_link(name, &value)) {
                self.read_variable(
                    &name.to_ascii_lowercase().replace('_', "-"),
                    value,
                    &Origin::Variable(&variable),
                )?;
            }
        }
        Ok(())
    }

    pub fn read_variable(&mut self, name: &str, value: Vec<u8>, origin: &Origin) -> Result<(), ConfigError> {
        let Some(directive) = Directive::find(name.as_bytes()) else {
            // A near miss is a typo, and may be the password's. Anything else may be meant for another program.
            return match closest_directive(name) {
                _ if is_include(name.as_bytes()) => self.apply(name.as_bytes(), &[value], origin),
                Some(known) => {
                    let meant = known.to_ascii_uppercase().replace('-', "_");
                    Err(origin.error(format!("no such directive; did you mean {PREFIX}{meant}?")))
                }
                None => {
                    self.warnings.push(format!("Ignoring {}", origin.error("no such directive")));
                    Ok(())
                }
            };
        };
        // A variable is the whole value: it adds to neither the file's lines nor the flags.
        let earlier = directive.lines(&self.settings);
        self.given.remove(directive.name);
        self.apply(name.as_bytes(), &[value], origin)?;
        self.given.remove(directive.name);
        if directive.is(Flags::SECRET) {
            let mut lines = directive.lines(&self.settings);
            lines.retain(|line| !directive.is(Flags::ONE_PER_LINE) || !earlier.contains(line));
            self.settings.outside_secrets.insert(directive.name, lines);
        }
        Ok(())
    }
}

/// Whether Kubernetes sets this for a service named `mayfly` or `mayfly-something`.
fn is_service_link(name: &str, value: &[u8]) -> bool {
    const PROTOCOLS: [&str; 3] = ["TCP", "UDP", "SCTP"];
    let words: Vec<&str> = name.split('_').collect();
    let is_url = |protocol: &&str| value.starts_with(format!("{}://", protocol.to_lowercase()).as_bytes());
    words.windows(2).any(|pair| matches!(pair, ["SERVICE", "HOST" | "PORT"]))
        || words.windows(3).any(|three| three[0] == "PORT" && PROTOCOLS.contains(&three[2]))
        || words.last() == Some(&"PORT") && PROTOCOLS.iter().any(is_url)
}

/// Sets `requirepass` from `requirepass-file`, if there is one.
pub fn read_password_file(settings: &mut Settings) -> Result<(), ConfigError> {
    if settings.requirepass_file.is_empty() {
        return Ok(());
    }
    let password = password_in_file(settings)?;
    settings.outside_secrets.insert("requirepass", vec![vec![password.clone()]]);
    settings.requirepass = password;
    Ok(())
}

/// What `requirepass-file` holds now.
pub fn password_in_file(settings: &Settings) -> Result<Vec<u8>, ConfigError> {
    let error = |cause: &str| {
        Origin::Code.error(format!("requirepass-file '{}': {cause}", settings.requirepass_file))
    };
    let file =
        File::open(Path::new(&settings.dir).join(&settings.requirepass_file)).and_then(text::read_limited);
    let mut lines = text::lines_of_text(&file.map_err(|cause| error(&describe(&cause)))?);
    lines.retain(|line| !line.is_empty());
    let [password] = <[_; 1]>::try_from(lines).map_err(|_| error("expected one line, with the password"))?;
    Ok(password)
}
