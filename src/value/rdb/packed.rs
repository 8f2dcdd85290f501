//! The encodings in which Redis has kept a small collection in one string.

use super::error::{Parsed, Problem, ensure};
use super::format::{signed, take, take_u32};
use super::listpack;
use crate::resp::number::parse_integer;
use crate::value::Element;

const END: u8 = 0xff;
/// In a ziplist or a zipmap, this byte announces a u32 length.
const LONG_LENGTH: u8 = 0xfe;

#[derive(Clone, Copy)]
pub enum Packing {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

/// Walks the elements, checking each.
pub struct Packed<'a> {
    packing: Packing,
    rest: &'a [u8],
    /// None if the header does not say.
    stated: Option<usize>,
    seen: usize,
    /// In a ziplist, the size of the last element. In an intset, the size of each.
    size: usize,
}

impl<'a> Packed<'a> {
    pub fn open(packing: Packing, bytes: &'a [u8]) -> Parsed<Self> {
        let counted = |count: u16| (count != u16::MAX).then_some(usize::from(count));
        let word = |index: usize| bytes.get(4 * index..).and_then(|mut bytes| take_u32(&mut bytes));
        let (stated, rest, size) = match (packing, bytes) {
            (Packing::Listpack, _) => listpack::open(bytes).map(|(count, body)| (counted(count), body, 0))?,
            (Packing::Ziplist, [_, _, _, _, _, _, _, _, low, high, body @ .., END])
                if word(0) == Some(bytes.len()) =>
            {
                (counted(u16::from_le_bytes([*low, *high])), body, 0)
            }
            (Packing::Zipmap, [pairs, body @ .., END]) => {
                ((*pairs < LONG_LENGTH).then_some(2 * usize::from(*pairs)), body, 0)
            }
            (Packing::Intset, [width @ (2 | 4 | 8), 0, 0, 0, _, _, _, _, body @ ..]) => {
                (word(1), body, usize::from(*width))
            }
            _ => return Err(Problem::Damaged("bad header of a packed collection")),
        };
        Ok(Self { packing, rest, stated, seen: 0, size })
    }

    pub fn unread_len(&self) -> usize {
        self.rest.len()
    }

    /// False once every element has been read.
    #[inline]
    pub fn has_more(&self) -> Parsed<bool> {
        let is_miscounted = self.rest.is_empty() && self.stated.is_some_and(|stated| stated != self.seen);
        ensure(!is_miscounted, "wrong count in a packed collection").map(|()| !self.rest.is_empty())
    }

    #[inline]
    pub fn element(&mut self) -> Parsed<Element<'a>> {
        let element = match self.packing {
            Packing::Listpack => listpack::next(&mut self.rest),
            Packing::Ziplist => self.ziplist_element(),
            Packing::Zipmap => self.zipmap_element(),
            Packing::Intset => take(&mut self.rest, self.size).map(signed).map(Element::Integer),
        };
        self.seen += 1;
        element.ok_or(Problem::Damaged("bad element in a packed collection"))
    }

    #[inline]
    pub fn integer(&mut self) -> Parsed<i64> {
        match self.element()? {
            Element::Integer(value) => Ok(value),
            Element::Bytes(text) => parse_integer(text).ok_or(Problem::Damaged("a number was expected")),
        }
    }

    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn length(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            LONG_LENGTH => take_u32(&mut self.rest),
            len => Some(len.into()),
        }
    }

    /// The size of the element before, a byte for the form, then the body.
    fn ziplist_element(&mut self) -> Option<Element<'a>> {
        let before = self.rest.len();
        self.length().filter(|&previous| previous == self.size)?;
        let form = self.byte()?;
        let rest = &mut self.rest;
        let element = match form {
            ..0x40 => Element::Bytes(take(rest, form.into())?),
            0x40..0x80 => {
                let len = u16::from_be_bytes([form & 0x3f, *rest.split_off_first()?]);
                Element::Bytes(take(rest, len.into())?)
            }
            0x80..0xc0 => {
                let len = (take_u32(rest)? as u32).swap_bytes();
                Element::Bytes(take(rest, len as usize)?)
            }
            0xf1..=0xfd => Element::Integer((form - 0xf1).into()),
            _ => {
                let widths = [(0xfe, 1), (0xc0, 2), (0xf0, 3), (0xd0, 4), (0xe0, 8)];
                let (_, width) = widths.into_iter().find(|&(known, _)| known == form)?;
                Element::Integer(signed(take(rest, width)?))
            }
        };
        self.size = before - self.rest.len();
        Some(element)
    }

    /// Names and values alternate. A value's length is followed by that of the padding after it.
    fn zipmap_element(&mut self) -> Option<Element<'a>> {
        let len = self.length()?;
        let padding = if self.seen % 2 == 1 { self.byte()? } else { 0 };
        take(&mut self.rest, len + usize::from(padding)).map(|bytes| Element::Bytes(&bytes[..len]))
    }
}
