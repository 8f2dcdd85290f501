//! Gets back to an entry without going through its segment and bucket again.

use super::directory::Table;
use super::entry::{Address, EntryRef};
use super::position::EntryPosition;

/// An entry's position, with the address that it had. Like the position, it is valid until an entry is inserted
/// or removed.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub(super) position: EntryPosition,
    pub(super) address: Address,
    /// The table's, when the address was in it.
    pub(super) version: u64,
}

impl Bookmark {
    #[inline(always)]
    pub fn position(self) -> EntryPosition {
        self.position
    }

    #[inline(always)]
    pub(super) fn entry<V>(self, table: &Table<V>) -> EntryRef<'_, V> {
        if self.version == table.version() {
            // SAFETY: the address was in a bucket of this table, from which no entry has moved or gone since.
            unsafe { self.address.view() }
        } else {
            entry_after_change(self.position, table)
        }
    }
}

#[cold]
fn entry_after_change<V>(position: EntryPosition, table: &Table<V>) -> EntryRef<'_, V> {
    table.at(position)
}
