//! The work that no write is waiting for: cold values under `always`, the inner nodes of lists, renewing what has a
//! retiring dictionary, and making hot values plain.

use super::COLD_MILLIS;
use super::queue::{Called, Queue};
use super::sweep::Walk;
use super::task::Action;
use crate::config::ValueCompression;
use crate::keyspace::Keyspace;
use crate::table::Payload;
use crate::value::compression::Goal;

/// How long a list waits, so that one visit serves many pushes.
const LIST_MILLIS: u64 = 100;
/// The rest between two sweeps, for each million keys that they walk over, and at least.
const REST_MILLIS: u64 = 2500;

impl Keyspace {
    #[inline]
    pub fn has_compression_work(&self) -> bool {
        self.compression.has_background_work || self.compression.reads.has_hot_values()
    }

    /// Comes `hz` times a second.
    pub fn compression_tick(&mut self) {
        self.compression.reads.tidy(&self.compression.compressor);
        self.compression.compressor.drop_unused_dictionaries();
        if self.compression.is_tracking {
            self.compression.key_count = self.key_count();
            self.compression.trainer.tick(&self.compression.compressor);
            self.compression.has_background_work = true;
        }
    }

    /// Does a little work. False if no more is left for now.
    pub fn compression_step(&mut self) -> bool {
        if !self.has_compression_work() {
            return false;
        }
        self.compression.has_background_work = self.measured(|this| {
            this.tend_dictionaries();
            this.run_task()
                || this.make_one_plain()
                || this.call_by_age()
                || this.sweep_in_background()
                || this.renew()
        });
        self.compression.has_background_work
    }

    fn call_by_age(&mut self) -> bool {
        let now = self.recency.millis();
        let is_always = self.compression.mode == ValueCompression::Always;
        let is_due = |&queue: &Queue| {
            self.compression.queues.front(queue).is_some_and(|ticket| match queue {
                Queue::Lists => ticket.age(now) >= LIST_MILLIS,
                _ => is_always && ticket.age(now) >= COLD_MILLIS,
            })
        };
        let Some(queue) = [Queue::Lists, Queue::Written, Queue::Later, Queue::Hot].into_iter().find(is_due)
        else {
            return false;
        };
        if self.prepare_dictionary() {
            return !self.compression.trainer.is_training();
        }
        match self.dequeue(queue) {
            Some(called) if self.is_due(called) => self.plan_compressing(called),
            Some(Called { database, position, hash }) => {
                self.enqueue(
                    if queue == Queue::Hot { queue } else { Queue::Later },
                    database,
                    position,
                    hash,
                );
            }
            None => {}
        }
        true
    }

    /// Whether the background should compress it now.
    fn is_due(&self, called: Called) -> bool {
        let item = self.databases[called.database].dict.at(called.position);
        let is_cold =
            || self.recency.idle_millis(item.access()) >= COLD_MILLIS || super::is_big_collection(item);
        self.compression.has_depth(item) || self.compression.mode == ValueCompression::Always && is_cold()
    }

    fn sweep_in_background(&mut self) -> bool {
        let now = self.recency.millis();
        let this = &mut self.compression;
        let is_wanted = this.mode == ValueCompression::Always || this.compressor.list_depth > 0;
        if !this.in_background.is_walking() {
            if !is_wanted || this.in_background.backlog == 0 || now < this.rests_until {
                return false;
            }
            this.in_background.begin_walk();
        }
        if this.key_count > 0 && self.prepare_dictionary() {
            return !self.compression.trainer.is_training();
        }
        let Some(found) = self.sweep_for_candidates(|this| &mut this.in_background) else {
            self.rest();
            return true;
        };
        for called in found {
            if self.is_due(called) {
                self.plan_compressing(called);
            } else {
                self.compression.note_untracked(self.databases[called.database].dict.at(called.position));
            }
        }
        true
    }

    fn rest(&mut self) {
        let millions = self.compression.key_count as u64 / 1_000_000;
        self.compression.rests_until = self.recency.millis() + REST_MILLIS * millions.max(1);
    }

    /// Goes on with the walk that frees the retiring dictionary.
    fn renew(&mut self) -> bool {
        let this = &mut self.compression;
        if !this.compressor.has_retiring_dictionary() {
            this.renewal = None;
            return false;
        }
        if this.renewal.is_none() && self.recency.millis() < this.rests_until {
            return false;
        }
        let found = this.renewal.get_or_insert_with(Walk::default).step(&self.databases, |item| {
            match item.payload() {
                Payload::Inline(_) => false,
                Payload::Compressed(compressed) => this.compressor.is_retiring(compressed),
                Payload::Object(_) => true,
            }
        });
        let Some(found) = found else {
            this.renewal = None;
            self.rest();
            return true;
        };
        for Called { database, position, .. } in found {
            self.add_task(database, position, Action::Compress(Goal::Renewal));
        }
        true
    }
}
