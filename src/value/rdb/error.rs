//! Why RDB data could not be read.

use std::io;

#[derive(Debug, thiserror::Error)]
#[error("{problem} at offset {offset}")]
pub struct Error {
    /// Bytes from the start: where reading stopped, or where the key that is at fault begins.
    pub offset: u64,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("unexpected end of data")]
    Truncated,
    #[error("wrong checksum")]
    Checksum,
    #[error("damaged data ({0})")]
    Damaged(&'static str),
    /// Its strings expand by more than the caller allows.
    #[error("too large when decompressed")]
    TooLarge,
    /// Data that may be sound, but that this server cannot hold.
    #[error("cannot load {0}")]
    Unsupported(String),
}

pub type Parsed<T = ()> = Result<T, Problem>;

#[inline]
pub fn ensure(is_sound: bool, fault: &'static str) -> Parsed {
    if is_sound { Ok(()) } else { Err(Problem::Damaged(fault)) }
}
