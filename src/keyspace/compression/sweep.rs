//! Walks over all keys, which find the values that no queue holds.

use super::queue::Called;
use super::{Compression, is_candidate};
use crate::keyspace::{Database, Keyspace};
use crate::table::Notes;
use crate::value::Item;

#[derive(Default)]
pub(super) struct Walk {
    database: usize,
    cursor: u32,
}

impl Walk {
    /// Shows `is_wanted` the next few keys, and returns those that it wants. None once all have been shown.
    pub fn step(
        &mut self,
        databases: &[Database],
        mut is_wanted: impl FnMut(Item) -> bool,
    ) -> Option<Vec<Called>> {
        while databases.get(self.database)?.dict.is_empty() {
            *self = Self { database: self.database + 1, cursor: 0 };
        }
        let database = self.database;
        let dict = &databases[database].dict;
        let mut wanted = Vec::new();
        self.cursor = dict.scan(self.cursor, |item| {
            if is_wanted(item) {
                let hash = dict.hash(item.key());
                let found = dict.find_hashed(hash, item.key());
                wanted.extend(found.map(|(position, _)| Called { database, position, hash }));
            }
        });
        self.database += usize::from(self.cursor == 0);
        Some(wanted)
    }
}

/// Walks that go on for as long as there is a backlog.
#[derive(Default)]
pub(super) struct Sweep {
    /// About how many values have been left out since the last walk began.
    pub backlog: usize,
    /// Notes that may be out of date, and that the next walk clears.
    doubted: Notes,
    /// The walk under way, with the notes that it clears.
    lap: Option<(Walk, Notes)>,
}

impl Sweep {
    const ALL: usize = usize::MAX / 2;

    pub fn of_everything() -> Self {
        Self { backlog: Self::ALL, doubted: Notes::QUEUED | Notes::SETTLED, lap: None }
    }

    /// Has the next walk try the values that did not shrink before.
    pub fn doubt_settled(&mut self) {
        self.backlog = Self::ALL;
        self.doubted |= Notes::SETTLED;
    }

    pub fn has_doubts(&self) -> bool {
        !self.doubted.is_empty()
    }

    pub fn is_walking(&self) -> bool {
        self.lap.is_some()
    }

    pub fn begin_walk(&mut self) {
        self.backlog = 0;
        self.lap = Some((Walk::default(), std::mem::take(&mut self.doubted)));
    }
}

impl Keyspace {
    /// The next few keys of a sweep that have something to compress and are in no queue. None at the walk's end.
    pub(super) fn sweep_for_candidates(
        &mut self,
        which: fn(&mut Compression) -> &mut Sweep,
    ) -> Option<Vec<Called>> {
        let sweep = which(&mut self.compression);
        let (walk, doubted) = sweep.lap.as_mut()?;
        let found = walk.step(&self.databases, |item| {
            item.set_notes(*doubted, false);
            !item.notes().intersects(Notes::QUEUED | Notes::SETTLED) && is_candidate(item)
        });
        if found.is_none() {
            sweep.lap = None;
        }
        found
    }
}
