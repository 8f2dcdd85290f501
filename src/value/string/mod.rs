//! Strings: inline in the entry while short, a shared blob when long. Either may be compressed.

mod long;
mod rdb;
mod stored;
mod undo;

pub use long::LongString;
pub(super) use long::renew_piece;
pub use stored::StoredStr;
pub use undo::StringUndo;

use std::ops::Deref;

use super::{Item, Value};
use crate::memory::Blob;
use crate::resp::{Reply, number};
use crate::table::{MAX_INLINE, Payload};

/// The longest string that Redis calls `embstr`.
const EMBSTR_LIMIT: usize = 44;

/// A borrowed string value that is plain.
#[derive(Clone, Copy)]
pub enum Str<'a> {
    Inline(&'a [u8]),
    Long(&'a Blob),
}

impl<'a> Str<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Long(blob) => blob,
        }
    }

    #[inline]
    pub fn reply(self, reply: &mut Reply) {
        match self {
            Self::Inline(bytes) => reply.bulk(bytes),
            Self::Long(blob) => reply.bulk_shared(blob.share()),
        }
    }
}

impl Deref for Str<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes()
    }
}

#[inline]
pub fn string_payload(bytes: &[u8]) -> Payload<'_, Value> {
    if bytes.len() <= MAX_INLINE { Payload::Inline(bytes) } else { Payload::Object(Blob::from(bytes).into()) }
}

/// The encoding that Redis would have chosen.
pub(super) fn inline_encoding(item: Item) -> &'static str {
    match StoredStr::of(item) {
        Ok(string) if !item.was_edited() && string.len() <= EMBSTR_LIMIT => {
            if number::parse_integer(&string.plain()).is_some() { "int" } else { "embstr" }
        }
        _ => "raw",
    }
}
