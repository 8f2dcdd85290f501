//! Reads directives from files, following `include`.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};

use super::{Config, environment, resolve_folder};
use crate::config::directive::{Directive, Flags};
use crate::config::error::{ConfigError, Origin, describe};
use crate::config::settings::Settings;
use crate::config::syntax::Word;
use crate::config::text;
use crate::glob;

const MAX_INCLUDE_DEPTH: usize = 32;

#[derive(Default)]
pub struct Loader {
    pub settings: Settings,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    pub given: HashSet<&'static str>,
    pub warnings: Vec<String>,
    /// Held back until the end, since a later line or flag may switch the feature off again.
    refusals: BTreeMap<&'static str, ConfigError>,
}

pub fn is_include(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"include")
}

impl Loader {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    pub fn finish(mut self) -> Result<Config, ConfigError> {
        if let Some((_, error)) = self.refusals.pop_first() {
            return Err(error);
        }
        environment::read_password_file(&mut self.settings)?;
        Ok(Config { settings: self.settings, warnings: self.warnings })
    }

    pub fn read_main_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        self.read_file(path, &Origin::Code)?;
        self.settings.config_file = path::absolute(path).ok();
        Ok(())
    }

    pub fn read_stream(
        &mut self,
        source: impl Read,
        name: &Path,
        origin: &Origin,
    ) -> Result<(), ConfigError> {
        let bytes = text::read_limited(source).map_err(|error| unreadable(name, &error, origin))?;
        for (line, number) in text::lines(&text::decode(&bytes)).zip(1..) {
            let origin = Origin::Line { file: name, number };
            if let [name, values @ ..] = &text::words_of(line).map_err(|cause| origin.error(cause))?[..] {
                self.apply(name, values, &origin)?;
            }
        }
        Ok(())
    }

    pub fn apply(&mut self, name: &[u8], values: &[Word], origin: &Origin) -> Result<(), ConfigError> {
        if is_include(name) {
            return self.include(values, origin);
        }
        let directive = Directive::find(name).ok_or_else(|| origin.unknown_directive(name))?;
        let earlier = directive.show(&self.settings);
        let bad_value = |reason: String| origin.bad_value(directive, values, &reason);
        directive.set(&mut self.settings, values).map_err(bad_value)?;
        if directive.is(Flags::RELATIVE) {
            self.settings.resolve_dir(resolve_folder).map_err(bad_value)?;
        }

        if let ("user", Some(words), Origin::Line { .. }) =
            (directive.name, self.settings.user.last(), origin)
        {
            self.settings.user_places.insert(words[0].clone(), origin.error("").to_string());
        }
        if directive.name == "requirepass" && !self.settings.requirepass.is_empty() {
            self.settings.requirepass_file.clear();
        }
        if directive.is(Flags::ADDS_UP) && !self.given.insert(directive.name) {
            let added = directive.show(&self.settings);
            if !added.is_empty() {
                directive.set(&mut self.settings, &[[earlier, added].join(&b' ')]).map_err(bad_value)?;
            }
        }
        match directive.refusal(&self.settings) {
            Some(reason) => self.refusals.insert(directive.name, bad_value(reason.into())),
            None => self.refusals.remove(directive.name),
        };
        let reading_config_file = self.settings.config_file.is_none();
        if reading_config_file
            && (self.open_files.len() > 1 || self.settings.included.contains_key(directive.name))
        {
            self.settings.included.insert(directive.name, directive.lines(&self.settings));
        }
        Ok(())
    }

    fn read_file(&mut self, path: &Path, origin: &Origin) -> Result<(), ConfigError> {
        let file = File::open(path).map_err(|error| unreadable(path, &error, origin))?;
        // A pipe, as from a shell's `<(...)`, has no canonical path.
        let identity = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        if self.open_files.contains(&identity) {
            return Err(origin.error(format!("'{}' includes itself", path.display())));
        }
        if self.open_files.len() > MAX_INCLUDE_DEPTH {
            return Err(origin.error(format!("includes are nested more than {MAX_INCLUDE_DEPTH} deep")));
        }
        self.open_files.push(identity);
        self.read_stream(file, path, origin)?;
        self.open_files.pop();
        Ok(())
    }

    /// A relative path starts from `dir`, as in Redis, or failing that from the including file's directory.
    fn include(&mut self, values: &[Word], origin: &Origin) -> Result<(), ConfigError> {
        let [pattern] = values else { return Err(origin.error("include: wrong number of arguments")) };
        let path = Path::new(OsStr::from_bytes(pattern));
        let expand = |base: &Path| expand(base, path).map_err(|error| unreadable(path, &error, origin));
        let mut files = expand(Path::new(&self.settings.dir))?;
        if let (true, Origin::Line { file, .. }) = (files.is_empty(), origin) {
            files = expand(&file.with_file_name("."))?;
        }
        if files.is_empty() && glob::is_literal(pattern) {
            return Err(unreadable(path, &io::Error::from_raw_os_error(libc::ENOENT), origin));
        }
        files.iter().try_for_each(|file| self.read_file(file, origin))
    }
}

fn unreadable(path: &Path, error: &io::Error, origin: &Origin) -> ConfigError {
    origin.error(format!("cannot read '{}': {}", path.display(), describe(error)))
}

/// The existing paths that match `pattern`, sorted. A directory that cannot be listed is an error, because
/// skipping it might skip the password.
fn expand(base: &Path, pattern: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![base.to_path_buf()];
    for part in pattern {
        if glob::is_literal(part.as_bytes()) {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }
        let mut matches = Vec::new();
        for directory in paths.iter().filter(|path| path.is_dir() || is_forbidden(path)) {
            for entry in fs::read_dir(directory)? {
                let name = entry?.file_name();
                let hidden = name.as_bytes().starts_with(b".") && !part.as_bytes().starts_with(b".");
                if !hidden && glob::matches(part.as_bytes(), name.as_bytes()) {
                    matches.push(directory.join(name));
                }
            }
        }
        paths = matches;
    }
    paths.retain(|path| path.exists() || is_forbidden(path));
    paths.sort();
    Ok(paths)
}

fn is_forbidden(path: &Path) -> bool {
    fs::metadata(path).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}
