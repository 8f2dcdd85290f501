//! Redis's listpack.
//!
//! ```text
//! size u32, count u16, the elements, 0xff; each element is followed by its own size, for walking backwards
//!   0xxxxxxx    an integer from 0 to 127      1110xxxx x     a string of up to 4,095 bytes
//!   10xxxxxx    a string of up to 63 bytes    0xf0           a string after its u32 length
//!   110xxxxx x  an integer of 13 bits         0xf1..=0xf4    an integer of 2, 3, 4 or 8 bytes
//! ```

use super::error::{Parsed, Problem};
use super::format::{signed, take, take_u32};
use crate::value::Element;

const HEADER_BYTES: usize = 6;
const END: u8 = 0xff;
const LONG_STRING: u8 = 0xf0;
const FIRST_INTEGER: u8 = 0xf1;
const INTEGER_WIDTHS: [usize; 4] = [2, 3, 4, 8];
/// After elements of these sizes, Redis 7 and Mayfly 0.1 begin the size with a needless zero group.
const PADDED_SIZES: [usize; 3] = [16_383, 2_097_151, 268_435_455];

/// The size that follows an element of `size` bytes: groups of seven bits, all but the first marked.
#[inline]
fn trailer(size: usize) -> impl ExactSizeIterator<Item = u8> {
    let width = 1 + [7, 14, 21, 28].iter().filter(|&&bits| size >> bits > 0).count();
    (0..width).map(move |index| (size >> (7 * (width - 1 - index))) as u8 & 0x7f | u8::from(index > 0) << 7)
}

pub struct ListpackWriter {
    bytes: Vec<u8>,
    count: usize,
}

impl ListpackWriter {
    pub fn new() -> Self {
        Self { bytes: vec![0; HEADER_BYTES], count: 0 }
    }

    pub fn push(&mut self, element: Element) {
        self.count += 1;
        let bytes = &mut self.bytes;
        let start = bytes.len();
        match element {
            Element::Integer(value @ 0..128) => bytes.push(value as u8),
            Element::Integer(value @ -4096..4096) => {
                bytes.extend((0xc000 | value as u16 & 0x1fff).to_be_bytes());
            }
            Element::Integer(value) => {
                let all = value.to_le_bytes();
                let too_narrow =
                    INTEGER_WIDTHS.iter().filter(|&&width| signed(&all[..width]) != value).count();
                bytes.push(FIRST_INTEGER + too_narrow as u8);
                bytes.extend_from_slice(&all[..INTEGER_WIDTHS[too_narrow]]);
            }
            Element::Bytes(text) => {
                match text.len() {
                    len @ ..64 => bytes.push(0x80 | len as u8),
                    len @ 64..4096 => bytes.extend((0xe000 | len as u16).to_be_bytes()),
                    len => bytes.extend([LONG_STRING].into_iter().chain((len as u32).to_le_bytes())),
                }
                bytes.extend_from_slice(text);
            }
        }
        bytes.extend(trailer(bytes.len() - start));
    }

    pub fn integer(&mut self, value: i64) {
        self.push(Element::Integer(value));
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&self.count.try_into().unwrap_or(u16::MAX).to_le_bytes());
        self.bytes
    }
}

/// The stated count, which is the highest u16 if there are more, and the encoded elements.
pub fn open(bytes: &[u8]) -> Parsed<(u16, &[u8])> {
    match bytes {
        [a, b, c, d, low, high, body @ .., END]
            if u32::from_le_bytes([*a, *b, *c, *d]) as usize == bytes.len() =>
        {
            Ok((u16::from_le_bytes([*low, *high]), body))
        }
        _ => Err(Problem::Damaged("bad listpack header")),
    }
}

/// Splits the first element off `rest`.
#[inline]
pub fn next<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let before = rest.len();
    let first = *rest.split_off_first()?;
    let element = match first {
        ..0x80 => Element::Integer(first.into()),
        0x80..0xc0 => Element::Bytes(take(rest, usize::from(first & 0x3f))?),
        0xc0..0xe0 => {
            Element::Integer((i16::from_be_bytes([first, *rest.split_off_first()?]) << 3 >> 3).into())
        }
        0xe0..LONG_STRING => {
            let len = u16::from_be_bytes([first & 0x0f, *rest.split_off_first()?]);
            Element::Bytes(take(rest, len.into())?)
        }
        LONG_STRING => Element::Bytes(take_u32(rest).and_then(|len| take(rest, len))?),
        _ => Element::Integer(signed(take(rest, *INTEGER_WIDTHS.get(usize::from(first - FIRST_INTEGER))?)?)),
    };
    let size = before - rest.len();
    let trailer = trailer(size);
    let is_padded = PADDED_SIZES.contains(&size) && rest.first() == Some(&0);
    let found = take(rest, usize::from(is_padded) + trailer.len())?;
    let is_sound = if is_padded {
        found[1..].iter().all(|&group| group == 0xff)
    } else {
        found.iter().copied().eq(trailer)
    };
    is_sound.then_some(element)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_written_without_padding_and_read_either_way() {
        for (len, trailer) in [(16_378, &b"\x7f\xff"[..]), (2_097_146, b"\x7f\xff\xff")] {
            let text = vec![b'x'; len];
            let mut writer = ListpackWriter::new();
            writer.push(Element::Bytes(&text));
            let bytes = writer.finish();
            let (element, written) = open(&bytes).unwrap().1.split_at(5 + len);
            assert_eq!(written, trailer);
            let padded = [element, &[0], &vec![0xff; trailer.len()]].concat();
            for mut rest in [open(&bytes).unwrap().1, &padded] {
                assert!(next(&mut rest) == Some(Element::Bytes(&text)) && rest.is_empty());
            }
        }
    }
}
