//! A RESP2 or RESP3 reply that keeps every detail of its bytes.

use std::fmt;
use std::io::{self, BufRead};

/// Each variant starts with the reply's type byte.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A status, error, number, boolean or null, with the rest of its line.
    Line(u8, Vec<u8>),
    /// A bulk string, verbatim string or bulk error.
    Blob(u8, Vec<u8>),
    /// An array, set or push; or a map, with keys and values in turn.
    Items(u8, Vec<Value>),
}

impl Value {
    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Blob(b'$', bytes.as_ref().to_vec())
    }

    /// Reads one reply, and refuses any framing that `raw` would not give back exactly.
    pub fn read(source: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        if source.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || io::Error::other(format!("malformed reply at {}", line.escape_ascii()));
        let [kind, rest @ .., b'\r', b'\n'] = &line[..] else { return Err(malformed()) };
        let length = || {
            let length = str::from_utf8(rest).ok().and_then(|text| text.parse::<usize>().ok());
            length.filter(|_| rest == b"0" || !matches!(rest[0], b'0' | b'+')).ok_or_else(malformed)
        };
        match (*kind, rest) {
            (b'+' | b'-' | b':' | b',' | b'(' | b'#' | b'_', _) | (b'$' | b'*', b"-1") => {
                Ok(Self::Line(*kind, rest.to_vec()))
            }
            (b'$' | b'=' | b'!', _) => {
                let mut bytes = vec![0; length()? + 2];
                source.read_exact(&mut bytes)?;
                let length = bytes.strip_suffix(b"\r\n").ok_or_else(malformed)?.len();
                bytes.truncate(length);
                Ok(Self::Blob(*kind, bytes))
            }
            (b'*' | b'~' | b'>' | b'%', _) => {
                let items = (0..length()? * per_entry(*kind)).map(|_| Self::read(source));
                Ok(Self::Items(*kind, items.collect::<io::Result<_>>()?))
            }
            _ => Err(malformed()),
        }
    }

    /// The bytes as they were on the wire.
    pub fn raw(&self) -> Vec<u8> {
        let header = |kind: u8, length: usize| format!("{}{length}\r\n", kind as char).into_bytes();
        match self {
            Self::Line(kind, text) => [&[*kind], &text[..], b"\r\n"].concat(),
            Self::Blob(kind, bytes) => [&header(*kind, bytes.len()), &bytes[..], b"\r\n"].concat(),
            Self::Items(kind, items) => {
                let mut raw = header(*kind, items.len() / per_entry(*kind));
                items.iter().for_each(|item| raw.extend(item.raw()));
                raw
            }
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line(b'-', _) | Self::Blob(b'!', _))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Line(b'_' | b'$' | b'*', _))
    }

    /// The content of anything but an aggregate.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Line(_, bytes) | Self::Blob(_, bytes) => bytes,
            Self::Items(..) => &[],
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Line(b':', _) => self.text().parse().expect("an integer reply holds an integer"),
            _ => panic!("expected an integer, got {self:?}"),
        }
    }

    /// The content of an aggregate.
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Items(_, items) => items,
            _ => &[],
        }
    }
}

fn per_entry(kind: u8) -> usize {
    if kind == b'%' { 2 } else { 1 }
}

/// Compares with the bytes on the wire.
impl PartialEq<&str> for Value {
    fn eq(&self, raw: &&str) -> bool {
        self.raw() == raw.as_bytes()
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 300;
        match self {
            Self::Line(kind, bytes) | Self::Blob(kind, bytes) => {
                write!(formatter, "{}{}", *kind as char, bytes[..bytes.len().min(SHOWN)].escape_ascii())?;
                if bytes.len() > SHOWN { write!(formatter, "... ({} bytes)", bytes.len()) } else { Ok(()) }
            }
            Self::Items(kind, items) => write!(formatter, "{}{items:?}", *kind as char),
        }
    }
}
