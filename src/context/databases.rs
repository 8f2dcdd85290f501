//! Changes to whole databases, which concern everyone with an interest in any of their keys.

use std::ops::Range;

use super::Context;
use crate::resp::{CommandError, Outcome, number};

impl Context {
    /// Reads a database index.
    pub fn database_index(&self, text: &[u8]) -> Outcome<usize> {
        let index = number::parse_integer(text).ok_or(CommandError::NotAnInteger)?;
        let index =
            i32::try_from(index).map_err(|_| CommandError::OutOfRange(i32::MIN.into(), i32::MAX.into()))?;
        usize::try_from(index)
            .ok()
            .filter(|&index| index < self.db.databases().len())
            .ok_or(CommandError::NoSuchDatabase)
    }

    /// Selects a database for the current client.
    pub fn select(&mut self, index: usize) {
        self.db.select(index);
        self.client_mut().database = index;
    }

    pub fn flush(&mut self, databases: Range<usize>, lazily: bool) {
        self.invalidate_everything();
        for index in databases {
            self.touch_watchers_of_database(index, None);
            self.blocking.note_change_of_database(index);
            self.replication.local_keys.flush(index);
            self.db.flush(index, lazily);
        }
    }

    pub fn swap_databases(&mut self, first: usize, second: usize) {
        if first != second {
            self.invalidate_everything();
            for (database, other) in [(first, second), (second, first)] {
                self.touch_watchers_of_database(database, Some(other));
                self.blocking.note_change_of_database(database);
            }
        }
        self.replication.local_keys.swap(first, second);
        self.db.swap(first, second);
    }
}
