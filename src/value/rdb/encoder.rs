//! Writes values' parts into memory. Expanding values and compressing long strings is left to whoever takes the bytes.

use std::sync::Arc;

use bytes::Bytes;

use super::format::{Version, opcode, prefix};
use crate::memory::compressed::{Dictionary, Pieces};
use crate::memory::{Blob, Shared};
use crate::table::{Dict, EntryRef};
use crate::value::{Element, StoredStr, Str};

/// Shorter strings are not worth compressing.
const MIN_COMPRESSED: usize = 21;

/// No longer string is the text of a 32-bit integer.
const MAX_INTEGER_TEXT: usize = 11;

/// A string whose header, and perhaps compression, is left to the writer.
pub enum Deferred {
    /// So many of the chunk's next bytes.
    Copied(usize),
    Shared(Bytes),
    /// So many of the chunk's next bytes are a piece of a string, which has `left` more.
    Piece {
        len: usize,
        left: usize,
    },
    /// So many of the chunk's next bytes are the compressed form of a string of `plain_len`.
    Compressed {
        len: u16,
        plain_len: u16,
        dictionary: Arc<Dictionary>,
    },
    CompressedString(Shared<Pieces>),
    /// The encoded elements of a list's node, each of which is to be written.
    CompressedElements(Shared<Pieces>),
}

pub struct Encoder {
    pub version: Version,
    pub bytes: Vec<u8>,
    /// Each with its offset in `bytes`.
    pub deferred: Vec<(usize, Deferred)>,
    shared_len: usize,
}

impl Encoder {
    pub fn new(version: Version) -> Self {
        Self { version, bytes: Vec::new(), deferred: Vec::new(), shared_len: 0 }
    }

    /// About how many bytes it stands for, before compression.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_len
    }

    /// The memory of its own buffers.
    #[inline]
    pub fn allocated(&self) -> usize {
        self.bytes.capacity() + self.deferred.capacity() * size_of::<(usize, Deferred)>()
    }

    /// `allocated`, and the strings that it shares.
    pub fn held_bytes(&self) -> usize {
        self.allocated() + self.shared_len
    }

    pub fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.deferred.shrink_to_fit();
    }

    pub fn append(&mut self, other: Self) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&other.bytes);
        self.deferred.extend(other.deferred.into_iter().map(|(offset, string)| (start + offset, string)));
        self.shared_len += other.shared_len;
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.deferred.clear();
        self.shared_len = 0;
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn number(&mut self, number: u64) {
        put_length(&mut self.bytes, number);
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.number(count as u64);
    }

    #[inline]
    pub fn time(&mut self, millis: i64) {
        self.raw(&millis.to_le_bytes());
    }

    #[inline]
    pub fn string(&mut self, bytes: &[u8]) {
        self.element(if bytes.len() <= MAX_INTEGER_TEXT {
            Element::new(bytes)
        } else {
            Element::Bytes(bytes)
        });
    }

    #[inline]
    pub fn element(&mut self, element: Element) {
        if let Element::Integer(value) = element
            && let Ok(value) = i32::try_from(value)
        {
            let [a, b, c, d] = value.to_le_bytes();
            return match value {
                -0x80..0x80 => self.raw(&[prefix::INTEGER_8, a]),
                _ if i16::try_from(value).is_ok() => self.raw(&[prefix::INTEGER_16, a, b]),
                _ => self.raw(&[prefix::INTEGER_32, a, b, c, d]),
            };
        }
        let text = element.text();
        if text.len() < MIN_COMPRESSED {
            self.count(text.len());
        } else {
            self.deferred.push((self.bytes.len(), Deferred::Copied(text.len())));
        }
        self.raw(&text);
    }

    pub fn blob(&mut self, blob: &Blob) {
        self.shared_len += blob.len();
        self.deferred.push((self.bytes.len(), Deferred::Shared(blob.share())));
    }

    /// Appends a string, and leaves any expanding to the writer.
    pub fn stored(&mut self, string: StoredStr) {
        match string {
            StoredStr::Plain(Str::Inline(bytes)) => self.string(bytes),
            StoredStr::Plain(Str::Long(blob)) => self.blob(blob),
            _ if string.len() < MIN_COMPRESSED => self.string(&string.plain()),
            StoredStr::Compressed(compressed) => {
                let body = compressed.body();
                let dictionary = compressed.share_dictionary();
                let deferred = Deferred::Compressed {
                    len: body.len() as u16,
                    plain_len: compressed.len() as u16,
                    dictionary,
                };
                self.deferred.push((self.bytes.len(), deferred));
                self.shared_len += compressed.len() - body.len();
                self.raw(body);
            }
            StoredStr::Pieces(pieces) => {
                self.shared_len += pieces.len();
                self.deferred.push((self.bytes.len(), Deferred::CompressedString(Shared::share(pieces))));
            }
        }
    }

    pub fn compressed_elements(&mut self, pieces: &Shared<Pieces>) {
        self.shared_len += pieces.len();
        self.deferred.push((self.bytes.len(), Deferred::CompressedElements(Shared::share(pieces))));
    }

    /// Appends the next piece of a string that has `left` more bytes, and gives the copy.
    /// All pieces but the last are a multiple of `lzf::MAX_LITERALS` long.
    pub fn string_piece(&mut self, piece: &[u8], left: usize) -> &mut [u8] {
        let start = self.bytes.len();
        self.deferred.push((start, Deferred::Piece { len: piece.len(), left }));
        self.raw(piece);
        &mut self.bytes[start..]
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.bytes.push(opcode::AUX);
        self.string(name);
        self.string(value);
    }

    /// Appends a table's entries from `cursor` on, until `limit` is passed. None once all are there.
    pub fn scan<V>(
        &mut self,
        table: &Dict<V>,
        mut cursor: u32,
        limit: usize,
        append: impl Fn(&mut Self, EntryRef<V>),
    ) -> Option<u32> {
        loop {
            cursor = table.scan(cursor, |entry| append(self, entry));
            if cursor == 0 || self.len() >= limit {
                return (cursor != 0).then_some(cursor);
            }
        }
    }
}

#[inline]
pub fn put_length(bytes: &mut Vec<u8>, length: u64) {
    if length < prefix::LENGTH_14.into() {
        bytes.push(length as u8);
    } else if length < 1 << 14 {
        bytes.extend_from_slice(&[prefix::LENGTH_14 | (length >> 8) as u8, length as u8]);
    } else if let Ok(length) = u32::try_from(length) {
        bytes.push(prefix::LENGTH_32);
        bytes.extend_from_slice(&length.to_be_bytes());
    } else {
        bytes.push(prefix::LENGTH_64);
        bytes.extend_from_slice(&length.to_be_bytes());
    }
}
