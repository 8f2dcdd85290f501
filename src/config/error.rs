//! Why a configuration was rejected, as one line that holds no secret.

use std::io;
use std::path::Path;

use super::directive::{Directive, Flags};
use super::syntax::Word;

/// A configuration that cannot be used. It displays as one line with the cause and where it was found.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// Where a directive was given.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Line { file: &'a Path, number: usize },
    Variable(&'a str),
    CommandLine,
    Code,
}

/// How much of a rejected name or value is repeated.
const EXCERPT_LENGTH: usize = 200;

impl Origin<'_> {
    pub fn error(&self, cause: impl AsRef<str>) -> ConfigError {
        let place = match self {
            Self::Line { file, number } => format!("{}, line {number}: ", file.display()),
            Self::Variable(name) => format!("{name}: "),
            Self::CommandLine => "command line: ".into(),
            Self::Code => String::new(),
        };
        let mut line = String::new();
        for character in place.chars().chain(cause.as_ref().chars()) {
            if character.is_control() {
                line.extend(character.escape_default());
            } else {
                line.push(character);
            }
        }
        ConfigError(line)
    }

    /// Repeats the value only if it is a single word, since a missing line break can put a secret among several.
    pub fn bad_value(&self, directive: &Directive, values: &[Word], reason: &str) -> ConfigError {
        let name = directive.name;
        self.error(match values {
            [value] if !directive.is(Flags::SECRET) => format!("{name} '{}': {reason}", excerpt(value)),
            [_, rest @ ..] if rest.iter().any(|word| word.starts_with(b"#")) => {
                format!("{name}: {reason} (a comment needs a line of its own)")
            }
            _ => format!("{name}: {reason}"),
        })
    }

    /// Repeats only what looks like a name, because `word` may run on into a value, as in `requirepass=...`.
    pub fn unknown_directive(&self, word: &[u8]) -> ConfigError {
        let length =
            word.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte)).count();
        let name = excerpt(&word[..length]).to_ascii_lowercase();
        let runs_on = |known: &&str| {
            name == *known
                || name.starts_with(known) && super::is_secret(known.as_bytes()) && *known != "user"
        };
        if let Some(known) = known_names().find(runs_on) {
            return self.error(format!("'{known}' must be followed by a plain space and then its value"));
        }
        if name.is_empty() {
            return self.error("expected a directive's name, or '#' to start a comment");
        }
        self.error(match closest_directive(&name.replace('_', "-")) {
            Some(known) => format!("unknown directive '{name}'; did you mean '{known}'?"),
            None => format!("unknown directive '{name}'"),
        })
    }
}

fn known_names() -> impl Iterator<Item = &'static str> {
    Directive::all().flat_map(Directive::names).chain(["include"])
}

/// The directive of which `name` looks like a misspelling.
pub fn closest_directive(name: &str) -> Option<&'static str> {
    let distances = known_names().map(|known| (strsim::osa_distance(name, known), known));
    let (distance, known) = distances.min_by_key(|&(distance, _)| distance)?;
    (distance <= known.len().div_ceil(4).min(4)).then_some(known)
}

fn excerpt(bytes: &[u8]) -> String {
    let more = if bytes.len() > EXCERPT_LENGTH { "..." } else { "" };
    format!("{}{more}", String::from_utf8_lossy(&bytes[..bytes.len().min(EXCERPT_LENGTH)]))
}

/// The operating system's words for `error`, without its number.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    text.split_once(" (os error").map_or(&*text, |(words, _)| words).to_owned()
}
