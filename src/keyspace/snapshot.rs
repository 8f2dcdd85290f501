//! The barrier that lets a snapshot save an entry before it changes.

use crate::value::Item;

type Saver = Box<dyn FnMut(usize, Item)>;

/// An entry whose mark differs from `mark` belongs to the running snapshot and has not been saved yet.
#[derive(Default)]
pub(super) struct Barrier {
    mark: bool,
    saver: Option<Saver>,
}

impl Barrier {
    /// A new entry belongs to no snapshot that has already begun.
    #[inline]
    pub fn admit(&self, item: Item) {
        item.set_mark(self.mark);
    }

    /// Comes before every change to an entry, and before it is freed.
    #[inline]
    pub fn before_change(&mut self, database: usize, item: Item) {
        if item.mark() != self.mark {
            item.set_mark(self.mark);
            if let Some(save) = &mut self.saver {
                save(database, item);
            }
        }
    }
}
