//! The hash table: 16 kB segments that split and merge one at a time, under a directory.
//!
//! A key's hash gives a 32-bit *position*. Its leading bits pick the segment and the next ones the home
//! bucket, so the table is ordered by position whatever its size, and a position is a scan cursor.

use std::cell::Cell;
use std::hash::Hasher;
use std::marker::PhantomData;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;
use rand::{Rng, RngExt};

use super::bucket::{BUCKET_ENTRIES, Bucket};
use super::entry::{Address, Entry, EntryRef};
use super::position::{EntryPosition, KeyHash};
use super::segment::{SEGMENT_BUCKETS, Segment};
use crate::memory::{self, Data, Relocate};

/// Entries for each bucket at which a segment grows or splits.
const MAX_LOAD: usize = 8;
/// Two halves rejoin at this many entries: far enough below a split that they do not flap.
const MERGE_AT: usize = SEGMENT_BUCKETS * MAX_LOAD * 5 / 8;
const MAX_DEPTH: u8 = 32 - SEGMENT_BUCKETS.ilog2() as u8;

pub(super) struct Table<V> {
    /// For each value of a position's leading `depth` bits, the index of its segment.
    directory: memory::Vec<u32>,
    segments: memory::Vec<Segment>,
    len: usize,
    seed: u64,
    /// Changes whenever an entry moves or goes. It starts at the seed, so no two tables share one.
    version: u64,
    /// How many segments are as deep as the directory; at zero it can halve.
    deepest: u32,
    depth: u8,
    entries: PhantomData<Entry<V>>,
}

/// A secret seed for each table, so that one table's order says nothing about another's.
fn next_seed() -> u64 {
    thread_local! {
        static LAST: Cell<u64> = Cell::new(if cfg!(test) { 1 } else { rand::random() });
    }
    let mut hasher = FoldHasher::with_seed(LAST.get(), shared_seed());
    hasher.write_u64(1);
    LAST.set(LAST.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
    hasher.finish()
}

#[inline]
fn shared_seed() -> &'static SharedSeed {
    if cfg!(test) { SharedSeed::global_fixed() } else { SharedSeed::global_random() }
}

impl<V> Table<V> {
    pub fn new() -> Self {
        let directory = memory::vec();
        let segments = memory::vec();
        let seed = next_seed();
        Self { directory, segments, len: 0, seed, version: seed, deepest: 0, depth: 0, entries: PhantomData }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Bytes of the table itself, without its entries.
    pub fn allocated(&self) -> usize {
        let buckets = self.segments.first().map_or(0, |first| first.buckets.len()) * self.segments.len();
        buckets * size_of::<Bucket>()
            + self.directory.capacity() * size_of::<u32>()
            + self.segments.capacity() * size_of::<Segment>()
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version
    }

    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        self.hasher()(key)
    }

    /// `hash`, with its set-up done once for many keys.
    #[inline(always)]
    pub fn hasher(&self) -> impl Fn(&[u8]) -> KeyHash + use<V> {
        let seeded = FoldHasher::with_seed(self.seed, shared_seed());
        #[inline(always)]
        move |key| {
            let mut hasher = seeded.clone();
            hasher.write(key);
            let hash = hasher.finish();
            // With even positions all segments would fill, split and stand half empty together. Bending them
            // makes one end twice as dense as the other, so the table is about as full at every size.
            let even = hash >> 32;
            KeyHash { position: ((2 * even + ((even * even) >> 32)) / 3) as u32, tag: (hash as u8).max(1) }
        }
    }

    #[inline]
    fn view(&self, address: Address) -> EntryRef<'_, V> {
        // SAFETY: every address in a bucket is a live entry that the table owns.
        unsafe { address.view() }
    }

    #[inline]
    fn directory_index(&self, position: u32) -> usize {
        (u64::from(position) >> (32 - self.depth)) as usize
    }

    #[inline]
    fn segment_at(&self, position: u32) -> Option<(usize, &Segment)> {
        let index = *self.directory.get(self.directory_index(position))? as usize;
        Some((index, &self.segments[index]))
    }

    #[inline(always)]
    pub fn find(
        &self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(EntryRef<V>) -> bool,
    ) -> Option<(EntryPosition, EntryRef<'_, V>)> {
        let (index, segment) = self.segment_at(hash.position)?;
        let home = segment.home(hash.position);
        let mut at = home;
        loop {
            let bucket = &segment.buckets[at];
            for entry_index in bucket.indexes_tagged(hash.tag) {
                let entry = self.view(bucket.address(entry_index));
                if is_wanted(entry) {
                    return Some((EntryPosition::new(index, at, entry_index, home), entry));
                }
            }
            at = (at + 1) & (segment.buckets.len() - 1);
            if !bucket.has_overflowed() || at == home {
                return None;
            }
        }
    }

    /// Starts loading what `home_bucket` reads. With millions of keys, the list of segments is not in cache.
    #[inline(always)]
    pub fn prefetch_segment(&self, hash: KeyHash) {
        if let Some(&index) = self.directory.get(self.directory_index(hash.position)) {
            memory::prefetch(self.segments.as_ptr().wrapping_add(index as usize));
        }
    }

    /// The hash's home bucket, and the position of its first index.
    #[inline(always)]
    pub fn home_bucket(&self, hash: KeyHash) -> Option<(&Bucket, EntryPosition)> {
        let (index, segment) = self.segment_at(hash.position)?;
        let home = segment.home(hash.position);
        Some((segment.buckets.get(home)?, EntryPosition::new(index, home, 0, home)))
    }

    #[inline]
    pub fn at(&self, location: EntryPosition) -> EntryRef<'_, V> {
        let bucket = &self.segments[location.segment()].buckets[location.bucket()];
        self.view(bucket.get(location.entry_index()).expect("a location is not used after the table changes"))
    }

    /// Lends out the entry, which `change` may move to another block but must leave with its key.
    #[inline]
    pub fn update<R>(&mut self, location: EntryPosition, change: impl FnOnce(&mut Entry<V>) -> R) -> R {
        let old = self.at(location).address();
        // SAFETY: the table is borrowed exclusively, and goes on owning the entry wherever it ends up.
        let mut entry = std::mem::ManuallyDrop::new(unsafe { Entry::from_address(old) });
        let result = change(&mut entry);
        let new = entry.view().address();
        if new != old {
            self.version = self.version.wrapping_add(1);
            self.segments[location.segment()].buckets[location.bucket()]
                .set_address(location.entry_index(), new);
        }
        result
    }

    #[inline]
    pub fn insert(&mut self, hash: KeyHash, entry: Entry<V>) -> EntryPosition {
        let index = loop {
            match self.segment_at(hash.position) {
                Some((index, segment)) if usize::from(segment.len) < segment.buckets.len() * MAX_LOAD => {
                    break index;
                }
                _ => self.grow(hash.position),
            }
        };
        self.len += 1;
        let segment = &mut self.segments[index];
        let (bucket, entry_index) = segment.place(hash, entry.into_address());
        EntryPosition::new(index, bucket, entry_index, segment.home(hash.position))
    }

    #[inline]
    pub fn remove(&mut self, location: EntryPosition) -> Entry<V> {
        let address = self.at(location).address();
        let segment = &mut self.segments[location.segment()];
        segment.buckets[location.bucket()].clear(location.entry_index());
        let mut passed = location.home();
        while passed != location.bucket() {
            segment.buckets[passed].forget_overflow();
            passed = (passed + 1) & (segment.buckets.len() - 1);
        }
        segment.len -= 1;
        self.len -= 1;
        self.version = self.version.wrapping_add(1);
        // Looking at the other half on every delete would cost more than merging a little late.
        if usize::from(segment.len) <= MERGE_AT && (segment.len.is_multiple_of(8) || segment.len < 8) {
            self.shrink(location.segment());
        }
        // SAFETY: the bucket no longer holds the entry, so the caller is its only owner.
        unsafe { Entry::from_address(address) }
    }

    #[cold]
    fn grow(&mut self, position: u32) {
        let Some((index, segment)) = self.segment_at(position) else {
            self.segments.reserve_exact(1);
            self.segments.push(Segment::new(0, 0, 1));
            self.directory.push(0);
            self.deepest = 1;
            return;
        };
        if segment.buckets.len() < SEGMENT_BUCKETS {
            return self.resize_only_segment(segment.buckets.len() * 2);
        }
        let start = segment.start;
        let half = (segment.span() / 2) as u32;
        let depth = segment.depth + 1;
        assert!(depth <= MAX_DEPTH, "more keys than a table can hold");
        if depth > self.depth {
            let mut doubled = memory::Vec::with_capacity_in(self.directory.len() * 2, Data);
            doubled.extend(self.directory.iter().flat_map(|&index| [index; 2]));
            self.directory = doubled;
            self.depth = depth;
            self.deepest = 0;
        }
        if depth == self.depth {
            self.deepest += 2;
        }
        let old = std::mem::replace(&mut self.segments[index], Segment::new(start, depth, SEGMENT_BUCKETS));
        if self.segments.len() == self.segments.capacity() {
            self.segments.reserve_exact(self.segments.len().div_ceil(4));
        }
        self.segments.push(Segment::new(start + half, depth, SEGMENT_BUCKETS));
        self.point_directory_at(self.segments.len() - 1);
        self.refile(&old);
    }

    #[cold]
    fn shrink(&mut self, index: usize) {
        let segment = &self.segments[index];
        if self.len == 0 {
            self.directory = memory::vec();
            self.segments = memory::vec();
            self.depth = 0;
        } else if segment.depth == 0 {
            if self.len * 4 <= segment.buckets.len() * MAX_LOAD && segment.buckets.len() > 1 {
                self.resize_only_segment(segment.buckets.len() / 2);
            }
        } else if let Some((other_index, other)) = self.segment_at(segment.start ^ segment.span() as u32)
            && other.depth == segment.depth
            && usize::from(segment.len + other.len) <= MERGE_AT
        {
            let merged = self.merge(index.min(other_index), index.max(other_index));
            self.shrink(merged);
        }
    }

    /// Joins two halves in the place of `kept`, the lower index, and returns it.
    fn merge(&mut self, kept: usize, dropped: usize) -> usize {
        let second = self.segments.swap_remove(dropped);
        if dropped < self.segments.len() {
            self.point_directory_at(dropped);
        }
        let first = &self.segments[kept];
        let mut strays = Vec::new();
        let mut joined = Segment::new(second.start.min(first.start), second.depth - 1, SEGMENT_BUCKETS);
        joined.absorb(first, &mut strays);
        joined.absorb(&second, &mut strays);
        for address in strays {
            joined.place(self.hash(self.view(address).key()), address);
        }
        (self.segments[kept], self.version) = (joined, self.version.wrapping_add(1));
        self.point_directory_at(kept);
        if second.depth == self.depth {
            self.deepest -= 2;
        }
        if self.deepest == 0 {
            let mut halved = memory::Vec::with_capacity_in(self.directory.len() / 2, Data);
            halved.extend(self.directory.iter().step_by(2));
            self.directory = halved;
            self.depth -= 1;
            self.deepest = self.segments.iter().filter(|segment| segment.depth == self.depth).count() as u32;
            self.segments.shrink_to_fit();
        }
        kept
    }

    fn resize_only_segment(&mut self, bucket_count: usize) {
        let old = std::mem::replace(&mut self.segments[0], Segment::new(0, 0, bucket_count));
        self.refile(&old);
    }

    fn point_directory_at(&mut self, index: usize) {
        let segment = &self.segments[index];
        let first = self.directory_index(segment.start);
        let count = 1 << (self.depth - segment.depth);
        self.directory[first..first + count].fill(index as u32);
    }

    /// Places the entries of a segment that has been replaced.
    fn refile(&mut self, old: &Segment) {
        self.version = self.version.wrapping_add(1);
        old.addresses().for_each(Address::prefetch);
        for address in old.addresses() {
            let hash = self.hash(self.view(address).key());
            let index = self.directory[self.directory_index(hash.position)];
            self.segments[index as usize].place(hash, address);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = EntryRef<'_, V>> {
        self.segments.iter().flat_map(move |segment| {
            segment.buckets.iter().enumerate().flat_map(move |(index, bucket)| {
                segment
                    .buckets
                    .get(index + 2)
                    .into_iter()
                    .flat_map(Bucket::addresses)
                    .for_each(Address::prefetch);
                bucket.addresses().map(move |address| self.view(address))
            })
        })
    }

    /// Visits the entries from `cursor` to the end of its home bucket; returns the position after them.
    pub fn scan<'a>(&'a self, cursor: u32, mut visit: impl FnMut(EntryRef<'a, V>)) -> u32 {
        let Some((_, segment)) = self.segment_at(cursor) else { return 0 };
        let home = segment.home(cursor);
        let end =
            u64::from(segment.start) + (home as u64 + 1) * (segment.span() / segment.buckets.len() as u64);
        segment.buckets.get(home + 2).into_iter().flat_map(Bucket::addresses).for_each(Address::prefetch);
        for address in segment.probe(home).flat_map(|(_, bucket)| bucket.addresses()) {
            let entry = self.view(address);
            if (cursor.into()..end).contains(&self.hash(entry.key()).position.into()) {
                visit(entry);
            }
        }
        end as u32
    }

    /// Every entry is equally likely. The entry is not read, so several can be drawn and then loaded at once.
    pub fn random(&self, rng: &mut impl Rng) -> Option<EntryRef<'_, V>> {
        let indexes = self.segments.first()?.buckets.len() * BUCKET_ENTRIES;
        loop {
            let segment = &self.segments[rng.random_range(0..self.segments.len())];
            // Drawing by count touches only the chosen segment's buckets, not those of each rejected one.
            if self.segments.len() > 1
                && rng.random_range(0..SEGMENT_BUCKETS * MAX_LOAD) >= segment.len.into()
            {
                continue;
            }
            loop {
                let entry_index = rng.random_range(0..indexes);
                if let Some(address) =
                    segment.buckets[entry_index / BUCKET_ENTRIES].get(entry_index % BUCKET_ENTRIES)
                {
                    return Some(self.view(address));
                }
            }
        }
    }

    /// Visits at least `count` neighbouring entries from a random place, without reading them.
    /// Far cheaper for each entry than `random`, and as good where only the entries' ages matter.
    pub fn sample<'a>(&'a self, rng: &mut impl Rng, count: usize, mut visit: impl FnMut(EntryRef<'a, V>)) {
        let mut wanted = count.min(self.len);
        while wanted > 0 {
            let segment = &self.segments[rng.random_range(0..self.segments.len())];
            let (before, after) = segment.buckets.split_at(rng.random_range(0..segment.buckets.len()));
            // Whole buckets only: stopping inside one would favour its first indexes.
            for bucket in after.iter().chain(before) {
                for address in bucket.addresses() {
                    visit(self.view(address));
                    wanted = wanted.saturating_sub(1);
                }
                if wanted == 0 {
                    break;
                }
            }
        }
    }

    /// Relocates the segment at `cursor` and lends out those of its entries that are wanted, as `update` does.
    /// The others are not read. Returns the position after the segment.
    pub fn update_segment(
        &mut self,
        cursor: u32,
        mut is_wanted: impl FnMut(Address) -> bool,
        mut change: impl FnMut(&mut Entry<V>),
    ) -> u32 {
        if cursor == 0 {
            self.directory.relocate();
            self.segments.relocate();
        }
        let Some((index, segment)) = self.segment_at(cursor) else { return 0 };
        let end = u64::from(segment.start) + segment.span();
        let mut wanted = Vec::new();
        for (number, bucket) in segment.buckets.iter().enumerate() {
            for entry_index in bucket.occupied().filter(|&entry_index| is_wanted(bucket.address(entry_index)))
            {
                bucket.address(entry_index).prefetch();
                wanted.push(EntryPosition::new(index, number, entry_index, 0));
            }
        }
        self.segments[index].buckets.relocate();
        for location in wanted {
            self.update(location, &mut change);
        }
        end as u32
    }
}

impl<V> Drop for Table<V> {
    fn drop(&mut self) {
        for segment in &self.segments {
            segment.addresses().for_each(Address::prefetch);
            // SAFETY: the table owns its entries, and each is in one index.
            segment.addresses().for_each(|address| drop(unsafe { Entry::<V>::from_address(address) }));
        }
    }
}
