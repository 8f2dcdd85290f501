//! Changing the form of one key's value, in steps. The key may change or go between them.

use super::queue::{Called, Queue};
use super::sweep::Walk;
use super::{COLD_MILLIS, is_big_collection, is_candidate};
use crate::keyspace::Keyspace;
use crate::table::{EntryPosition, Notes};
use crate::value::compression::{Compressor, Goal, expand_inline};
use crate::value::{Object, Value};

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Action {
    Compress(Goal),
    Expand,
    ExpandField(Box<[u8]>),
}

pub(super) struct Task {
    database: usize,
    key: Box<[u8]>,
    action: Action,
    cursor: u64,
    /// It has left something for a later visit.
    has_skipped: bool,
}

impl Keyspace {
    pub(super) fn add_task(&mut self, database: usize, position: EntryPosition, action: Action) {
        let item = self.databases[database].dict.at(position);
        if matches!(action, Action::Compress(Goal::All | Goal::Unused | Goal::Forced)) {
            // A write clears it, and so shows at the end that the steps may have passed something by.
            item.set_notes(Notes::SETTLED, true);
        }
        let key = item.key().into();
        self.compression.tasks.push(Task { database, key, action, cursor: 0, has_skipped: false });
    }

    /// Has a value compressed, except for the members in use if it is a big collection.
    pub(super) fn plan_compressing(&mut self, Called { database, position, .. }: Called) {
        let item = self.databases[database].dict.at(position);
        let has_members_in_use = is_big_collection(item)
            && self.recency.idle_millis(item.access()) < COLD_MILLIS
            && !self.compression.has_depth(item);
        self.add_task(
            database,
            position,
            Action::Compress(if has_members_in_use { Goal::Unused } else { Goal::All }),
        );
    }

    /// Takes a step on the last task. False if there is none.
    pub(super) fn run_task(&mut self) -> bool {
        let Some(mut task) = self.compression.tasks.pop() else { return false };
        let dict = &self.databases[task.database].dict;
        let hash = dict.hash(&task.key);
        let Some((position, _)) = dict.find_hashed(hash, &task.key) else { return true };
        task.cursor = self.work_on(&mut task, position);
        if task.cursor == 0 {
            self.finish(&task, Called { database: task.database, position, hash });
        } else {
            self.compression.tasks.push(task);
        }
        true
    }

    /// Returns the next cursor.
    fn work_on(&mut self, task: &mut Task, position: EntryPosition) -> u64 {
        let is_needed_plain = self.snapshot_needs_plain(task.database, position);
        let dict = &mut self.databases[task.database].dict;
        let compressor = &mut self.compression.compressor;
        match &task.action {
            Action::Compress(Goal::Samples) if compressor.samples.are_complete() => {
                task.has_skipped = true;
                0
            }
            Action::Compress(_) if is_needed_plain => {
                task.has_skipped = true;
                0
            }
            Action::Compress(goal) => {
                compressor.goal = *goal;
                compressor.visit_inline(dict, position);
                let next =
                    dict.object_mut(position).map_or(0, |value| value.compress(task.cursor, compressor));
                task.has_skipped |= std::mem::take(&mut compressor.has_skipped);
                next
            }
            Action::Expand => {
                expand_inline(dict, position);
                dict.object_mut(position).map_or(0, |value| value.expand(task.cursor))
            }
            Action::ExpandField(name) => match dict.object_mut(position) {
                Some(Value::Hash(hash)) => hash.expand_field(name),
                _ => 0,
            },
        }
    }

    fn finish(&mut self, task: &Task, Called { database, position, hash }: Called) {
        let item = self.databases[database].dict.at(position);
        let queue =
            match task.action {
                Action::Compress(Goal::Renewal) => return,
                Action::Compress(Goal::Samples) if task.has_skipped => return,
                Action::Compress(goal)
                    if task.has_skipped
                        || (goal != Goal::Samples && !item.notes().contains(Notes::SETTLED)) =>
                {
                    if self.compression.has_depth(item) { Queue::Lists } else { Queue::Later }
                }
                Action::Compress(_) => {
                    item.set_notes(Notes::QUEUED, false);
                    return item.set_notes(Notes::SETTLED, is_candidate(item));
                }
                Action::Expand => Queue::Hot,
                Action::ExpandField(_) if item.notes().contains(Notes::QUEUED) => return,
                Action::ExpandField(_) => Queue::Later,
            };
        item.set_notes(Notes::SETTLED, false);
        if self.compression.is_tracking {
            self.enqueue(queue, database, position, hash);
        }
    }

    /// Compresses all that can be, at once and whatever it gains. For tests.
    pub fn compress_everything(&mut self) {
        let mut walk = Walk::default();
        while let Some(found) = walk.step(&self.databases, |_| true) {
            for Called { database, position, .. } in found {
                self.add_task(database, position, Action::Compress(Goal::Forced));
            }
            while self.measured(Self::run_task) {}
        }
    }

    /// Lends the compressor to a load, for a step on a value that no key holds yet. False if `step` had nothing to do.
    pub fn compress_unfinished(&mut self, step: impl FnOnce(&mut Compressor) -> bool) -> bool {
        self.measured(|this| {
            if this.run_task() || this.prepare_dictionary() {
                return true;
            }
            this.tend_dictionaries();
            let compressor = &mut this.compression.compressor;
            compressor.goal = Goal::All;
            let has_worked = step(compressor);
            compressor.has_skipped = false;
            has_worked
        })
    }
}
