//! The quick way through the usual command: a few arguments, all of them short.
//!
//! No limit refuses such a command. Whatever does not fit here is left to the general parser, errors too.

use super::args::Span;

/// The argument at `at`, if it has under 10,000 bytes. Its bytes need not have arrived.
#[inline(always)]
pub(super) fn short_argument(bytes: &[u8], at: usize) -> Option<Span> {
    let digit = |byte: u8| usize::from(byte - b'0');
    let (line, length) = match *bytes.get(at..at + 6)?.first_chunk::<6>()? {
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', ..] => (5, digit(a) * 10 + digit(b)),
        [b'$', a @ b'0'..=b'9', b'\r', ..] => (4, digit(a)),
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', _] => {
            (6, digit(a) * 100 + digit(b) * 10 + digit(c))
        }
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', d @ b'0'..=b'9', b'\r'] => {
            (7, digit(a) * 1000 + digit(b) * 100 + digit(c) * 10 + digit(d))
        }
        _ => return None,
    };
    Some(Span { start: (at + line) as u32, end: (at + line + length) as u32 })
}

/// How a command starts: up to nine arguments, and a name of up to eight bytes.
pub(super) struct Head {
    bytes: u128,
    mask: u128,
    pub arguments: usize,
    name_len: usize,
}

impl Head {
    const NAME_AT: usize = b"*2\r\n$3\r\n".len();

    #[inline(always)]
    pub fn at(bytes: &[u8], at: usize) -> Option<Self> {
        let window = *bytes.get(at..)?.first_chunk::<16>()?;
        let [b'*', arguments @ b'1'..=b'9', b'\r', _, b'$', name_len @ b'1'..=b'8', b'\r', ..] = window
        else {
            return None;
        };
        let arguments = usize::from(arguments - b'0');
        let name_len = usize::from(name_len - b'0');
        let mask = u128::MAX >> (8 * (window.len() - Self::NAME_AT - name_len));
        Some(Self { bytes: u128::from_le_bytes(window) & mask, mask, arguments, name_len })
    }

    /// Whether the command at `at` starts the same way.
    #[inline(always)]
    pub fn recurs(&self, bytes: &[u8], at: usize) -> bool {
        let window = bytes.get(at..at + 16).and_then(<[u8]>::first_chunk);
        window.is_some_and(|&window| u128::from_le_bytes(window) & self.mask == self.bytes)
    }

    /// Adds the spans of the command at `at`, and returns where it ends. None if it is long or incomplete.
    #[inline(always)]
    pub fn add_spans(&self, bytes: &[u8], at: usize, spans: &mut Vec<Span>) -> Option<usize> {
        let start = (at + Self::NAME_AT) as u32;
        let mut span = Span { start, end: start + self.name_len as u32 };
        spans.push(span);
        for _ in 1..self.arguments {
            span = short_argument(bytes, span.end as usize + 2)?;
            spans.push(span);
        }
        Some(span.end as usize + 2).filter(|&end| end <= bytes.len())
    }
}
