//! One piece of the hash table: the buckets for a range of positions.

use super::bucket::Bucket;
use super::entry::Address;
use super::position::KeyHash;
use crate::memory::{self, Data};

/// Few enough to split in tens of microseconds, and enough that the list of segments stays short.
pub(super) const SEGMENT_BUCKETS: usize = 256;

pub(super) struct Segment {
    /// A power of two; fewer than `SEGMENT_BUCKETS` only while this is the only segment.
    pub buckets: memory::Vec<Bucket>,
    /// The lowest position that belongs here.
    pub start: u32,
    pub len: u16,
    /// How many leading bits its positions share.
    pub depth: u8,
}

impl Segment {
    pub fn new(start: u32, depth: u8, bucket_count: usize) -> Self {
        let mut buckets = memory::Vec::with_capacity_in(bucket_count, Data);
        buckets.resize(bucket_count, Bucket::EMPTY);
        Self { buckets, start, len: 0, depth }
    }

    #[inline]
    pub fn home(&self, position: u32) -> usize {
        ((u64::from(position << self.depth) * self.buckets.len() as u64) >> 32) as usize
    }

    /// How many positions it covers.
    pub fn span(&self) -> u64 {
        1 << (32 - self.depth)
    }

    /// The buckets that may hold entries whose home is `home`.
    #[inline]
    pub fn probe(&self, home: usize) -> impl Iterator<Item = (usize, &Bucket)> {
        let count = self.buckets.len();
        let mut more = true;
        (home..home + count).map_while(move |index| {
            more.then(|| {
                let index = index & (count - 1);
                more = self.buckets[index].has_overflowed();
                (index, &self.buckets[index])
            })
        })
    }

    /// Returns the bucket and index. The load limit leaves a free one.
    #[inline]
    pub fn place(&mut self, hash: KeyHash, address: Address) -> (usize, usize) {
        self.place_from(self.home(hash.position), hash.tag, address)
    }

    #[inline]
    fn place_from(&mut self, home: usize, tag: u8, address: Address) -> (usize, usize) {
        self.len += 1;
        let mut index = home;
        loop {
            if let Some(entry_index) = self.buckets[index].insert_or_pass(tag, address) {
                return (index, entry_index);
            }
            index = (index + 1) & (self.buckets.len() - 1);
        }
    }

    /// Takes in one half of its range. An entry that is known to be in its home bucket needs no hash, so it is
    /// not read. The others go to `strays`, for the caller to place.
    pub fn absorb(&mut self, half: &Self, strays: &mut Vec<Address>) {
        let first_home = self.home(half.start);
        let mut may_hold_strays = half.buckets.last().is_some_and(Bucket::has_overflowed);
        for (index, bucket) in half.buckets.iter().enumerate() {
            for (tag, address) in bucket.tagged_addresses() {
                if may_hold_strays {
                    address.prefetch();
                    strays.push(address);
                } else {
                    self.place_from(first_home + index / 2, tag, address);
                }
            }
            may_hold_strays = bucket.has_overflowed();
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        self.buckets.iter().flat_map(Bucket::addresses)
    }
}
