//! Makes room for writes under `maxmemory`.

use super::checks::Checks;
use super::{Engine, jobs};
use crate::keyspace::{Compaction, DeadKeys, Room};

impl Engine {
    /// Comes before a write, where there is a limit.
    #[inline]
    pub(super) fn make_room_for_write(&mut self) -> Room {
        if self.cx.db.lacks_headroom() && self.may_evict() {
            self.cx.db.evict_for_headroom();
            self.after_command();
        }
        let room = self.make_room();
        if room == Room::Enough
            && let Some(compaction) = self.cx.db.limit.contain_footprint()
            && !self.compact_for_write(&compaction)
        {
            return Room::Behind;
        }
        room
    }

    /// Evicts for at most one slice, if the data is over the limit.
    #[inline]
    pub(super) fn make_room(&mut self) -> Room {
        if self.cx.db.is_over_memory_limit() {
            self.run_slice(&jobs::EVICTION);
        } else {
            self.cx.db.limit.stop_evicting(Room::Enough);
        }
        self.cx.db.limit.room()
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
