//! Reading compressed values, and finding those that are read often enough to be plain again.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::is_big_collection;
use super::task::Action;
use crate::clock::{Clock, Nanos};
use crate::keyspace::Keyspace;
use crate::resp::{Outcome, Reply};
use crate::value::compression::Compressor;
use crate::value::{self, Item, StoredStr, Str, Value};

/// A value is hot once it has been read this often before another took its slot.
const HOT_READS: u32 = 4;
const COUNT_MASK: u32 = 0xff;
/// The table has a slot for each so many compressed values, within these bounds.
const VALUES_PER_SLOT: usize = 32;
const SLOTS: (usize, usize) = (1 << 10, 1 << 16);
const MOST_WAITING: usize = 64;
/// Once hot values fill their share, each that joins them has another compressed. That happens no more often than
/// once in this many reads.
const READS_PER_EXCHANGE: u64 = 32;
/// A cache that has evicted this lately gives up other keys for hot values.
const EVICTING_MILLIS: u64 = 1000;
/// One read in this many is timed.
const TIMED_READS: u64 = 64;
const KEPT_SCRATCH: usize = 64 << 10;

struct Hot {
    database: usize,
    key: Box<[u8]>,
    field: Option<Box<[u8]>>,
}

pub struct Reads {
    /// The last string that was expanded.
    scratch: Vec<u8>,
    /// Each has a fingerprint of a key, and counts its reads in the low byte.
    slots: Vec<u32>,
    slot_count: usize,
    hot: Vec<Hot>,
    /// How many reads have found their value compressed.
    pub count: u64,
    /// An estimate of the time spent on expanding strings.
    pub nanos: Nanos,
    last_exchange: u64,
    clock: Clock,
}

impl Reads {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            scratch: Vec::new(),
            slots: Vec::new(),
            slot_count: SLOTS.0,
            hot: Vec::new(),
            count: 0,
            nanos: 0,
            last_exchange: 0,
            clock,
        }
    }

    pub(super) fn allocated(&self) -> usize {
        self.scratch.capacity() + self.slots.capacity() * size_of::<u32>()
    }

    pub(super) fn forget(&mut self) {
        *self = Self { count: self.count, nanos: self.nanos, ..Self::new(self.clock.clone()) };
    }

    pub(super) fn tidy(&mut self, compressor: &Compressor) {
        if self.scratch.capacity() > KEPT_SCRATCH {
            self.scratch = Vec::new();
        }
        self.slot_count =
            (compressor.holdings().values / VALUES_PER_SLOT).next_power_of_two().clamp(SLOTS.0, SLOTS.1);
    }

    #[inline]
    pub(super) fn has_hot_values(&self) -> bool {
        !self.hot.is_empty()
    }

    /// A string that does not lie plain in its entry. If it is compressed, this counts as a read.
    #[inline(never)]
    pub(in crate::keyspace) fn string<'a>(&'a mut self, database: usize, item: Item<'a>) -> Outcome<Str<'a>> {
        let string = StoredStr::of(item)?;
        if let Some(plain) = string.as_plain() {
            return Ok(plain);
        }
        self.note(database, item.key(), None);
        let started = self.count.is_multiple_of(TIMED_READS).then(|| self.clock.monotonic());
        self.scratch.clear();
        string.expand_into(&mut self.scratch);
        if let Some(started) = started {
            self.nanos += (self.clock.monotonic() - started) * TIMED_READS;
        }
        Ok(Str::Inline(&self.scratch))
    }

    /// The same, into a reply.
    #[inline(never)]
    pub(in crate::keyspace) fn reply(&mut self, database: usize, item: Item, reply: &mut Reply) -> Outcome {
        let string = StoredStr::of(item)?;
        if string.is_expanded_late() {
            self.note(database, item.key(), None);
            string.reply(reply);
        } else {
            self.string(database, item)?.reply(reply);
        }
        Ok(())
    }

    /// Counts a read of a collection that the compressor has been through.
    #[inline(never)]
    pub(in crate::keyspace) fn note_collection(&mut self, database: usize, item: Item) {
        if !is_big_collection(item) {
            self.note(database, item.key(), None);
        }
    }

    /// Counts a read of a compressed value.
    #[inline(never)]
    pub(in crate::keyspace) fn note(&mut self, database: usize, key: &[u8], field: Option<&[u8]>) {
        self.count += 1;
        self.slots.resize(self.slot_count, 0);
        let hash = FixedState::default().hash_one((database, key, field));
        let fingerprint = (hash >> 32) as u32 & !COUNT_MASK;
        let slot = &mut self.slots[hash as usize & (self.slot_count - 1)];
        *slot = if *slot & !COUNT_MASK == fingerprint { *slot + 1 } else { fingerprint + 1 };
        if *slot & COUNT_MASK >= HOT_READS {
            *slot = 0;
            if self.hot.len() < MOST_WAITING {
                self.hot.push(Hot { database, key: key.into(), field: field.map(Box::from) });
            }
        }
    }
}

impl Keyspace {
    /// Counts a read of a field of a big hash that was compressed.
    #[cold]
    pub fn note_compressed_field(&mut self, key: &[u8], field: &[u8]) {
        self.compression.reads.note(self.selected, key, Some(field));
    }

    /// Has a value that is read often made plain, if there is room for it. False if none is waiting.
    pub(super) fn make_one_plain(&mut self) -> bool {
        let Some(Hot { database, key, field }) = self.compression.reads.hot.pop() else { return false };
        let dict = &self.databases[database].dict;
        let Some(position) = dict.find(&key) else { return true };
        let item = dict.at(position);
        let (size, action) = match (field, item.object()) {
            (Some(name), Some(Value::Hash(hash))) => match hash.get(&name) {
                Some(field) if field.value.is_compressed() && is_big_collection(item) => {
                    (field.value.len(), Action::ExpandField(name))
                }
                _ => return true,
            },
            (None, _) if !is_big_collection(item) && !self.compression.has_depth(item) => {
                if StoredStr::of(item).is_ok_and(|string| string.as_plain().is_some()) {
                    return true;
                }
                (value::allocated_if_plain(item, usize::MAX), Action::Expand)
            }
            _ => return true,
        };
        if self.admits_hot(size) {
            self.compression.stats.made_plain += 1;
            self.add_task(database, position, action);
        }
        true
    }

    /// Reads never cause a write to be refused, nor the first eviction.
    fn admits_hot(&mut self, size: usize) -> bool {
        let limit = self.compression.limit;
        let used = self.counted_memory() + size;
        if limit == 0 || used <= limit - self.hot_share() {
            return true;
        }
        let last_eviction = self.compression.pressure.last_eviction;
        let is_evicting = last_eviction.is_some_and(|last| self.recency.millis() - last < EVICTING_MILLIS);
        if size > self.hot_share() / 2 || (used > limit && !is_evicting) {
            return false;
        }
        let is_exchange = self.compression.queues.hot_bytes + size > self.hot_share();
        let reads = &mut self.compression.reads;
        if is_exchange && reads.count.abs_diff(reads.last_exchange) < READS_PER_EXCHANGE {
            return false;
        }
        reads.last_exchange = reads.count;
        true
    }
}
