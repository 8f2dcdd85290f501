//! Changes to whole databases, which concern everyone with an interest in any of their keys.

use std::ops::Range;

use super::Engine;
use crate::clients::Clients;

impl Engine {
    /// Selects a database for the current client.
    pub fn select(&mut self, index: usize) {
        self.cx.db.select(index);
        self.client_mut().database = index;
    }

    pub fn flush(&mut self, databases: Range<usize>, lazily: bool) {
        let Clients { registry, watches, blocking, tracking, .. } = &mut self.clients;
        tracking.invalidate_everything(registry);
        for index in databases {
            watches.touch_database(registry, &self.cx.db, index, None);
            blocking.note_change_of_database(index);
            self.replication.local_keys.flush(index);
            self.cx.db.flush(index, lazily);
        }
    }

    pub(super) fn flush_all_lazily(&mut self) {
        self.flush(0..self.cx.db.databases().len(), true);
    }

    pub fn swap_databases(&mut self, first: usize, second: usize) {
        let Clients { registry, watches, blocking, tracking, .. } = &mut self.clients;
        if first != second {
            tracking.invalidate_everything(registry);
            for (database, other) in [(first, second), (second, first)] {
                watches.touch_database(registry, &self.cx.db, database, Some(other));
                blocking.note_change_of_database(database);
            }
        }
        self.replication.local_keys.swap(first, second);
        self.cx.db.swap(first, second);
    }
}
