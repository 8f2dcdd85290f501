//! Loads the buckets and entries of several keys at once, and remembers what it found.

use std::hint::select_unpredictable;
use std::ptr;

use super::bucket::Bucket;
use super::directory::Table;
use super::entry::{Address, EntryRef};
use super::position::{EntryPosition, KeyHash};
use crate::memory;

/// Keys in flight at once: enough to keep the memory system busy, few enough to stay in the L1 cache.
const CAPACITY: usize = u64::BITS as usize;

/// For each of a few keys, the entry that is most likely its own. While the table stays as it was, that saves
/// the search.
pub struct PrefetchBatch {
    len: usize,
    /// How many keys `make` has been through.
    guessed: usize,
    /// The table's, when the guesses were made.
    version: u64,
    hashes: [KeyHash; CAPACITY],
    places: [(EntryPosition, Option<Address>); CAPACITY],
}

impl Default for PrefetchBatch {
    fn default() -> Self {
        let places = [(EntryPosition::new(0, 0, 0, 0), None); CAPACITY];
        Self { len: 0, guessed: 0, version: 0, hashes: [KeyHash::default(); CAPACITY], places }
    }
}

impl PrefetchBatch {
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
        self.len = 0;
        self.guessed = 0;
    }

    /// Adds as many keys as fit.
    #[inline(always)]
    pub fn extend(&mut self, hashes: impl Iterator<Item = KeyHash>) {
        let mut added = 0;
        for (free, hash) in self.hashes[self.len..].iter_mut().zip(hashes) {
            *free = hash;
            added += 1;
        }
        self.len += added;
    }

    /// Adds a key, if it fits.
    #[inline(always)]
    pub fn push(&mut self, hash: KeyHash) {
        if let Some(free) = self.hashes.get_mut(self.len) {
            *free = hash;
            self.len += 1;
        }
    }

    #[inline(always)]
    pub fn hash(&self, index: usize) -> KeyHash {
        self.hashes[index % CAPACITY]
    }

    /// Whether the key at `index` had this hash. Only then is its guess's position good for changing the table.
    #[inline(always)]
    pub(super) fn had_hash(&self, index: usize, hash: KeyHash) -> bool {
        self.hashes[index % CAPACITY] == hash
    }

    /// Follows the keys' pointers, one level at a time across all keys.
    ///
    /// The processor overlaps only the misses that fit its window of instructions, so the loops are short,
    /// and do not branch on what they load.
    #[inline]
    pub(super) fn make<V>(&mut self, table: &Table<V>) {
        static UNUSED: Bucket = Bucket::EMPTY;
        self.guessed = 0;
        self.version = table.version();
        let hashes = &self.hashes[..self.len];
        let mut homes = [&UNUSED; CAPACITY];
        for ((&hash, home), place) in hashes.iter().zip(&mut homes).zip(&mut self.places) {
            let Some((bucket, location)) = table.home_bucket(hash) else { return };
            *home = bucket;
            place.0 = location;
        }
        let homes = &homes[..self.len];
        for &home in homes {
            // SAFETY: it is a reference.
            unsafe { memory::load_line(ptr::from_ref(home).cast()) };
        }
        let mut unsure = 0;
        let mut starts = [ptr::null(); CAPACITY];
        let outputs = self.places.iter_mut().zip(&mut starts);
        for ((hash, &home), (place, start)) in hashes.iter().zip(homes).zip(outputs).rev() {
            let indexes = home.indexes_tagged(hash.tag);
            let (entry_index, address) = home.first_of(indexes);
            let is_further = indexes.is_empty() & home.has_overflowed();
            // Without a guess, the load runs from the bucket's last byte into the next bucket.
            let bucket_end = ptr::from_ref(home).cast::<u8>().wrapping_add(size_of::<Bucket>() - 1);
            *start = select_unpredictable(
                address.is_none(),
                bucket_end,
                address.map_or(ptr::null(), Address::as_ptr),
            );
            *place = (place.0.in_index(entry_index), address);
            unsure = unsure << 1 | u64::from(is_further | indexes.has_several());
        }
        for &start in &starts[..self.len] {
            // SAFETY: it points into a live entry or bucket.
            unsafe { memory::load_64_bytes(start) };
        }
        // A few keys have overflowed, or share their tag. Their lookups will at least find all they need loaded.
        while unsure != 0 {
            let index = unsure.trailing_zeros() as usize;
            if self.places[index].1.is_some() {
                homes[index]
                    .indexes_tagged(hashes[index].tag)
                    .for_each(|entry_index| homes[index].address(entry_index).prefetch());
            } else if let Some((location, entry)) = table.find(hashes[index], |_| true) {
                entry.address().prefetch();
                self.places[index] = (location, Some(entry.address()));
            }
            unsure &= unsure - 1;
        }
        self.guessed = self.len;
    }

    /// The prefetched entry, whatever its key, if the guess was made on this table as it is now.
    #[inline(always)]
    pub(super) fn get<'a, V>(
        &self,
        table: &'a Table<V>,
        index: usize,
    ) -> Option<(EntryPosition, EntryRef<'a, V>)> {
        let (location, address) = self.places[index % CAPACITY];
        let address = address.filter(|_| index < self.guessed && self.version == table.version())?;
        // SAFETY: the address was in a bucket of this table, from which no entry has moved or gone since.
        Some((location, unsafe { address.view() }))
    }
}
