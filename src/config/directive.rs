//! A row of the directive tables, and lookups over them.

use super::settings::{SUPPORTED, Settings};
use super::syntax::{Lines, Outcome, Word, split_list};
use super::unsupported::{Form, UNSUPPORTED};
use crate::words;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Flags: u8 {
        /// CONFIG SET may not change it.
        const IMMUTABLE = 1;
        /// CONFIG SET may change it only if `enable-protected-configs` allows.
        const PROTECTED = 1 << 1;
        /// Its value never appears in a message.
        const SECRET = 1 << 2;
        /// CONFIG GET gives it by name, but not for a pattern.
        const HIDDEN = 1 << 3;
        /// CONFIG does not know it.
        const FILE_ONLY = 1 << 4;
        /// Each line adds to the ones before, and an empty value starts afresh.
        const ADDS_UP = 1 << 5;
        /// What a line means depends on the working directory, so a rewrite always spells it out.
        const RELATIVE = 1 << 6;
        /// Each line adds an item, and an empty value starts afresh. CONFIG REWRITE writes it even if `FILE_ONLY`.
        const ONE_PER_LINE = 1 << 7;
    }
}

pub struct Directive {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub default: &'static str,
    pub flags: Flags,
    pub storage: Storage,
}

pub enum Storage {
    /// A field of [`Settings`].
    Field {
        takes_list: bool,
        set: fn(&mut Settings, &[Word]) -> Outcome,
        show: fn(&Settings) -> Vec<u8>,
        lines: fn(&Settings) -> Lines,
    },
    /// Remembered, but without effect. With a `refusal`, only the default is allowed.
    Unsupported { form: Form, refusal: Option<&'static str> },
}

impl Directive {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        SUPPORTED.iter().chain(UNSUPPORTED)
    }

    /// The directive with this name or alias, in any letter case.
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        Self::all()
            .find(|directive| directive.names().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.aliases.iter().copied())
    }

    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    fn takes_list(&self) -> bool {
        match self.storage {
            Storage::Field { takes_list, .. } => takes_list,
            Storage::Unsupported { form, .. } => form.takes_list(),
        }
    }

    /// A list may come as several words or as one that holds them all. After an error, discard `settings`.
    pub fn set(&self, settings: &mut Settings, values: &[Word]) -> Outcome {
        let words = match values {
            // Compose files and unit files pass the quotes on.
            [quotes] if self.takes_list() && (quotes == b"\"\"" || quotes == b"''") => &[][..],
            [list] if self.takes_list() => &split_list(list),
            [_] => values,
            [_, ..] if self.takes_list() => values,
            [] if self.is(Flags::ADDS_UP) => values,
            _ => return Err("wrong number of arguments".into()),
        };
        match self.storage {
            Storage::Field { set, .. } => set(settings, words)?,
            Storage::Unsupported { form, .. } => {
                settings.ignored.insert(self.name, form.normalize(words)?);
            }
        }
        Ok(())
    }

    pub fn show(&self, settings: &Settings) -> Vec<u8> {
        match self.storage {
            Storage::Field { show, .. } => show(settings),
            Storage::Unsupported { .. } => {
                settings.ignored.get(self.name).map_or_else(|| self.default.into(), Vec::clone)
            }
        }
    }

    pub fn lines(&self, settings: &Settings) -> Lines {
        match self.storage {
            Storage::Field { lines, .. } => lines(settings),
            Storage::Unsupported { .. } if self.takes_list() => vec![split_list(&self.show(settings))],
            Storage::Unsupported { .. } => vec![vec![self.show(settings)]],
        }
    }

    /// Why the server must not run with the value that `settings` has for this directive.
    pub fn refusal(&self, settings: &Settings) -> Option<&'static str> {
        let Storage::Unsupported { refusal, .. } = self.storage else { return None };
        refusal.filter(|_| self.show(settings) != self.default.as_bytes())
    }
}

/// A field's name as a directive's.
pub const fn hyphenate<const LENGTH: usize>(field: &str) -> [u8; LENGTH] {
    let mut name = [b'-'; LENGTH];
    let mut at = 0;
    while at < LENGTH {
        if field.as_bytes()[at] != b'_' {
            name[at] = field.as_bytes()[at];
        }
        at += 1;
    }
    name
}

/// Whether this directive's value must be kept out of logs, MONITOR and the slow log.
pub fn is_secret(name: &[u8]) -> bool {
    Directive::find(name).is_some_and(|directive| directive.is(Flags::SECRET))
}

/// The directives and their defaults, for `--help`.
pub fn help_text() -> String {
    let width = SUPPORTED.iter().map(|directive| directive.name.len()).max().unwrap_or(0);
    let row = |directive: &Directive| {
        let default = if directive.default.is_empty() { &words::quote(b"") } else { directive.default };
        format!("\n  --{:width$}  {default}", directive.name)
    };
    let rows: String = SUPPORTED.iter().map(row).collect();
    format!(
        "Each directive is also a variable, such as MAYFLY_MAXMEMORY_POLICY=allkeys-lru.\n\
         MAYFLY_* variables win over the file, and flags over them.\n\n\
         Directives and their defaults (redis.conf.example explains each):{rows}"
    )
}
