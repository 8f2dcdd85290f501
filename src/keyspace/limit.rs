//! Keeps the data within `maxmemory`.

use super::Keyspace;
use super::footprint::Budget;
use super::lifecycle::Removal;
use crate::config::{Settings, Sizing};
use crate::memory::{self, process};

/// Writes keep this much free under the limit, a few keys at a time, so that a new segment of the table
/// does not cost a burst of evictions.
const HEADROOM: usize = 24 << 10;
const EVICTIONS_INTO_HEADROOM: usize = 4;
const EVICTIONS_PER_STEP: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Over the limit, because that has been lowered or a big write has left a debt, but no further than before.
    /// Eviction goes on in the background.
    Evicting,
    /// Writes have outrun eviction or the defragmenter, and must wait for it.
    Behind,
    /// Over the limit, with nothing left to evict.
    Full,
}

pub struct MemoryLimit {
    /// Zero for no limit.
    maxmemory: usize,
    /// What the server had allocated before it held any data or client.
    pub startup: usize,
    startup_resident: usize,
    pub(super) budget: Budget,
    pub(super) large_freed_at_check: usize,
    /// Writes go ahead while usage is under this. It sinks towards the limit and never rises by itself.
    ceiling: usize,
    /// A big write has raised the ceiling, and is paid for once usage is back down to this.
    debt_ends_at: Option<usize>,
    /// How the last eviction ended.
    room: Room,
    pub peak: usize,
}

impl MemoryLimit {
    pub fn new(startup_resident: usize) -> Self {
        Self {
            maxmemory: 0,
            startup: process::allocated(),
            startup_resident,
            budget: Budget::default(),
            large_freed_at_check: 0,
            ceiling: usize::MAX,
            debt_ends_at: None,
            room: Room::Enough,
            peak: 0,
        }
    }

    /// The part of `maxmemory` that data may fill.
    pub fn data_limit(&self) -> usize {
        self.budget.data
    }

    /// The bytes that keys could fill under another `maxmemory`.
    pub(super) fn room_under(&self, maxmemory: usize) -> usize {
        Budget::new(maxmemory, self.startup_resident).data.saturating_sub(self.startup)
    }

    #[inline]
    pub fn room(&self) -> Room {
        self.room
    }

    /// Whether the last slice of eviction left work to do.
    #[inline]
    pub fn is_evicting(&self) -> bool {
        matches!(self.room, Room::Evicting | Room::Behind)
    }

    /// Records that there is no more eviction to do, or that none may be done.
    #[inline]
    pub fn stop_evicting(&mut self, room: Room) {
        self.room = room;
        self.ceiling = self.budget.data;
        self.debt_ends_at = None;
    }

    /// Whether eviction has yet to make up for a big write.
    #[inline]
    pub fn has_debt(&self) -> bool {
        self.debt_ends_at.is_some()
    }

    /// The most that one value can take: all that is left when every other key has been evicted.
    pub fn largest_value(&self) -> usize {
        if self.maxmemory == 0 { usize::MAX } else { self.soft_limit().saturating_sub(self.startup) }
    }

    pub fn note_peak(&mut self) {
        self.peak = self.peak.max(memory::used());
    }

    #[inline]
    fn soft_limit(&self) -> usize {
        self.budget.data - HEADROOM.min(self.budget.data / 32)
    }
}

impl Keyspace {
    /// The bytes that `maxmemory` limits: data and fixed overhead, but no buffers and nothing that is being freed.
    #[inline]
    pub fn counted_memory(&self) -> usize {
        memory::allocated().saturating_sub(self.lazy_free.pending_bytes()) + self.limit.startup
    }

    #[inline]
    pub fn is_over_memory_limit(&self) -> bool {
        self.limit.maxmemory != 0 && self.counted_memory() > self.limit.budget.data
    }

    pub(super) fn configure_limit(&mut self, settings: &Settings) {
        let bytes = settings.maxmemory.bytes;
        if bytes == self.limit.maxmemory {
            return;
        }
        if bytes != 0 && matches!(settings.maxmemory.sizing, Sizing::Automatic | Sizing::Percent(_)) {
            let policy = settings.maxmemory_policy;
            tracing::info!("maxmemory is {bytes} bytes, to fit the memory available; the policy is {policy}");
        }
        self.limit.maxmemory = bytes;
        self.limit.budget = Budget::new(bytes, self.limit.startup_resident);
        self.limit.ceiling = usize::MAX;
        self.limit.debt_ends_at = None;
        self.limit.room = if self.is_over_memory_limit() { Room::Evicting } else { Room::Enough };
    }

    /// Whether a write can go ahead with no eviction and no compaction.
    #[inline]
    pub fn has_room_at_hand(&self) -> bool {
        self.counted_memory() <= self.limit.soft_limit() && self.limit.is_footprint_small()
    }

    /// Whether the data has grown into the headroom, and nothing that is being freed will make up for that.
    #[inline]
    pub fn lacks_headroom(&self) -> bool {
        self.counted_memory() > self.limit.soft_limit() && self.lazy_free.pending_objects() == 0
    }

    pub fn evict_for_headroom(&mut self) {
        for _ in 0..EVICTIONS_INTO_HEADROOM {
            if self.counted_memory() <= self.limit.soft_limit() {
                break;
            }
            self.free_some_memory();
        }
    }

    /// Evicts a few keys if the data is over the limit, and records in `limit` how that went. True if it is to go on.
    pub fn eviction_step(&mut self) -> bool {
        for _ in 0..EVICTIONS_PER_STEP {
            if !self.is_over_memory_limit() {
                self.limit.stop_evicting(Room::Enough);
                return false;
            }
            if !self.free_some_memory() {
                self.limit.stop_evicting(Room::Full);
                return false;
            }
        }
        let used = self.counted_memory();
        self.limit.room = if used <= self.limit.ceiling { Room::Evicting } else { Room::Behind };
        self.limit.ceiling = self.limit.ceiling.min(used).max(self.limit.budget.data);
        self.limit.debt_ends_at.take_if(|end| used <= *end);
        true
    }

    /// Whether usage has grown since the last eviction, or there has been none under this limit.
    pub fn has_outrun_eviction(&self) -> bool {
        self.counted_memory() > self.limit.ceiling || self.limit.ceiling == usize::MAX
    }

    /// Lets other writes go ahead while eviction makes up for the last one. There is one such debt at a time,
    /// which bounds the excess.
    pub fn run_into_debt(&mut self) {
        if !self.limit.has_debt() {
            self.limit.debt_ends_at = Some(self.limit.ceiling);
            self.limit.ceiling = self.counted_memory();
            self.limit.room = Room::Evicting;
        }
    }

    /// Takes a step towards freeing memory where no key may be evicted. False if there is no need, or no way.
    pub fn compress_for_room(&mut self) -> bool {
        self.compression.makes_room()
            && self.counted_memory() > self.limit.soft_limit()
            && (memory::collect_remote_frees() || self.compress_or(|_| false))
    }

    /// Evicts a few keys that no client or replica has seen, and passes on their names. False if there are none.
    pub fn evict_unseen(&mut self, evicted: impl FnMut(&[u8])) -> bool {
        self.unannounced(evicted, |this| {
            (0..EVICTIONS_PER_STEP)
                .take_while(|_| this.is_over_memory_limit() && this.free_some_memory())
                .count()
                > 0
        })
    }

    /// Evicts a key of a database that is being loaded, if it is there.
    pub fn evict_unseen_key(&mut self, database: usize, key: &[u8]) {
        if let Some(position) = self.databases[database].dict.find(key) {
            self.unannounced(
                |_| {},
                |this| this.in_database(database, |this| this.delete(position, Removal::Evicted)),
            );
        }
    }

    /// Runs `action` without events or effects, and tells only `deleted` of the keys that it deletes.
    fn unannounced<R>(&mut self, mut deleted: impl FnMut(&[u8]), action: impl FnOnce(&mut Self) -> R) -> R {
        let journal = std::mem::take(&mut self.journal);
        self.journal.wants_changes = true;
        let result = action(self);
        for (_, _, key) in std::mem::replace(&mut self.journal, journal).take().iter() {
            deleted(key);
        }
        result
    }

    /// What another thread has freed must come back before any key pays for it.
    fn free_some_memory(&mut self) -> bool {
        memory::collect_remote_frees() || self.evict()
    }
}
