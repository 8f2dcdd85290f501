//! The expires index: exactly the entries that have a deadline, filed by it.
//!
//! Time is cut into ranges, each with a chunk of up to 128 addresses in no order. A full chunk splits at
//! its median, or is simply followed by a new one when deadlines arrive in order. An entry remembers its
//! chunk and index, so removing it clears one bit. Nothing here depends on the clock, so nothing cascades.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use rand::{Rng, RngExt};

use super::entry::Address;
use crate::memory::{self, Relocate};

pub const CHUNK_ENTRIES: usize = u128::BITS as usize;
/// A chunk this empty looks for a neighbour to join...
const SPARSE: u32 = 48;
/// ...if the two hold no more than this.
const JOINED: u32 = 112;

/// The start of a chunk's range, and a number that orders chunks with the same start.
type Bound = (i64, i64);

#[repr(C)]
struct Chunk {
    occupied: u128,
    /// No deadline in an earlier chunk is later than this, and none here is earlier.
    start: Bound,
    /// Limits on the deadlines here; removals may leave them wider than need be.
    earliest: i64,
    latest: i64,
    /// Its index in `Expires::live`.
    live_index: u32,
    /// The bits in `occupied`. Counting them takes some thirty instructions where the processor has none for it.
    len: u32,
    addresses: [[u8; Address::BYTES]; CHUNK_ENTRIES],
}

impl Chunk {
    fn len(&self) -> u32 {
        debug_assert_eq!(self.len, self.occupied.count_ones());
        self.len
    }

    fn addresses(&self) -> impl Iterator<Item = Address> {
        let mut indexes = self.occupied;
        std::iter::from_fn(move || {
            let address = self.addresses.get(indexes.trailing_zeros() as usize)?;
            indexes &= indexes - 1;
            Some(Address::from_bytes(*address))
        })
    }

    /// The entries with their deadlines.
    fn dated(&self) -> impl Iterator<Item = (i64, Address)> {
        self.addresses().for_each(Address::prefetch);
        // SAFETY: indexed entries are alive and have a deadline.
        self.addresses().map(|address| (unsafe { address.deadline() }, address))
    }

    #[inline]
    fn vacate(&mut self, index: u32) {
        self.occupied &= !(1 << index);
        self.len -= 1;
    }
}

/// Every address passed in must be a live entry with a deadline, and stay so while it is indexed.
pub(super) struct Expires {
    /// By chunk number, which entries remember; so numbers are reused, never shifted.
    chunks: memory::Vec<Option<memory::Box<Chunk>>>,
    unused_numbers: memory::Vec<u32>,
    /// The numbers in use, to draw from.
    live: memory::Vec<u32>,
    /// Empty while there is one chunk. Its nodes are not in the data heap, and small hashes would each have one.
    by_time: BTreeMap<Bound, u32>,
    /// The start and the number of the last chunk. With one TTL for all keys, every new deadline belongs there.
    last: Option<(i64, u32)>,
    chunks_made: i64,
    len: usize,
}

impl Expires {
    pub fn new() -> Self {
        let chunks = memory::vec();
        let unused_numbers = memory::vec();
        let live = memory::vec();
        Self { chunks, unused_numbers, live, by_time: BTreeMap::new(), last: None, chunks_made: 0, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn allocated(&self) -> usize {
        self.live.len() * memory::block_size(size_of::<Chunk>())
            + self.chunks.capacity() * size_of::<usize>()
            + (self.live.capacity() + self.unused_numbers.capacity()) * size_of::<u32>()
    }

    #[inline]
    fn chunk(&self, number: u32) -> &Chunk {
        self.chunks[number as usize].as_ref().expect("the chunk is in use")
    }

    #[inline]
    fn chunk_mut(&mut self, number: u32) -> &mut Chunk {
        self.chunks[number as usize].as_mut().expect("the chunk is in use")
    }

    /// The numbers of the chunks, earliest first.
    #[inline]
    fn in_order(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.by_time.values().chain(self.live.first().filter(|_| self.by_time.is_empty())).copied()
    }

    /// # Safety
    /// `entry` is alive, has a deadline, and is removed from the index before it is freed or moved.
    #[inline(always)]
    pub unsafe fn insert(&mut self, entry: Address) {
        // SAFETY: the caller vouches for the entry.
        let deadline = unsafe { entry.deadline() };
        self.len += 1;
        loop {
            let number = self.chunk_for(deadline);
            if self.chunk(number).len() < CHUNK_ENTRIES as u32 {
                return self.file(number, deadline, entry);
            }
            self.make_room(number, deadline);
        }
    }

    /// Forgets the entry that had this position, without reading it.
    #[inline(always)]
    pub fn remove(&mut self, location: u32) {
        let number = location / CHUNK_ENTRIES as u32;
        let entry_index = location % CHUNK_ENTRIES as u32;
        self.len -= 1;
        let chunk = self.chunk_mut(number);
        chunk.vacate(entry_index);
        if chunk.len() <= SPARSE && chunk.len().is_multiple_of(16) {
            self.shrink(number);
        }
    }

    /// Gives an entry that had this position another deadline.
    ///
    /// # Safety
    /// As for `insert`.
    #[inline(never)]
    pub unsafe fn refile(&mut self, location: u32, entry: Address, deadline: i64) {
        self.remove(location);
        // SAFETY: the caller vouches for the entry.
        unsafe {
            entry.set_deadline(deadline);
            self.insert(entry);
        }
    }

    /// Notes that an indexed entry has moved.
    ///
    /// # Safety
    /// As for `insert`; `location` is the entry's.
    pub unsafe fn repoint(&mut self, location: u32, entry: Address) {
        let number = location as usize / CHUNK_ENTRIES;
        let entry_index = location as usize % CHUNK_ENTRIES;
        self.chunk_mut(number as u32).addresses[entry_index] = entry.to_bytes();
    }

    /// Relocates the chunk that holds `location`.
    pub fn relocate_chunk(&mut self, location: u32) {
        self.chunks[location as usize / CHUNK_ENTRIES].iter_mut().for_each(Relocate::relocate);
    }

    /// Relocates some chunks from the number `first` on. Returns the next number, or 0 after the last.
    pub fn relocate_chunks(&mut self, first: u32) -> u32 {
        const PER_STEP: usize = 256;
        self.chunks.iter_mut().skip(first as usize).take(PER_STEP).flatten().for_each(Relocate::relocate);
        Some(first + PER_STEP as u32).filter(|&next| (next as usize) < self.chunks.len()).unwrap_or(0)
    }

    pub fn relocate_lists(&mut self) {
        self.chunks.relocate();
        self.unused_numbers.relocate();
        self.live.relocate();
    }

    #[inline]
    pub fn prefetch(&self, location: u32) {
        memory::prefetch(self.chunk(location / CHUNK_ENTRIES as u32));
    }

    /// No deadline is earlier than this. It is exact after `take_due` has found nothing.
    pub fn earliest(&self) -> Option<i64> {
        self.in_order().next().map(|number| self.chunk(number).earliest)
    }

    /// The entry with the earliest deadline.
    pub fn soonest(&self) -> Option<Address> {
        let number = self.in_order().next()?;
        self.chunk(number).dated().min_by_key(|&(deadline, _)| deadline).map(|(_, address)| address)
    }

    pub fn dead_len(&self, now: i64) -> usize {
        let chunks = self.in_order().map(|number| self.chunk(number));
        let dead_in = |chunk: &Chunk| {
            if chunk.latest < now {
                chunk.len() as usize
            } else {
                chunk.dated().filter(|&(deadline, _)| deadline < now).count()
            }
        };
        chunks.take_while(|chunk| chunk.earliest < now).map(dead_in).sum()
    }

    pub fn has_live(&self, now: i64) -> bool {
        self.in_order()
            .next_back()
            .map(|number| self.chunk(number))
            .is_some_and(|last| last.earliest >= now || last.dated().any(|(deadline, _)| deadline >= now))
    }

    /// Removes the first chunk's entries that are dead at `now`, earliest first. None only if no entry is dead.
    pub fn take_due(&mut self, now: i64) -> Vec<(i64, Address)> {
        let first = self.in_order().next().filter(|&number| self.chunk(number).earliest < now);
        let Some(number) = first else { return Vec::new() };
        let chunk = self.chunk_mut(number);
        let mut due = Vec::with_capacity(chunk.len() as usize);
        let mut kept = 0;
        let mut earliest = i64::MAX;
        for (deadline, entry) in chunk.dated() {
            if deadline < now {
                due.push((deadline, entry));
            } else {
                // SAFETY: the entry is indexed.
                kept |= 1 << (unsafe { entry.expires_slot() } % CHUNK_ENTRIES as u32);
                earliest = earliest.min(deadline);
            }
        }
        chunk.occupied = kept;
        chunk.len -= due.len() as u32;
        chunk.earliest = earliest;
        if chunk.len() <= SPARSE && !due.is_empty() {
            self.shrink(number);
        }
        self.len -= due.len();
        due.sort_by_key(|&(deadline, _)| deadline);
        due
    }

    /// Every entry is equally likely.
    pub fn random(&self, rng: &mut impl Rng) -> Option<Address> {
        self.live.first()?;
        loop {
            let chunk = self.chunk(self.live[rng.random_range(0..self.live.len())]);
            let entry_index = rng.random_range(0..CHUNK_ENTRIES);
            if chunk.occupied & (1 << entry_index) != 0 {
                return Some(Address::from_bytes(chunk.addresses[entry_index]));
            }
        }
    }

    /// The last chunk that starts at or before `deadline`.
    #[inline(always)]
    fn chunk_for(&mut self, deadline: i64) -> u32 {
        match self.last {
            Some((start, number)) if start <= deadline => number,
            _ => self.earlier_chunk_for(deadline),
        }
    }

    #[inline(never)]
    fn earlier_chunk_for(&mut self, deadline: i64) -> u32 {
        if let Some((_, &number)) = self.by_time.range(..=(deadline, i64::MAX)).next_back() {
            return number;
        }
        let start = (i64::MIN, 0);
        let first = self.in_order().next();
        match first {
            Some(first) => self.move_start(first, start),
            None => self.add_chunk(start),
        }
    }

    #[inline(always)]
    fn file(&mut self, number: u32, deadline: i64, entry: Address) {
        let chunk = self.chunk_mut(number);
        let entry_index = chunk.occupied.trailing_ones();
        chunk.addresses[entry_index as usize] = entry.to_bytes();
        // This sets the lowest clear bit.
        chunk.occupied |= chunk.occupied + 1;
        chunk.len += 1;
        chunk.earliest = chunk.earliest.min(deadline);
        chunk.latest = chunk.latest.max(deadline);
        // SAFETY: only live entries with a deadline are filed.
        unsafe { entry.set_expires_slot(number * CHUNK_ENTRIES as u32 + entry_index) };
    }

    #[cold]
    fn make_room(&mut self, number: u32, deadline: i64) {
        let chunk = self.chunk(number);
        if deadline >= chunk.latest {
            self.add_chunk_after(number, chunk.latest);
            return;
        }
        let mut entries: Vec<_> = chunk.dated().collect();
        let (_, &mut (median, _), _) = entries.select_nth_unstable_by_key(CHUNK_ENTRIES / 2, |entry| entry.0);
        let later = self.add_chunk_after(number, median);
        let chunk = self.chunk_mut(number);
        chunk.latest = median;
        for &(deadline, entry) in &entries[CHUNK_ENTRIES / 2..] {
            // SAFETY: the entry is indexed.
            let entry_index = unsafe { entry.expires_slot() } % CHUNK_ENTRIES as u32;
            self.chunk_mut(number).vacate(entry_index);
            self.file(later, deadline, entry);
        }
    }

    /// `previous` is the last chunk with its start, so the new one goes behind all that start with it, or
    /// else before any that start at `start`.
    fn add_chunk_after(&mut self, previous: u32, start: i64) -> u32 {
        self.chunks_made += 1;
        let order = if start == self.chunk(previous).start.0 { self.chunks_made } else { -self.chunks_made };
        self.add_chunk((start, order))
    }

    fn add_chunk(&mut self, start: Bound) -> u32 {
        let number = self.unused_numbers.pop().unwrap_or_else(|| {
            assert!(
                self.chunks.len() < u32::MAX as usize / CHUNK_ENTRIES,
                "more deadlines than the index can hold"
            );
            self.chunks.push(None);
            self.chunks.len() as u32 - 1
        });
        self.chunks[number as usize] = Some(memory::boxed(Chunk {
            occupied: 0,
            len: 0,
            start,
            earliest: i64::MAX,
            latest: start.0,
            live_index: self.live.len() as u32,
            addresses: [[0; Address::BYTES]; CHUNK_ENTRIES],
        }));
        if let [only] = self.live[..] {
            self.by_time.insert(self.chunk(only).start, only);
        }
        if !self.live.is_empty() {
            self.by_time.insert(start, number);
        }
        self.live.push(number);
        self.find_last();
        number
    }

    /// Follows each change to the chunks or their starts.
    fn find_last(&mut self) {
        let last = self.in_order().next_back();
        self.last = last.map(|number| (self.chunk(number).start.0, number));
    }

    fn move_start(&mut self, number: u32, start: Bound) -> u32 {
        let old = std::mem::replace(&mut self.chunk_mut(number).start, start);
        if self.by_time.remove(&old).is_some() {
            self.by_time.insert(start, number);
        }
        self.find_last();
        number
    }

    /// Drops an empty chunk, or pours a sparse one into a neighbour with room.
    #[cold]
    fn shrink(&mut self, number: u32) {
        let start = self.chunk(number).start;
        let len = self.chunk(number).len();
        if len == 0 {
            self.take_chunk(number);
            return;
        }
        let neighbours = [
            self.by_time.range(..start).next_back(),
            self.by_time.range((Excluded(start), Unbounded)).next(),
        ];
        let roomy =
            neighbours.into_iter().flatten().find(|&(_, &other)| self.chunk(other).len() + len <= JOINED);
        let Some((&other_start, &other)) = roomy else { return };
        let chunk = self.take_chunk(number);
        if start < other_start {
            self.move_start(other, start);
        }
        // Filing under the chunk's limits instead of each deadline saves reading the entries.
        chunk.addresses().for_each(|entry| self.file(other, chunk.earliest, entry));
        self.chunk_mut(other).latest = self.chunk(other).latest.max(chunk.latest);
    }

    fn take_chunk(&mut self, number: u32) -> memory::Box<Chunk> {
        let chunk = self.chunks[number as usize].take().expect("the chunk is in use");
        self.by_time.remove(&chunk.start);
        if self.by_time.len() == 1 {
            self.by_time = BTreeMap::new();
        }
        self.unused_numbers.push(number);
        self.live.swap_remove(chunk.live_index as usize);
        if let Some(&moved) = self.live.get(chunk.live_index as usize) {
            self.chunk_mut(moved).live_index = chunk.live_index;
        }
        self.find_last();
        chunk
    }
}
