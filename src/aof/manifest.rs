//! The list of the files that make up the AOF.

use std::io;
use std::path::Path;

use crate::resp::number::parse_integer;
use crate::words;

#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Files that a rewrite has replaced, and that were yet to be deleted.
    pub history: Vec<Part>,
}

impl Manifest {
    /// The files to load, in order.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    /// The file with this name, if it is one that the listed files have replaced. `prefix` is `appendfilename`.
    /// A later file that is not listed may hold writes that none of them has, so it does not count.
    pub fn superseded(&self, prefix: &str, name: &str) -> Option<Part> {
        if self.parts().any(|part| part.name == name) {
            return None;
        }
        if let Some(part) = self.history.iter().find(|part| part.name == name) {
            return Some(part.clone());
        }
        let (sequence, kind) = name.strip_prefix(prefix)?.strip_prefix('.')?.split_once('.')?;
        let sequence = parse_integer(sequence.as_bytes())?.try_into().ok()?;
        let oldest_listed = match kind {
            "base.rdb" | "base.aof" => self.base.as_ref()?,
            "incr.aof" => self.increments.first()?,
            _ => return None,
        };
        (sequence < oldest_listed.sequence).then(|| Part { name: name.into(), sequence })
    }

    pub fn parse(text: &[u8]) -> io::Result<Self> {
        let mut manifest = Self::default();
        let mut offset = 0;
        let damage = |reason: &str, offset: usize| {
            io::Error::new(io::ErrorKind::InvalidData, format!("{reason} at offset {offset}"))
        };
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            if !line.starts_with(b"#") {
                manifest.add_line(line).map_err(|reason| damage(reason, offset))?;
            }
            offset += line.len();
        }
        if manifest.parts().next().is_none() {
            Err(damage("no file is listed", offset))
        } else {
            Ok(manifest)
        }
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const MALFORMED: &str = "malformed line";
        let words = line.strip_suffix(b"\n").and_then(words::split).ok_or(MALFORMED)?;
        let field = |name: &str| {
            let mut pairs = words.as_chunks().0.iter();
            pairs.find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes())).map(|[_, value]| &value[..])
        };
        let name = field("file").and_then(|name| str::from_utf8(name).ok()).ok_or(MALFORMED)?;
        if Path::new(name).file_name() != Some(name.as_ref()) {
            return Err("a path in place of a file name");
        }
        if self.parts().chain(&self.history).any(|part| part.name == name) {
            return Err("a file is listed twice");
        }
        let sequence = field("seq").and_then(parse_integer).and_then(|number| number.try_into().ok());
        let part = Part { name: name.into(), sequence: sequence.ok_or(MALFORMED)? };
        match field("type").ok_or(MALFORMED)? {
            b"b" if self.base.is_some() => return Err("a second base"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("an increment out of order");
            }
            b"i" => self.increments.push(part),
            b"h" => self.history.push(part),
            _ => return Err("unknown file type"),
        }
        Ok(())
    }

    /// The file's text. It leaves the history out.
    pub fn text(&self) -> String {
        let line = |Part { name, sequence }: &Part, kind: char| {
            let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            let name = if is_plain { name.clone() } else { words::quote(name.as_bytes()) };
            format!("file {name} seq {sequence} type {kind}\n")
        };
        let increments = self.increments.iter().map(|part| line(part, 'i'));
        self.base.iter().map(|part| line(part, 'b')).chain(increments).collect()
    }
}
