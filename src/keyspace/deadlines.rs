//! Which database has the next deadline, at a cost that does not grow with their number.

use std::collections::BTreeSet;

const NEVER: i64 = i64::MAX;

/// For each database, a time no later than any deadline of its keys and their members.
pub(super) struct Deadlines {
    by_database: Vec<i64>,
    /// Those that are not `NEVER`, each with its database.
    in_order: BTreeSet<(i64, usize)>,
    first: (i64, usize),
}

impl Deadlines {
    pub fn new(databases: usize) -> Self {
        Self { by_database: vec![NEVER; databases], in_order: BTreeSet::new(), first: (NEVER, 0) }
    }

    /// The earliest time, and its database.
    #[inline]
    pub fn first(&self) -> (i64, usize) {
        self.first
    }

    #[inline]
    pub fn note(&mut self, database: usize, deadline: i64) {
        if deadline < self.by_database[database] {
            self.set(database, deadline);
        }
    }

    #[cold]
    pub fn set(&mut self, database: usize, time: i64) {
        let old = std::mem::replace(&mut self.by_database[database], time);
        self.in_order.remove(&(old, database));
        if time != NEVER {
            self.in_order.insert((time, database));
        }
        self.first = self.in_order.first().copied().unwrap_or((NEVER, 0));
    }

    pub fn follow_swap(&mut self, first: usize, second: usize) {
        let time = self.by_database[first];
        self.set(first, self.by_database[second]);
        self.set(second, time);
    }
}
