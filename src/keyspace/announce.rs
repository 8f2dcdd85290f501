//! The events that say more than which key changed: which of its members, and that its value was replaced whole.

use super::{Event, KeyGuard, Writer};
use crate::config::EventClasses;
use crate::value::rdb::Codec;
use crate::value::{Type, type_of};

impl KeyGuard<'_> {
    pub fn kind(&self) -> Option<Type> {
        self.item().map(type_of)
    }

    /// Names the parts of the value that an event, just announced, concerns.
    #[inline]
    pub fn notify_subkeys<'n>(&mut self, event: Event, names: impl ExactSizeIterator<Item = &'n [u8]>) {
        self.keyspace.journal.subkey_event(self.keyspace.selected, self.key, event, names);
    }

    /// Announces that the key's value, if it has one, is about to be replaced with one of this type.
    #[inline]
    pub fn before_overwrite(&mut self, new: Type) {
        if self.keyspace.journal.wants_events(EventClasses::REPLACEMENTS) {
            self.announce_overwrite(new);
        }
    }

    #[cold]
    fn announce_overwrite(&mut self, new: Type) {
        let old = self.kind();
        self.keyspace.journal.overwritten(self.keyspace.selected, self.key, old, new);
    }

    /// The same afterwards, which is when COPY and RESTORE announce it. `old` is the type that the key had.
    pub fn after_overwrite(&mut self, old: Option<Type>) {
        if let Some(new) = self.kind() {
            self.keyspace.journal.overwritten(self.keyspace.selected, self.key, old, new);
        }
    }
}

impl<T: Codec> Writer<'_, T> {
    /// Reports a change to each of these members, and announces `event` with their names, unless there are none.
    #[inline]
    pub fn changed_members<'n>(&mut self, names: impl ExactSizeIterator<Item = &'n [u8]>, event: Event) {
        self.changed_by(names.len(), event);
        self.key().notify_subkeys(event, names);
    }
}
