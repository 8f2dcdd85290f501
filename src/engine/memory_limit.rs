//! Makes room for writes under `maxmemory`.
//!
//! A write evicts about as much as it adds. If that takes more than a slice, the rest becomes a debt: the eviction job
//! works it off, and only the client that ran it up, and other big writes, wait for that.

use super::checks::Checks;
use super::{Engine, jobs};
use crate::clients::ClientFlags;
use crate::keyspace::{Compaction, DeadKeys, Room};

/// A longer request may never fit, and may take more than a slice to make room for.
pub(super) const BIG_WRITE: usize = 64 << 10;

/// Evicts for what has been added since the last eviction, and leaves any older excess to the job.
const CATCHING_UP: jobs::Job = jobs::Job {
    step: |engine| engine.eviction_step() && engine.cx.db.limit.room() == Room::Behind,
    ..jobs::EVICTION
};

impl Engine {
    /// Comes before a write, where there is a limit.
    #[inline]
    pub(super) fn make_room_for_write(&mut self, is_big: bool) -> Room {
        if self.cx.db.lacks_headroom() && self.may_evict() {
            self.cx.db.evict_for_headroom();
            self.after_command();
        }
        if self.cx.db.is_over_memory_limit() {
            let room = self.evict_for_write(is_big);
            if room != Room::Enough {
                return room;
            }
        } else {
            self.cx.db.limit.stop_evicting(Room::Enough);
        }
        if self.keep_footprint() { Room::Enough } else { Room::Behind }
    }

    #[inline(never)]
    fn evict_for_write(&mut self, is_big: bool) -> Room {
        let is_big = is_big || self.client().transaction.as_ref().is_some_and(|open| open.bytes > BIG_WRITE);
        if self.cx.db.limit.has_debt() && (is_big || self.client().is(ClientFlags::OWES_EVICTION)) {
            self.run_slice(&jobs::EVICTION);
            if self.cx.db.limit.has_debt() {
                return Room::Behind;
            }
        } else {
            self.run_slice(&CATCHING_UP);
        }
        self.client_mut().flags -= ClientFlags::OWES_EVICTION;
        self.cx.db.limit.room()
    }

    /// Follows a batch that leaves the data over the limit: evicts for what its last write added.
    #[inline(never)]
    pub(super) fn evict_after_batch(&mut self) {
        if !self.cx.db.has_outrun_eviction() {
            return;
        }
        self.run_slice(if self.cx.db.limit.has_debt() { &CATCHING_UP } else { &jobs::EVICTION });
        if self.cx.db.limit.room() == Room::Behind {
            self.cx.db.run_into_debt();
            self.client_mut().flags |= ClientFlags::OWES_EVICTION;
        }
    }

    /// Keeps resident memory near the limit. False if whoever is about to add data has to wait for that.
    #[inline]
    pub(super) fn keep_footprint(&mut self) -> bool {
        self.cx.db.limit.contain_footprint().is_none_or(|compaction| self.compact_for_write(&compaction))
    }

    /// While writes are paused the data must not change, and no write will ask for room before the end.
    #[inline]
    fn may_evict(&self) -> bool {
        let is_own_choice = || {
            self.checks.contains(Checks::REPLICA)
                && !self.cx.settings.replica_ignore_maxmemory
                && self.checks.let_data_change()
        };
        (self.cx.db.dead_keys == DeadKeys::Delete || is_own_choice()) && !self.cx.is_in_command()
    }

    pub(super) fn eviction_step(&mut self) -> bool {
        if !self.cx.db.is_over_memory_limit() || !self.may_evict() {
            self.cx.db.limit.stop_evicting(Room::Enough);
            return false;
        }
        self.cx.db.eviction_step();
        self.cx.db.limit.room() != Room::Full
    }

    /// Has a write pay for its share of the defragmenter's pass. False if it has to wait for more than that.
    fn compact_for_write(&mut self, compaction: &Compaction) -> bool {
        let is_running = self.defragmenter.running_since().is_some()
            || (self.cx.settings.activedefrag
                && self.defragmenter.start_pass(compaction.least_gain, self.cx.instant()));
        if is_running && self.defragmenter.progress(&self.cx.db) < compaction.due_progress {
            self.defragment_slice();
        }
        !is_running || compaction.due_progress < 1.0
    }

    /// Goes on with the defragmenter's pass for a slice, whatever is left of its share of the tick.
    pub fn defragment_slice(&mut self) {
        self.cx.read_clock();
        self.run_slice(&jobs::Job { step: Self::defragment_step, ..jobs::DEFRAGMENTING });
    }

    pub(super) fn defragment_step(&mut self) -> bool {
        let now = self.cx.instant();
        self.defragmenter.step(&mut self.cx.db, now)
    }
}
