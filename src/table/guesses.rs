//! Loads the buckets and entries of several keys at once, and remembers what it found.

use super::bucket::Bucket;
use super::directory::Table;
use super::entry::{Address, EntryRef};
use super::slot::{Hash, Slot};
use crate::memory;

/// Keys in flight at once: enough to keep the memory system busy, few enough to stay in the L1 cache.
const CAPACITY: usize = u64::BITS as usize;

/// For each of a few keys, the entry that is most likely its own. While the table stays as it was, that saves
/// the search.
pub struct Guesses {
    len: usize,
    /// A bit for each key that has a guess.
    found: u64,
    /// The table's, when the guesses were made.
    version: u64,
    hashes: [Hash; CAPACITY],
    places: [(Slot, Address); CAPACITY],
}

impl Default for Guesses {
    fn default() -> Self {
        let places = [(Slot::new(0, 0, 0, 0), Address::DANGLING); CAPACITY];
        Self { len: 0, found: 0, version: 0, hashes: [Hash::default(); CAPACITY], places }
    }
}

impl Guesses {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// How many more keys fit.
    #[inline]
    pub fn room(&self) -> usize {
        CAPACITY - self.len
    }

    #[inline]
    pub fn clear(&mut self) {
        (self.len, self.found) = (0, 0);
    }

    /// Adds as many keys as fit.
    #[inline(always)]
    pub fn extend(&mut self, hashes: impl Iterator<Item = Hash>) {
        let mut added = 0;
        for (free, hash) in self.hashes[self.len..].iter_mut().zip(hashes) {
            (*free, added) = (hash, added + 1);
        }
        self.len += added;
    }

    /// Whether the key at `index` had this hash. Only then is its guess's slot good for changing the table.
    #[inline(always)]
    pub fn had_hash(&self, index: usize, hash: Hash) -> bool {
        self.hashes[index % CAPACITY] == hash
    }

    /// Follows the keys' pointers, one level at a time across all keys.
    ///
    /// The processor overlaps only the misses that fit its window of instructions, so the loops are short,
    /// and do not branch on what they load.
    #[inline]
    pub(super) fn make<V>(&mut self, table: &Table<V>) {
        static UNUSED: Bucket = Bucket::EMPTY;
        (self.found, self.version) = (0, table.version());
        let (hashes, mut homes) = (&self.hashes[..self.len], [&UNUSED; CAPACITY]);
        for ((&hash, home), place) in hashes.iter().zip(&mut homes).zip(&mut self.places) {
            let Some((bucket, slot)) = table.home_bucket(hash) else { return };
            memory::prefetch(bucket);
            (*home, place.0) = (bucket, slot);
        }
        let (mut found, mut overflowed) = (0, 0);
        for ((hash, home), place) in hashes.iter().zip(homes.iter()).zip(&mut self.places).rev() {
            let (is_there, lane, address) = home.first_tagged(hash.tag);
            address.prefetch();
            *place = (place.0.in_lane(lane), address);
            found = found << 1 | u64::from(is_there);
            overflowed = overflowed << 1 | u64::from(home.has_overflowed());
        }
        // The few keys that may have overflowed wait for their next bucket while the others' entries load.
        let further = ones(overflowed & !found);
        further.clone().for_each(|index| memory::prefetch(std::ptr::from_ref(homes[index]).wrapping_add(1)));
        for index in further {
            if let Some((slot, entry)) = table.find(hashes[index], |_| true) {
                entry.address().prefetch();
                self.places[index] = (slot, entry.address());
                found |= 1 << index;
            }
        }
        self.found = found;
    }

    /// The guessed entry, whatever its key, if the guess was made on this table as it is now.
    #[inline(always)]
    pub(super) fn get<'a, V>(&self, table: &'a Table<V>, index: usize) -> Option<(Slot, EntryRef<'a, V>)> {
        let (slot, address) = self.places[index % CAPACITY];
        let is_good = self.found >> (index % CAPACITY) & 1 != 0 && self.version == table.version();
        // SAFETY: the address was in a bucket of this table, from which no entry has moved or gone since.
        is_good.then(|| (slot, unsafe { address.view() }))
    }
}

#[inline]
fn ones(bits: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::successors(Some(bits), |bits| Some(bits & bits.wrapping_sub(1)))
        .take_while(|&bits| bits != 0)
        .map(|bits| bits.trailing_zeros() as usize)
}
