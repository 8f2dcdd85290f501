//! One cache line of the hash table: nine tags, an overflow count and nine addresses.

use super::entry::Address;

pub const BUCKET_ENTRIES: usize = 9;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Bucket {
    /// A byte of each entry's hash; zero for a free index.
    tags: [u8; BUCKET_ENTRIES],
    /// How many entries had to pass this bucket because it was full. A search goes on only while this
    /// is not zero, so deletes leave no tombstones. Once at its maximum, it stays there.
    overflow: u8,
    addresses: [[u8; Address::BYTES]; BUCKET_ENTRIES],
}

/// A set of indexes.
#[derive(Clone, Copy)]
pub struct Indexes(u32);

impl Indexes {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn has_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }
}

impl Iterator for Indexes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        (self.0 != 0).then(|| {
            let entry_index = self.0.trailing_zeros() as usize;
            self.0 &= self.0 - 1;
            entry_index
        })
    }
}

impl Bucket {
    const ALL: u32 = (1 << BUCKET_ENTRIES) - 1;
    pub const EMPTY: Self =
        Self { tags: [0; BUCKET_ENTRIES], overflow: 0, addresses: [[0; Address::BYTES]; BUCKET_ENTRIES] };

    #[cfg(target_arch = "x86_64")]
    #[inline]
    pub fn indexes_tagged(&self, tag: u8) -> Indexes {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};
        // SAFETY: SSE2 is part of x86-64, and the bucket is aligned and longer than 16 bytes.
        let equal = unsafe {
            _mm_movemask_epi8(_mm_cmpeq_epi8(
                _mm_load_si128((&raw const *self).cast()),
                _mm_set1_epi8(tag as i8),
            ))
        };
        Indexes(equal as u32 & Self::ALL)
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    pub fn indexes_tagged(&self, tag: u8) -> Indexes {
        Indexes((0..BUCKET_ENTRIES).fold(0, |indexes, entry_index| {
            indexes | u32::from(self.tags[entry_index] == tag) << entry_index
        }))
    }

    /// The first of `indexes`, and its address. It takes no branch, so without an address the index means nothing.
    #[inline(always)]
    pub fn first_of(&self, indexes: Indexes) -> (usize, Option<Address>) {
        let entry_index =
            ((indexes.0 | 1 << (BUCKET_ENTRIES - 1)).trailing_zeros() as usize).min(BUCKET_ENTRIES - 1);
        let address = Address::from_any_bytes(self.addresses[entry_index]);
        (entry_index, std::hint::select_unpredictable(indexes.is_empty(), None, address))
    }

    #[inline]
    pub fn occupied(&self) -> Indexes {
        Indexes(!self.indexes_tagged(0).0 & Self::ALL)
    }

    #[inline]
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        self.occupied().map(|entry_index| self.address(entry_index))
    }

    /// Each entry's tag and address.
    #[inline]
    pub fn tagged_addresses(&self) -> impl Iterator<Item = (u8, Address)> {
        self.occupied().map(|entry_index| (self.tags[entry_index], self.address(entry_index)))
    }

    #[inline]
    pub fn get(&self, entry_index: usize) -> Option<Address> {
        (self.tags[entry_index] != 0).then(|| self.address(entry_index))
    }

    /// The address in an occupied index.
    #[inline]
    pub fn address(&self, entry_index: usize) -> Address {
        Address::from_bytes(self.addresses[entry_index])
    }

    #[inline]
    pub fn set_address(&mut self, entry_index: usize, address: Address) {
        self.addresses[entry_index] = address.to_bytes();
    }

    /// The index taken; or, if there is none, counts the entry as having passed.
    #[inline]
    pub fn insert_or_pass(&mut self, tag: u8, address: Address) -> Option<usize> {
        let Some(entry_index) = self.indexes_tagged(0).next() else {
            self.overflow = self.overflow.saturating_add(1);
            return None;
        };
        self.tags[entry_index] = tag;
        self.set_address(entry_index, address);
        Some(entry_index)
    }

    #[inline]
    pub fn clear(&mut self, entry_index: usize) {
        self.tags[entry_index] = 0;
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
