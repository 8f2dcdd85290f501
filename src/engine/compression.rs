//! Gives compression its time: in the background, and where memory is short but no key may be evicted.
//!
//! A client's write pays for compressing as it does for eviction, of which that is the first step.

use super::Engine;
use super::jobs::{BASIC, Job};
use crate::acl::User;
use crate::clock::Nanos;

/// The background rests for this many times as long as it has worked.
const REST_FACTOR: Nanos = 2;

pub(super) const COMPRESSION: Job = Job {
    due: |engine| {
        if engine.cx.db.has_compression_work() { engine.jobs.compression_resumes } else { Nanos::MAX }
    },
    step: |engine| {
        engine.cx.db.has_compression_work()
            && engine.cx.instant() >= engine.jobs.compression_resumes
            && !engine.cx.is_in_command()
            && engine.cx.db.compression_step()
    },
    finish: |engine, spent| {
        if spent > 0 {
            engine.jobs.compression_resumes = engine.cx.instant() + spent * REST_FACTOR;
        }
    },
    ..BASIC
};

const MAKING_ROOM: Job = Job {
    step: |engine| {
        engine.jobs.is_compression_behind = engine.cx.db.compress_for_room();
        engine.jobs.is_compression_behind
    },
    ..BASIC
};

impl Engine {
    /// Whether the current client may learn how well values compress. That tells of what the dictionary holds, which
    /// is pieces of any key's value.
    pub fn shows_compressed_sizes(&self) -> bool {
        self.acl.user_of(self.client().id).is_none_or(User::may_read_every_key)
    }

    /// Comes before a write from the primary. False if that has to wait for more compressing or compacting.
    #[inline]
    pub(super) fn make_room_on_replica(&mut self) -> bool {
        !(self.cx.db.compression.makes_room() && self.cx.db.lacks_headroom()) || self.compress_on_replica()
    }

    #[inline(never)]
    fn compress_on_replica(&mut self) -> bool {
        if !self.cx.db.compress_for_room() {
            return true;
        }
        self.run_slice(&MAKING_ROOM);
        !(self.jobs.is_compression_behind && self.cx.db.is_over_memory_limit()) && self.keep_footprint()
    }

    /// Compresses a little of the collection that a load is in the middle of, if memory is short. False if it did not.
    pub(super) fn compress_unfinished_value(&mut self) -> bool {
        let Self { cx, persistence, .. } = self;
        cx.db.compression.makes_room()
            && cx.db.is_over_memory_limit()
            && cx.db.compress_unfinished(|compressor| persistence.compress_unfinished(compressor))
    }
}
