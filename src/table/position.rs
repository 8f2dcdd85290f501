//! The steps from a key to its entry: its hash and its position.

use std::num::NonZeroU64;

/// A key's hash in one table.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct KeyHash {
    pub(super) position: u32,
    pub(super) tag: u8,
}

impl KeyHash {
    pub const BYTES: usize = 5;

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let [a, b, c, d] = self.position.to_le_bytes();
        [a, b, c, d, self.tag]
    }

    pub fn from_bytes([position @ .., tag]: [u8; Self::BYTES]) -> Self {
        // A tag of zero would match free indexes.
        Self { position: u32::from_le_bytes(position), tag: tag.max(1) }
    }

    /// An evenly spread number to sample keys by. It leads with the bits that the bending leaves alone.
    #[inline(always)]
    pub fn sample_point(self) -> u32 {
        self.position.swap_bytes()
    }

    /// Its bits spread evenly over the upper part of a word.
    pub fn mixed(self) -> u64 {
        (u64::from(self.position) << 8 | u64::from(self.tag)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// Where an entry is. Valid until an entry is inserted or removed.
#[derive(Clone, Copy)]
pub struct EntryPosition(NonZeroU64);

/// One word, so that it travels in a register.
impl EntryPosition {
    #[inline]
    pub(super) fn new(segment: usize, bucket: usize, entry_index: usize, home: usize) -> Self {
        Self(NonZeroU64::MIN | (segment << 32 | bucket << 24 | entry_index << 16 | home << 8) as u64)
    }

    /// Another index of the bucket, from the position of its first.
    #[inline]
    pub(super) fn in_index(self, entry_index: usize) -> Self {
        Self(self.0 | (entry_index << 16) as u64)
    }

    #[inline]
    pub(super) fn segment(self) -> usize {
        (self.0.get() >> 32) as usize
    }

    #[inline]
    pub(super) fn bucket(self) -> usize {
        usize::from((self.0.get() >> 24) as u8)
    }

    #[inline]
    pub(super) fn entry_index(self) -> usize {
        usize::from((self.0.get() >> 16) as u8)
    }

    #[inline]
    pub(super) fn home(self) -> usize {
        usize::from((self.0.get() >> 8) as u8)
    }
}
