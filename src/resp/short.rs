//! The quick way through the usual command: a few arguments, all of them short.
//!
//! No limit refuses such a command. Whatever does not fit here is left to the general parser, errors too.

use std::ops::Range;

use super::args::Span;

/// The argument at `at`, if it has under 10,000 bytes. Its bytes need not have arrived.
#[inline(always)]
pub(super) fn short_argument(bytes: &[u8], at: usize) -> Option<Range<usize>> {
    // The first four bytes of a length's line differ from these in the digits alone.
    const ONE_DIGIT: u32 = u32::from_le_bytes(*b"$0\r\n");
    const TWO_DIGITS: u32 = u32::from_le_bytes(*b"$00\r");
    let window = bytes.get(at..)?.first_chunk::<6>()?;
    let word = u32::from_le_bytes(*window.first_chunk()?);
    let digit = |byte: u8| usize::from(byte - b'0');
    let (line, length) = if let ones @ 0..=9 = (word ^ ONE_DIGIT).rotate_right(8) {
        (4, ones as usize)
    } else if let [0, tens @ 1..=9, ones @ 0..=9, 0] = (word ^ TWO_DIGITS).to_le_bytes() {
        (5, usize::from(tens) * 10 + usize::from(ones))
    } else {
        match *window {
            [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', _] => {
                (6, digit(a) * 100 + digit(b) * 10 + digit(c))
            }
            [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', d @ b'0'..=b'9', b'\r'] => {
                (7, digit(a) * 1000 + digit(b) * 100 + digit(c) * 10 + digit(d))
            }
            _ => return None,
        }
    };
    Some(at + line..at + line + length)
}

/// How a command starts: up to nine arguments, and a name of up to eight bytes.
pub(super) struct Head {
    /// The first eight bytes, which give the number of arguments and the name's length.
    counts: u64,
    name: u64,
    name_mask: u64,
    pub arguments: usize,
    name_len: usize,
}

/// The sixteen bytes at `at`.
#[inline(always)]
fn two_words(bytes: &[u8], at: usize) -> Option<[u64; 2]> {
    let [first, second] = *bytes.get(at..at + 16)?.as_chunks().0 else { return None };
    Some([u64::from_le_bytes(first), u64::from_le_bytes(second)])
}

impl Head {
    const NAME_AT: usize = b"*2\r\n$3\r\n".len();
    const LEAST_COUNTS: u64 = u64::from_le_bytes(*b"*1\r\n$1\r\n");
    /// What the counts may exceed the least by: up to 15 arguments more, and 7 bytes of the name.
    const VARYING: u64 = u64::from_le_bytes([0, 0x0f, 0, 0, 0, 0x07, 0, 0]);

    #[inline(always)]
    pub fn at(bytes: &[u8], at: usize) -> Option<Self> {
        let [counts, name] = two_words(bytes, at)?;
        let excess = counts.wrapping_sub(Self::LEAST_COUNTS);
        let [_, more_arguments, _, _, _, more_letters, ..] = excess.to_le_bytes();
        if excess & !Self::VARYING != 0 || more_arguments > 8 {
            return None;
        }
        let name_mask = u64::MAX >> (8 * (7 - more_letters));
        Some(Self {
            counts,
            name: name & name_mask,
            name_mask,
            arguments: usize::from(more_arguments) + 1,
            name_len: usize::from(more_letters) + 1,
        })
    }

    /// Whether the command at `at` starts the same way.
    #[inline(always)]
    pub fn recurs(&self, bytes: &[u8], at: usize) -> bool {
        two_words(bytes, at)
            .is_some_and(|[counts, name]| counts == self.counts && name & self.name_mask == self.name)
    }

    /// Adds the spans of the command at `at`, and returns where it ends. None if it is long or incomplete.
    #[inline(always)]
    pub fn add_spans(&self, bytes: &[u8], at: usize, spans: &mut Vec<Span>) -> Option<usize> {
        spans.push(Span { start: (at + Self::NAME_AT) as u32, len: self.name_len as u32 });
        let mut end = at + Self::NAME_AT + self.name_len + 2;
        for _ in 1..self.arguments {
            let argument = short_argument(bytes, end)?;
            end = argument.end + 2;
            spans.push(argument.into());
        }
        (end <= bytes.len()).then_some(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The number that `line` gives, if it is `kind`, the number's one spelling, and a line end.
    fn number_in(line: &[u8], kind: char) -> Option<usize> {
        let digits = line[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let number = str::from_utf8(&line[1..=digits]).ok()?.parse().ok()?;
        line.starts_with(format!("{kind}{number}\r").as_bytes()).then_some(number)
    }

    fn with_each_byte_changed(text: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        (0..text.len()).flat_map(move |place| {
            (0..=u8::MAX).map(move |byte| [&text[..place], &[byte], &text[place + 1..]].concat())
        })
    }

    #[test]
    fn an_argument_is_taken_only_with_its_true_length() {
        for len in [0, 1, 9, 10, 19, 90, 99, 100, 999, 1000, 9999] {
            let line = format!("${len}\r\nxxxx");
            assert_eq!(short_argument(line.as_bytes(), 0), Some(line.len() - 4..line.len() - 4 + len));
            for changed in with_each_byte_changed(line.as_bytes()) {
                if let Some(argument) = short_argument(&changed, 0) {
                    assert_eq!(Some(argument.len()), number_in(&changed, '$'), "{}", changed.escape_ascii());
                    assert_eq!(argument.start, argument.len().to_string().len() + 3);
                }
            }
        }
    }

    #[test]
    fn a_head_is_taken_only_with_its_true_counts() {
        for (arguments, name_len) in [(1, 1), (2, 3), (9, 8)] {
            let start = format!("*{arguments}\r\n${name_len}\r\nnamename");
            assert!(Head::at(start.as_bytes(), 0).is_some());
            for changed in with_each_byte_changed(start.as_bytes()) {
                if let Some(head) = Head::at(&changed, 0) {
                    let counts = (number_in(&changed, '*'), number_in(&changed[4..], '$'));
                    assert_eq!(
                        counts,
                        (Some(head.arguments), Some(head.name_len)),
                        "{}",
                        changed.escape_ascii()
                    );
                    let len = Head::NAME_AT + head.name_len;
                    assert_eq!(head.recurs(start.as_bytes(), 0), changed[..len] == start.as_bytes()[..len]);
                }
            }
        }
    }
}
