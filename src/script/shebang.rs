//! The `#!` line of a script or a library.

use bitflags::bitflags;

use crate::resp::{CommandError, Outcome};
use crate::words;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// In the order of the bits.
    const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Self::NAMES
            .iter()
            .position(|known| known.as_bytes() == name)
            .map(|bit| Self::from_bits_retain(1 << bit))
    }

    pub fn names(self) -> Vec<&'static str> {
        self.iter().map(|flag| Self::NAMES[flag.bits().ilog2() as usize]).collect()
    }
}

/// The first line, and the rest from its line break on, so that line numbers stay right.
fn split_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

/// A script's flags, which are None without a `#!` line, and its code.
#[inline]
pub fn script_flags(source: &[u8]) -> Outcome<(Option<ScriptFlags>, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = split_line(source).ok_or(CommandError::Message("Invalid script shebang"))?;
    let words = words::split(line).unwrap_or_default();
    let (engine, options) =
        words.split_first().ok_or(CommandError::Message("Invalid engine in script shebang"))?;
    if engine != b"#!lua" {
        return Err(CommandError::quoting("ERR Unexpected engine in script shebang: ", engine, ""));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| CommandError::quoting("ERR Unknown lua shebang option: ", option, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| CommandError::quoting("ERR Unexpected flag in script shebang: ", name, ""))?;
        }
    }
    Ok((Some(flags), code))
}

pub const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// The name of a library or a function, if it may be one.
pub fn valid_name(name: &[u8]) -> Option<&str> {
    let is_valid = !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    str::from_utf8(name).ok().filter(|_| is_valid)
}

/// A library's name and code.
pub fn library_name(source: &[u8]) -> Outcome<(String, &[u8])> {
    const INVALID: CommandError = CommandError::Message("Invalid library metadata");
    if !source.starts_with(b"#!") {
        return Err(CommandError::Message("Missing library metadata"));
    }
    let (line, code) = split_line(source).ok_or(INVALID)?;
    let words = words::split(line).ok_or(INVALID)?;
    let (engine, options) = words.split_first().ok_or(INVALID)?;
    let mut name = None;
    for option in options {
        let (_, value) = option
            .split_at_checked(5)
            .filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
            .ok_or_else(|| CommandError::quoting("ERR Invalid metadata value given: ", option, ""))?;
        if name.replace(value).is_some() {
            return Err(CommandError::Message(
                "Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or(CommandError::Message("Library name was not given"))?;
    let name = valid_name(name).ok_or(CommandError::Message(BAD_NAME))?;
    if !engine.eq_ignore_ascii_case(b"#!lua") {
        return Err(CommandError::quoting(
            "ERR Engine '",
            engine.get(2..).unwrap_or_default(),
            "' not found",
        ));
    }
    Ok((name.to_owned(), code))
}
