//! Making room by compressing, before any key is evicted or any write refused.

use super::queue::{Called, Queue, Ticket};
use super::task::Action;
use super::{COLD_MILLIS, Compression, is_big_collection};
use crate::keyspace::Keyspace;
use crate::table::Notes;
use crate::value::Item;
use crate::value::compression::Goal;

/// A written value stays plain until the data has grown by this fraction of the limit.
const WRITTEN_SHARE: usize = 64;
/// Hot values may take this fraction of the limit.
const HOT_SHARE: usize = 16;
/// A sweep is worth making for a backlog of this fraction of the keys.
const BACKLOG_SHARE: usize = 64;
/// This many walks take only the colder half of what is left, before one takes the rest.
const CHOOSY_WALKS: u8 = 3;
/// A value counts as being edited until this long after the last time. Some policies keep time only to a second.
const EDITING_MILLIS: u64 = 2100;
/// After this many steps that have saved nothing, a key is evicted for each further few.
const MOST_WASTED_STEPS: usize = 512;
const WASTED_STEPS_PER_EVICTION: usize = 2;

#[derive(Default)]
pub(super) struct Pressure {
    /// All that the data had grown by when it was `last_size`, counting what was compressed or evicted for that.
    growth: u64,
    last_size: usize,
    wasted_steps: usize,
    /// How many more walks are to be choosy, and the mean idle time of the values that they have seen lately.
    choosy_walks: u8,
    is_choosy: bool,
    usual_idle: u64,
    /// Monotonic milliseconds.
    pub last_eviction: Option<u64>,
    /// `growth` when the last walk began.
    swept_at: u64,
}

impl Keyspace {
    /// A clock that runs with the bytes that are added.
    pub(super) fn growth(&self) -> u64 {
        let pressure = &self.compression.pressure;
        pressure.growth + self.counted_memory().saturating_sub(pressure.last_size) as u64
    }

    pub(super) fn hot_share(&self) -> usize {
        if self.compression.limit == 0 { usize::MAX } else { self.compression.limit / HOT_SHARE }
    }

    /// Takes a step towards freeing memory: by compressing, or else with `evict`, or else by compressing even what is
    /// hot. False if none of them can.
    #[inline]
    pub(in crate::keyspace) fn compress_or(&mut self, evict: impl FnOnce(&mut Self) -> bool) -> bool {
        if !self.compression.makes_room() {
            return evict(self);
        }
        if !self.compression.is_tracking_all {
            self.compression.is_tracking_all = true;
            self.compression.key_count = self.key_count();
            self.compression.start_over();
        }
        self.compression.pressure.growth = self.growth();
        self.compression.pressure.last_size = self.counted_memory();
        let mut has_acted = self.compress_cold();
        if !has_acted && evict(self) {
            self.compression.pressure.last_eviction = Some(self.recency.millis());
            has_acted = true;
        }
        has_acted = has_acted || self.measured(Self::compress_anything);
        self.compression.pressure.last_size = self.counted_memory();
        has_acted
    }

    fn compress_cold(&mut self) -> bool {
        let pressure = &mut self.compression.pressure;
        if pressure.wasted_steps > MOST_WASTED_STEPS {
            pressure.wasted_steps -= WASTED_STEPS_PER_EVICTION;
            return false;
        }
        let queue = self.ripe_queue();
        let has_sweep = self.compression.has_sweep(self.compression.key_count / BACKLOG_SHARE);
        if queue.is_none()
            && !has_sweep
            && self.compression.tasks.is_empty()
            && !self.compression.trainer.is_preparing()
        {
            return false;
        }
        let useful_steps = self.compression.compressor.useful_steps;
        self.measured(|this| {
            if this.run_task() || this.prepare_dictionary() {
                return;
            }
            // While sweeps choose the coldest values, those just written are the last that should go.
            match queue.filter(|_| !(has_sweep && this.compression.pressure.is_choosy)) {
                Some(queue) => this.call_under_pressure(queue),
                None => this.sweep_for_room(),
            }
            this.run_task();
            this.tend_dictionaries();
        });
        let is_waiting = self.compression.trainer.is_preparing() && self.compression.trainer.is_training();
        let is_wasted = self.compression.compressor.useful_steps == useful_steps && !is_waiting;
        let pressure = &mut self.compression.pressure;
        pressure.wasted_steps = if is_wasted { pressure.wasted_steps + 1 } else { 0 };
        true
    }

    /// The queue whose first key should be looked at now.
    fn ripe_queue(&self) -> Option<Queue> {
        let queues = &self.compression.queues;
        let now = self.recency.millis();
        let growth = self.compression.pressure.growth;
        let share = (self.compression.limit / WRITTEN_SHARE) as u64;
        [Queue::Lists, Queue::Written, Queue::Later, Queue::Hot].into_iter().find(|&queue| {
            queues.front(queue).is_some_and(|ticket| match queue {
                Queue::Hot if queues.hot_bytes > self.hot_share() => true,
                Queue::Hot => ticket.age(now) >= COLD_MILLIS || queues.is_nearly_full(queue),
                Queue::Written if queues.is_nearly_full(queue) => true,
                _ => growth.saturating_sub(ticket.bytes) >= share || ticket.age(now) >= COLD_MILLIS,
            })
        })
    }

    fn is_being_edited(&self, item: Item) -> bool {
        item.was_edited() && self.recency.idle_millis(item.access()) < EDITING_MILLIS
    }

    fn call_under_pressure(&mut self, queue: Queue) {
        if let Some(called) = self.dequeue(queue) {
            self.compress_unless_hot(called);
        }
    }

    fn compress_unless_hot(&mut self, called @ Called { database, position, hash }: Called) {
        let item = self.databases[database].dict.at(position);
        let is_used =
            item.notes().contains(Notes::USED) && self.recency.idle_millis(item.access()) < COLD_MILLIS;
        if self.is_being_edited(item) {
            self.enqueue(Queue::Later, database, position, hash);
        } else if is_used && !is_big_collection(item) && !self.compression.has_depth(item) {
            self.enqueue(Queue::Hot, database, position, hash);
        } else {
            self.plan_compressing(called);
        }
    }

    fn sweep_for_room(&mut self) {
        let this = &mut self.compression;
        if !this.for_room.is_walking() {
            let pressure = &mut this.pressure;
            if !pressure.is_choosy && this.for_room.backlog > this.key_count / 4 {
                pressure.choosy_walks = CHOOSY_WALKS;
            }
            pressure.is_choosy = pressure.choosy_walks > 0;
            pressure.choosy_walks = pressure.choosy_walks.saturating_sub(1);
            pressure.swept_at = pressure.growth;
            this.for_room.begin_walk();
        }
        let Some(found) = self.sweep_for_candidates(|this| &mut this.for_room) else {
            self.compression.pressure.is_choosy &= self.compression.for_room.backlog > 0;
            return;
        };
        for called in found {
            let item = self.databases[called.database].dict.at(called.position);
            let pressure = &mut self.compression.pressure;
            if pressure.is_choosy {
                let idle = self.recency.idle_millis(item.access());
                pressure.usual_idle = (pressure.usual_idle * 15 + idle) / 16;
                item.set_notes(Notes::USED, false);
                if idle < pressure.usual_idle {
                    // However few they are, the last walk has to come back for them.
                    self.compression.for_room.backlog = self.compression.key_count.max(1);
                    self.compression.compressor.useful_steps += 1;
                    continue;
                }
            }
            self.compress_unless_hot(called);
        }
    }

    /// The last resort. It spares only the values that are being edited, since the next edit would undo it.
    fn compress_anything(&mut self) -> bool {
        if self.run_task() || self.prepare_dictionary() {
            return true;
        }
        let this = &self.compression;
        if this.has_sweep(0) {
            self.sweep_for_room();
            return true;
        }
        let growth = this.pressure.growth;
        let now = self.recency.millis();
        // What is put back in a queue is not called again before more has been written, or time has passed.
        let has_waited = |ticket: &Ticket| ticket.bytes < growth || ticket.age(now) >= EDITING_MILLIS;
        let candidates = [Queue::Lists, Queue::Written, Queue::Hot, Queue::Later];
        let is_due = |&queue: &Queue| {
            let is_requeued = matches!(queue, Queue::Later | Queue::Lists);
            this.queues.front(queue).is_some_and(|ticket| !is_requeued || has_waited(ticket))
        };
        let Some(queue) = candidates.into_iter().find(is_due) else { return self.await_dictionary() };
        if let Some(Called { database, position, hash }) = self.dequeue(queue) {
            if self.is_being_edited(self.databases[database].dict.at(position)) {
                self.enqueue(Queue::Later, database, position, hash);
            } else {
                self.add_task(database, position, Action::Compress(Goal::All));
            }
        }
        true
    }
}

impl Compression {
    /// Whether a walk for room is under way, or is due for a backlog of more than `least`.
    fn has_sweep(&self, least: usize) -> bool {
        let Self { for_room, pressure, .. } = self;
        // Values that fit in no queue and cannot be compressed yet must not cause one walk after another.
        let has_grown = pressure.growth - pressure.swept_at >= (self.limit / WRITTEN_SHARE / 4) as u64;
        for_room.is_walking()
            || for_room.has_doubts()
            || (for_room.backlog > least && (has_grown || pressure.is_choosy))
    }
}
