//! Strings: inline in the entry while short, a shared blob when long.

mod rdb;
mod undo;

pub use undo::StringUndo;

use std::ops::Deref;

use super::{Item, Object, Value, Variant};
use crate::memory::{Blob, Relocate};
use crate::resp::{CommandError, Outcome, Reply, number};
use crate::table::{MAX_INLINE, Payload};
use crate::value::Digest;

/// The longest string that Redis calls `embstr`.
const EMBSTR_LIMIT: usize = 44;

/// A borrowed string value.
#[derive(Clone, Copy)]
pub enum Str<'a> {
    Inline(&'a [u8]),
    Long(&'a Blob),
}

impl<'a> Str<'a> {
    #[inline]
    pub fn of(item: Item<'a>) -> Outcome<Self> {
        match item.payload() {
            Payload::Inline(bytes) => Ok(Self::Inline(bytes)),
            Payload::Object(value) => Blob::of(value).map(Self::Long).ok_or(CommandError::WrongType),
        }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Long(blob) => blob,
        }
    }

    /// Writes the string as a bulk reply, or a null for none.
    #[inline(always)]
    pub fn reply(string: Option<Self>, reply: &mut Reply) {
        match string {
            Some(Self::Inline(bytes)) => reply.bulk_inline(bytes),
            Some(Self::Long(blob)) => reply.bulk_shared(blob.share()),
            None => reply.null(),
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
    match item.inline() {
        bytes if item.was_edited() || bytes.len() > EMBSTR_LIMIT => "raw",
        bytes if number::parse_integer(bytes).is_some() => "int",
        _ => "embstr",
    }
}

impl Object for Blob {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn allocated(&self, _samples: usize) -> usize {
        Blob::allocated(self)
    }

    fn block_count(&self) -> usize {
        1
    }

    fn is_exhausted(&self) -> bool {
        false
    }

    fn defragment(&mut self, _cursor: u64) -> u64 {
        self.relocate();
        0
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_string(self);
    }
}
