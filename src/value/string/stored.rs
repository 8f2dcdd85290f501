//! A borrowed string in whatever form it is stored.

use std::borrow::Cow;
use std::ops::Range;

use super::{LongString, Str};
use crate::memory::Shared;
use crate::memory::compressed::{Compressed, Pieces, PiecesReader};
use crate::resp::{CommandError, Outcome, Reply};
use crate::table::Payload;
use crate::value::{Item, Value, Variant};

#[derive(Clone, Copy)]
pub enum StoredStr<'a> {
    Plain(Str<'a>),
    Compressed(Compressed<'a>),
    Pieces(&'a Shared<Pieces>),
}

impl<'a> StoredStr<'a> {
    pub const EMPTY: Self = Self::Plain(Str::Inline(b""));

    #[inline(always)]
    pub fn of(item: Item<'a>) -> Outcome<Self> {
        Self::of_payload(item.payload()).ok_or(CommandError::WrongType)
    }

    #[inline(always)]
    pub fn of_payload(payload: Payload<'a, &'a Value>) -> Option<Self> {
        match payload {
            Payload::Inline(bytes) => Some(Self::Plain(Str::Inline(bytes))),
            Payload::Compressed(compressed) => Some(Self::Compressed(compressed)),
            Payload::Object(value) => LongString::of(value).map(LongString::stored),
        }
    }

    #[inline]
    pub fn as_plain(self) -> Option<Str<'a>> {
        if let Self::Plain(string) = self { Some(string) } else { None }
    }

    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Plain(string) => string.len(),
            Self::Compressed(compressed) => compressed.len(),
            Self::Pieces(pieces) => pieces.len(),
        }
    }

    #[inline]
    pub fn plain(self) -> Cow<'a, [u8]> {
        self.part(0..self.len())
    }

    /// As much of `range` as exists. Only the pieces that hold it are expanded.
    pub fn part(self, range: Range<usize>) -> Cow<'a, [u8]> {
        let range = range.start..range.end.min(self.len());
        match self {
            _ if range.is_empty() => Cow::Borrowed(&[]),
            Self::Plain(string) => Cow::Borrowed(&string.bytes()[range]),
            Self::Compressed(compressed) => {
                let mut plain = compressed.expand();
                plain.truncate(range.end);
                plain.drain(..range.start);
                Cow::Owned(plain)
            }
            Self::Pieces(pieces) => {
                let mut plain = Vec::new();
                pieces.expand_into(range, &mut plain);
                Cow::Owned(plain)
            }
        }
    }

    /// Whether it is so long that a reply leaves the expanding to its connection, which does a piece at a time.
    pub fn is_expanded_late(self) -> bool {
        matches!(self, Self::Pieces(pieces) if pieces.count() > 2)
    }

    pub fn reply(self, reply: &mut Reply) {
        match self {
            Self::Plain(string) => string.reply(reply),
            _ if reply.is_cut() => {}
            Self::Pieces(pieces) if self.is_expanded_late() => reply.bulk_shared(PiecesReader::new(pieces)),
            _ => reply.bulk(self.plain()),
        }
    }

    /// Appends the plain bytes.
    #[inline]
    pub fn expand_into(self, out: &mut Vec<u8>) {
        match self {
            Self::Plain(string) => out.extend_from_slice(&string),
            Self::Compressed(compressed) => compressed.expand_into(out),
            Self::Pieces(pieces) => pieces.expand_into(0..pieces.len(), out),
        }
    }
}
