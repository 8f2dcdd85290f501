//! A sequence of strings in one buffer, for small collections and the nodes of big ones.
//!
//! ```text
//! count u32, then for each element a tag and its body:
//!   0x00..=0x7f  a string of that length        0xf0..=0xf7  an integer of 1 to 8 bytes
//!   0x80..=0xef  an integer from 0 to 111       0xf8, 0xf9   a string after its u16 or u32 length
//! and in a reversible pack, the element's size: one byte, or a u32 and 0xff
//! ```

use std::ops::{Deref, Range};

use crate::memory::{Buffer, Relocate};
use crate::resp::Reply;
use crate::resp::number::{self, Digits};

/// Whatever the directives allow, a pack stays far below the 4 GiB that it can address.
pub const MAX_PACKED_BYTES: usize = 1 << 30;

const COUNT_BYTES: usize = size_of::<u32>();
const SMALL_INTEGER: u8 = 0x80;
const INTEGER: u8 = 0xf0;
const MEDIUM_STRING: u8 = 0xf8;
const LONG_STRING: u8 = 0xf9;
const LONG_TRAILER: u8 = 0xff;

/// A string, held as a number if it is the canonical text of one. So equal strings give equal elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

/// An element's text.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits(Digits),
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Digits(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<'a> Element<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        number::parse_integer(bytes).map_or(Self::Bytes(bytes), Self::Integer)
    }

    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Borrowed(bytes),
            Self::Integer(value) => Text::Digits(number::format_integer(value)),
        }
    }

    #[inline]
    pub fn reply(self, reply: &mut Reply) {
        match self {
            Self::Bytes(bytes) => reply.bulk(bytes),
            Self::Integer(value) => reply.bulk_integer(value),
        }
    }

    /// The tag with what follows it, how much of that counts, and the string's bytes.
    #[inline]
    fn encode(self) -> ([u8; 9], usize, &'a [u8]) {
        let (tag, number, width, body) = match self {
            Self::Integer(value @ 0..112) => (SMALL_INTEGER + value as u8, 0, 0, &[][..]),
            Self::Integer(value) => {
                let width = (72 - (value ^ (value >> 63)).leading_zeros() as usize) / 8;
                (INTEGER + width as u8 - 1, value, width, &[][..])
            }
            Self::Bytes(bytes) => match bytes.len() {
                len @ 0..0x80 => (len as u8, 0, 0, bytes),
                len @ 0x80..0x1_0000 => (MEDIUM_STRING, len as i64, 2, bytes),
                len => (LONG_STRING, len as i64, 4, bytes),
            },
        };
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&number.to_le_bytes());
        (head, 1 + width, body)
    }

    /// The element at the start of `bytes`, and its size without any trailer.
    #[inline(always)]
    fn decode(bytes: &'a [u8]) -> (Self, usize) {
        let number =
            |width: usize| bytes[1..=width].iter().rev().fold(0, |value, &byte| value << 8 | i64::from(byte));
        let string = |start: usize, len: usize| (Self::Bytes(&bytes[start..start + len]), start + len);
        match bytes[0] {
            len @ ..SMALL_INTEGER => string(1, len.into()),
            tag @ SMALL_INTEGER..INTEGER => (Self::Integer((tag - SMALL_INTEGER).into()), 1),
            tag @ INTEGER..MEDIUM_STRING => {
                let width = usize::from(tag - INTEGER) + 1;
                let unused = 64 - 8 * width;
                (Self::Integer(number(width) << unused >> unused), 1 + width)
            }
            MEDIUM_STRING => string(3, number(2) as usize),
            _ => string(5, number(4) as usize),
        }
    }
}

/// Elements are addressed by byte offset: 0 is the first, and `end()` is past the last.
/// A `REVERSIBLE` pack spends a byte on each element so that it can also be walked backwards.
#[derive(Clone, Default)]
pub struct Pack<const REVERSIBLE: bool = false>(Buffer);

impl<const REVERSIBLE: bool> Pack<REVERSIBLE> {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.first_chunk().map_or(0, |count| u32::from_le_bytes(*count) as usize)
    }

    /// The size of the encoded elements.
    #[inline]
    pub fn end(&self) -> usize {
        self.body().len()
    }

    pub fn allocated(&self) -> usize {
        self.0.allocated()
    }

    pub fn prefetch(&self) {
        self.0.prefetch();
    }

    #[inline]
    fn body(&self) -> &[u8] {
        self.0.get(COUNT_BYTES..).unwrap_or_default()
    }

    /// The elements as they lie in the buffer.
    pub fn encoded(&self) -> &[u8] {
        self.body()
    }

    /// The reverse of `encoded`.
    pub fn from_encoded(count: usize, encoded: &[u8]) -> Self {
        let mut buffer = Buffer::new();
        buffer.splice(0..0, &[&(count as u32).to_le_bytes(), encoded]);
        Self(buffer)
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_, REVERSIBLE> {
        self.range(0..self.end())
    }

    /// The elements between two offsets.
    #[inline]
    pub fn range(&self, range: Range<usize>) -> Elements<'_, REVERSIBLE> {
        Elements { offset: range.start, rest: &self.body()[range] }
    }

    /// The bytes that `element` takes in a pack.
    #[inline]
    pub fn size_of(element: Element) -> usize {
        let (_, head_len, body) = element.encode();
        head_len + body.len() + trailer::<REVERSIBLE>(head_len + body.len()).1
    }

    /// The offsets between which the first element that equals `wanted` lies.
    pub fn find(&self, wanted: Element) -> Option<Range<usize>> {
        let mut elements = self.iter();
        elements.find(|&element| element == wanted)?;
        let end = elements.span().start;
        Some(end - Self::size_of(wanted)..end)
    }

    #[inline]
    pub fn push(&mut self, element: Element) {
        self.splice(self.end()..self.end(), 0, [element]);
    }

    /// Replaces the `removed` elements that lie in `range` with `elements`.
    #[inline]
    pub fn splice<const N: usize>(&mut self, range: Range<usize>, removed: usize, elements: [Element; N]) {
        let heads = elements.map(Element::encode);
        let trailers = heads.map(|(_, head_len, body)| trailer::<REVERSIBLE>(head_len + body.len()));
        let parts: [[&[u8]; 3]; N] = std::array::from_fn(|index| {
            let (head, head_len, body) = &heads[index];
            let (trailer, trailer_len) = &trailers[index];
            [&head[..*head_len], body, &trailer[..*trailer_len]]
        });
        self.splice_encoded(range, self.len() - removed + N, parts.as_flattened());
    }

    /// Removes the `count` elements that lie in `range`.
    #[inline]
    pub fn remove(&mut self, range: Range<usize>, count: usize) {
        self.splice(range, count, []);
    }

    /// Adds the `count` elements that lie in `range` of `other`.
    pub fn append(&mut self, other: &Self, range: Range<usize>, count: usize) {
        self.splice_encoded(self.end()..self.end(), self.len() + count, &[&other.body()[range]]);
    }

    #[inline]
    fn splice_encoded(&mut self, range: Range<usize>, new_count: usize, parts: &[&[u8]]) {
        if new_count == 0 {
            self.0 = Buffer::new();
            return;
        }
        if self.0.is_empty() {
            self.0.extend_from_slice(&[0; COUNT_BYTES]);
        }
        self.0.splice(COUNT_BYTES + range.start..COUNT_BYTES + range.end, parts);
        self.0[..COUNT_BYTES].copy_from_slice(&(new_count as u32).to_le_bytes());
    }
}

impl<const REVERSIBLE: bool> Relocate for Pack<REVERSIBLE> {
    fn relocate(&mut self) {
        self.0.relocate();
    }
}

/// The trailer of an element of `size` bytes, and its length.
#[inline]
fn trailer<const REVERSIBLE: bool>(size: usize) -> ([u8; 5], usize) {
    let [a, b, c, d] = (size as u32).to_le_bytes();
    (
        [a, b, c, d, LONG_TRAILER],
        if !REVERSIBLE {
            0
        } else if size < LONG_TRAILER.into() {
            1
        } else {
            5
        },
    )
}

#[derive(Clone)]
pub struct Elements<'a, const REVERSIBLE: bool> {
    rest: &'a [u8],
    offset: usize,
}

impl<'a, const REVERSIBLE: bool> Elements<'a, REVERSIBLE> {
    /// Reads what `Pack::encoded` gave.
    pub fn of_encoded(encoded: &'a [u8]) -> Self {
        Self { rest: encoded, offset: 0 }
    }

    /// The offsets between which the remaining elements lie.
    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.offset..self.offset + self.rest.len()
    }
}

impl<'a, const REVERSIBLE: bool> Iterator for Elements<'a, REVERSIBLE> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        self.rest.first()?;
        let (element, size) = Element::decode(self.rest);
        let size = size + trailer::<REVERSIBLE>(size).1;
        self.rest = &self.rest[size..];
        self.offset += size;
        Some(element)
    }
}

impl DoubleEndedIterator for Elements<'_, true> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let size = match *self.rest {
            [] => return None,
            [.., a, b, c, d, LONG_TRAILER] => u32::from_le_bytes([a, b, c, d]) as usize + 5,
            [.., size] => usize::from(size) + 1,
        };
        let (rest, last) = self.rest.split_at(self.rest.len() - size);
        self.rest = rest;
        Some(Element::decode(last).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_back_in_both_directions() {
        let long = [0xff; 70_000];
        let integers = (0..63)
            .flat_map(|bit| [1 << bit, (1 << bit) - 1, -1 << bit, (-1 << bit) - 1])
            .chain([111, 112, i64::MIN]);
        let strings = [0, 1, 127, 128, 251, 252, 65_535, 65_536].map(|len| Element::Bytes(&long[..len]));
        let elements: Vec<_> = integers.map(Element::Integer).chain(strings).collect();
        let (mut forward, mut reversible) = (Pack::<false>::default(), Pack::<true>::default());
        for &element in &elements {
            forward.push(element);
            reversible.splice(0..0, 0, [element]);
        }
        assert!(forward.iter().eq(elements.iter().copied()) && reversible.iter().rev().eq(forward.iter()));
        assert!(reversible.iter().eq(elements.iter().rev().copied()));
        forward.remove(0..forward.end(), elements.len());
        assert_eq!((forward.len(), forward.allocated()), (0, 0));
    }
}
