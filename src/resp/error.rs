//! Error replies, in Redis's wording.

use std::borrow::Cow;

/// What a command returns. On an error, anything it has already written to the reply is discarded.
pub type Outcome<T = ()> = Result<T, CommandError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("ERR syntax error")]
    Syntax,
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR value is not an integer or out of range")]
    NotAnInteger,
    #[error("ERR value is out of range, must be positive")]
    Negative,
    #[error("ERR value is out of range, value must between {0} and {1}")]
    OutOfRange(i64, i64),
    #[error("ERR value is not a valid float")]
    NotAFloat,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFinite,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR DB index is out of range")]
    NoSuchDatabase,
    #[error("ERR invalid expire time in '{0}' command")]
    InvalidExpireTime(&'static str),
    #[error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")]
    StringTooLong,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("NOAUTH Authentication required.")]
    NoAuth,
    /// A whole line by which a cluster's node turns a command away. Clients act on it, so EXEC does not wrap it.
    #[error("{0}")]
    Redirect(Box<str>),
    /// A text that only one family of commands uses; `ERR` goes before it.
    #[error("ERR {0}")]
    Message(&'static str),
    /// A whole line, code included. It may quote what a client sent, which need not be UTF-8.
    #[error("{}", String::from_utf8_lossy(.0))]
    Line(Box<[u8]>),
}

impl CommandError {
    /// An error from its whole line, such as `NOGROUP No such key`.
    pub fn line(line: impl Into<Vec<u8>>) -> Self {
        Self::Line(line.into().into())
    }

    /// An error whose line quotes a client's bytes between `before` and `after`.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self::line([before.as_bytes(), quoted, after.as_bytes()].concat())
    }

    /// The line, without the leading `-`.
    pub fn text(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Line(line) => Cow::Borrowed(line),
            other => Cow::Owned(other.to_string().into_bytes()),
        }
    }
}
