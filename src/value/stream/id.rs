//! The ids of stream entries.

use std::ops::Deref;

/// Redis reads no longer text as an id, however many of its digits are leading zeros.
const MAX_TEXT: usize = 127;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub millis: u64,
    pub sequence: u64,
}

impl StreamId {
    pub const MIN: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    /// Reads `millis-sequence`, or `millis` alone, which gets `default_sequence`.
    pub fn parse(text: &[u8], default_sequence: u64) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
        let number = |digits: &str| digits.trim_ascii_start().parse().ok();
        match text.split_once('-') {
            Some((millis, sequence)) => Some(Self::new(number(millis)?, number(sequence)?)),
            None => Some(Self::new(number(text)?, default_sequence)),
        }
    }

    #[inline]
    pub fn successor(self) -> Option<Self> {
        self.as_number().checked_add(1).map(Self::from_number)
    }

    pub fn predecessor(self) -> Option<Self> {
        self.as_number().checked_sub(1).map(Self::from_number)
    }

    fn as_number(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    fn from_number(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }

    #[inline]
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [b'-'; _], len: 0 };
        text.push(self.millis);
        text.len += 1;
        text.push(self.sequence);
        text
    }
}

/// An id's text, on the stack.
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl IdText {
    #[inline]
    fn push(&mut self, number: u64) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        self.bytes[self.len..][..digits.len()].copy_from_slice(digits);
        self.len += digits.len();
    }
}

impl Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}
