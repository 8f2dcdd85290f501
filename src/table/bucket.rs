//! One cache line of the hash table: nine tags, an overflow count and nine addresses.

use super::entry::Address;

pub const LANES: usize = 9;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Bucket {
    /// A byte of each entry's hash; zero for a free lane.
    tags: [u8; LANES],
    /// How many entries had to pass this bucket because it was full. A search goes on only while this
    /// is not zero, so deletes leave no tombstones. Once at its maximum, it stays there.
    overflow: u8,
    addresses: [[u8; Address::BYTES]; LANES],
}

/// A set of lanes.
#[derive(Clone, Copy)]
pub struct Lanes(u32);

impl Lanes {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn has_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }
}

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        (self.0 != 0).then(|| {
            let lane = self.0.trailing_zeros() as usize;
            self.0 &= self.0 - 1;
            lane
        })
    }
}

impl Bucket {
    const ALL: u32 = (1 << LANES) - 1;
    pub const EMPTY: Self = Self { tags: [0; LANES], overflow: 0, addresses: [[0; Address::BYTES]; LANES] };

    #[cfg(target_arch = "x86_64")]
    #[inline]
    pub fn lanes_tagged(&self, tag: u8) -> Lanes {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};
        // SAFETY: SSE2 is part of x86-64, and the bucket is aligned and longer than 16 bytes.
        let equal = unsafe {
            _mm_movemask_epi8(_mm_cmpeq_epi8(
                _mm_load_si128((&raw const *self).cast()),
                _mm_set1_epi8(tag as i8),
            ))
        };
        Lanes(equal as u32 & Self::ALL)
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    pub fn lanes_tagged(&self, tag: u8) -> Lanes {
        Lanes((0..LANES).fold(0, |lanes, lane| lanes | u32::from(self.tags[lane] == tag) << lane))
    }

    /// The first of `lanes`, and its address. It takes no branch, so if there is none, they mean nothing.
    #[inline(always)]
    pub fn first_of(&self, lanes: Lanes) -> (usize, Address) {
        let lane = ((lanes.0 | 1 << (LANES - 1)).trailing_zeros() as usize).min(LANES - 1);
        (lane, Address::from_any_bytes(self.addresses[lane]))
    }

    #[inline]
    pub fn occupied(&self) -> Lanes {
        Lanes(!self.lanes_tagged(0).0 & Self::ALL)
    }

    #[inline]
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        self.occupied().map(|lane| self.address(lane))
    }

    /// Each entry's tag and address.
    #[inline]
    pub fn tagged_addresses(&self) -> impl Iterator<Item = (u8, Address)> {
        self.occupied().map(|lane| (self.tags[lane], self.address(lane)))
    }

    #[inline]
    pub fn get(&self, lane: usize) -> Option<Address> {
        (self.tags[lane] != 0).then(|| self.address(lane))
    }

    /// The address in an occupied lane.
    #[inline]
    pub fn address(&self, lane: usize) -> Address {
        Address::from_bytes(self.addresses[lane])
    }

    #[inline]
    pub fn set_address(&mut self, lane: usize, address: Address) {
        self.addresses[lane] = address.to_bytes();
    }

    /// The lane taken; or, if there is none, counts the entry as having passed.
    #[inline]
    pub fn insert_or_pass(&mut self, tag: u8, address: Address) -> Option<usize> {
        let Some(lane) = self.lanes_tagged(0).next() else {
            self.overflow = self.overflow.saturating_add(1);
            return None;
        };
        self.tags[lane] = tag;
        self.set_address(lane, address);
        Some(lane)
    }

    #[inline]
    pub fn clear(&mut self, lane: usize) {
        self.tags[lane] = 0;
    }

    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.overflow != 0
    }

    /// Notes that an entry that had passed this bucket is gone.
    #[inline]
    pub fn forget_overflow(&mut self) {
        if self.overflow != u8::MAX {
            self.overflow -= 1;
        }
    }
}
