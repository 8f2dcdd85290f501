//! Keeps the data within `maxmemory`.

use super::footprint::Budget;
use crate::clock::SLICE;
use crate::config::Sizing;
use crate::context::Context;
use crate::keyspace::DeadKeys;
use crate::memory::{self, process};

/// Writes keep this much free under the limit, a few keys at a time, so that a new segment of the table
/// does not cost a burst of evictions.
const HEADROOM: usize = 24 << 10;
const EVICTIONS_INTO_HEADROOM: usize = 4;
const EVICTIONS_PER_CLOCK_READING: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Over a limit that has been lowered, but no further than before: eviction goes on in the background.
    Evicting,
    /// Writes have outrun eviction or the defragmenter, and must wait for it.
    Behind,
    /// Over the limit, with nothing left to evict.
    Full,
}

pub struct MemoryLimit {
    /// What the server had allocated before it held any data or client.
    pub startup: usize,
    startup_resident: usize,
    pub(super) budget: Budget,
    pub(super) large_freed_at_check: usize,
    /// Writes go ahead while usage is under this. It sinks towards the limit and never rises by itself.
    ceiling: usize,
    /// The last slice left work to do.
    pub is_evicting: bool,
    pub peak: usize,
}

impl MemoryLimit {
    pub fn new(startup_resident: usize) -> Self {
        Self {
            startup: process::allocated(),
            startup_resident,
            budget: Budget::default(),
            large_freed_at_check: 0,
            ceiling: usize::MAX,
            is_evicting: false,
            peak: 0,
        }
    }

    /// The part of `maxmemory` that data may fill.
    pub fn data_limit(&self) -> usize {
        self.budget.data
    }
}

impl Context {
    /// Every allocated byte.
    pub fn used_memory(&self) -> usize {
        memory::allocated() + memory::usage().orphaned + process::allocated()
    }

    /// The bytes that `maxmemory` limits: data and fixed overhead, but no buffers and nothing that is being freed.
    #[inline]
    pub fn counted_memory(&self) -> usize {
        memory::allocated().saturating_sub(self.db.lazy_free.pending_bytes()) + self.memory.startup
    }

    #[inline]
    pub fn is_over_memory_limit(&self) -> bool {
        self.settings.maxmemory.bytes != 0 && self.counted_memory() > self.memory.budget.data
    }

    pub fn note_memory_peak(&mut self) {
        self.memory.peak = self.memory.peak.max(self.used_memory());
    }

    pub(in crate::context) fn memory_limit_changed(&mut self) {
        if let (bytes @ 1.., Sizing::Automatic | Sizing::Percent(_)) =
            (self.settings.maxmemory.bytes, self.settings.maxmemory.sizing)
        {
            let policy = self.settings.maxmemory_policy;
            tracing::info!("maxmemory is {bytes} bytes, to fit the memory available; the policy is {policy}");
        }
        self.memory.budget = Budget::new(self.settings.maxmemory.bytes, self.memory.startup_resident);
        self.memory.ceiling = usize::MAX;
        self.memory.is_evicting = self.is_over_memory_limit();
    }

    #[inline]
    fn soft_limit(&self) -> usize {
        self.memory.budget.data - HEADROOM.min(self.memory.budget.data / 32)
    }

    /// Whether `make_room_for_write` would have nothing to do.
    #[inline]
    pub(in crate::context) fn has_room_at_hand(&self) -> bool {
        self.counted_memory() <= self.soft_limit() && self.is_footprint_small()
    }

    /// Comes before a write, where there is a limit.
    #[inline]
    pub(in crate::context) fn make_room_for_write(&mut self) -> Room {
        let soft_limit = self.soft_limit();
        if self.counted_memory() > soft_limit && self.may_evict() && self.db.lazy_free.pending_objects() == 0
        {
            for _ in 0..EVICTIONS_INTO_HEADROOM {
                _ = self.counted_memory() > soft_limit && self.evict_once();
            }
            self.settle();
        }
        match self.make_room() {
            Room::Enough if !self.contain_footprint() => Room::Behind,
            room => room,
        }
    }

    /// Evicts for at most one slice, if the data is over the limit.
    #[inline]
    pub fn make_room(&mut self) -> Room {
        if self.is_over_memory_limit() { self.evict_slice() } else { self.eviction_done(Room::Enough) }
    }

    #[inline]
    fn eviction_done(&mut self, room: Room) -> Room {
        (self.memory.is_evicting, self.memory.ceiling) = (false, self.memory.budget.data);
        room
    }

    /// While writes are paused the data must not change, and no write will ask for room before the end.
    #[inline]
    fn may_evict(&self) -> bool {
        let is_own_choice = || {
            self.replication.is_replica() && !self.settings.replica_ignore_maxmemory && self.may_change_data()
        };
        (self.db.dead_keys == DeadKeys::Delete || is_own_choice()) && self.depth == 0
    }

    /// What another thread has freed must come back before any key pays for it.
    fn evict_once(&mut self) -> bool {
        memory::collect_remote_frees() || self.db.evict()
    }

    fn evict_slice(&mut self) -> Room {
        if !self.may_evict() {
            return self.eviction_done(Room::Enough);
        }
        let started = self.instant;
        let (deadline, mut room) = (started + SLICE, Room::Enough);
        for step in 1.. {
            if !self.is_over_memory_limit() {
                break;
            }
            if step % EVICTIONS_PER_CLOCK_READING == 0 && self.read_clock() >= deadline {
                let used = self.counted_memory();
                room = if used <= self.memory.ceiling { Room::Evicting } else { Room::Behind };
                self.memory.ceiling = self.memory.ceiling.min(used);
                break;
            }
            if !self.evict_once() {
                room = Room::Full;
                break;
            }
        }
        self.settle();
        if self.settings.latency_monitor_threshold != 0 {
            let elapsed = self.read_clock() - started;
            self.note_latency("eviction-cycle", elapsed);
        }
        self.memory.is_evicting = matches!(room, Room::Evicting | Room::Behind);
        if self.memory.is_evicting { room } else { self.eviction_done(room) }
    }
}
