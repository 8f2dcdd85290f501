//! The fuzz target for configuration files.

use std::path::Path;

use super::load::Loader;
use crate::config::directive::Directive;
use crate::config::error::Origin;
use crate::config::settings::Settings;
use crate::config::text;

/// Directives that look at the file system as they are read.
const READ_FILES: [&str; 3] = ["include", "dir", "requirepass-file"];

pub fn directives() -> impl Iterator<Item = (&'static str, &'static str)> {
    Directive::all()
        .map(|directive| (directive.name, directive.default))
        .filter(|row| !READ_FILES.contains(&row.0))
}

fn load(file: &[u8]) -> Option<Settings> {
    let mut loader = Loader::default();
    loader.read_stream(file, Path::new("redis.conf"), &Origin::Code).ok()?;
    Some(loader.settings)
}

/// A file that loads gives the same settings after a rewrite, in place or from nothing.
pub fn config(file: &[u8]) {
    let names_a_file = text::lines(&text::decode(file))
        .filter_map(|line| text::words_of(line).ok()?.into_iter().next())
        .any(|first| READ_FILES.iter().any(|name| first.eq_ignore_ascii_case(name.as_bytes())));
    let Some(settings) = (!names_a_file).then(|| load(file)).flatten() else { return };
    let existing = if file.len().is_multiple_of(2) { file } else { b"" };
    let rewritten = load(&settings.rewrite(existing)).expect("a rewritten file loads");
    assert_eq!(rewritten.get_matching(&[b"*"]), settings.get_matching(&[b"*"]));
}
