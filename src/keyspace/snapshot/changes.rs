//! What comes before each kind of change to a key of the selected database. Each costs about what the change does.

use std::ops::Range;

use super::Barrier;
use super::original::{Original, inline_payload};
use crate::keyspace::{Keyspace, Recency};
use crate::table::{Entry, EntryPosition};
use crate::value::rdb::Heading;
use crate::value::{self, Item, Object, StoredStr, Value};

/// Saving a key of this size costs no more than describing a change to it.
const SMALL_BYTES: usize = 512;
const SMALL_BLOCKS: usize = 4;

fn is_small(item: Item) -> bool {
    item.object().is_none_or(|value| value.block_count() <= SMALL_BLOCKS)
        && value::allocated_by(item, SMALL_BLOCKS) <= SMALL_BYTES
}

impl Keyspace {
    #[inline]
    pub(in crate::keyspace) fn before_deadline_change(&mut self, position: EntryPosition) {
        if self.is_unsaved(position) {
            self.track(position);
        }
    }

    /// Comes before a key gets another value. An old value that is not inline must go to `dispose_replaced`.
    #[inline]
    pub(in crate::keyspace) fn before_replacing(&mut self, position: EntryPosition) {
        if self.is_unsaved(position) {
            self.prepare_replacement(position);
        }
    }

    /// Comes before a string is changed in place. The ranges may reach past its end.
    #[inline]
    pub(in crate::keyspace) fn before_string_change(
        &mut self,
        position: EntryPosition,
        changed: impl IntoIterator<Item = Range<usize>>,
    ) {
        if self.is_unsaved(position) {
            self.keep_bytes(position, &mut changed.into_iter());
        }
    }

    /// Comes before a collection is lent out for changing.
    #[inline]
    pub(in crate::keyspace) fn before_member_change(&mut self, position: EntryPosition) {
        if self.is_unsaved(position) {
            self.freeze(position);
        }
    }

    /// Frees an entry that has left the database, or hands its value to the snapshot.
    #[inline]
    pub(in crate::keyspace) fn dispose_entry(&mut self, entry: Entry<Value>, lazily: bool) {
        if self.barrier.lacks(entry.view()) {
            self.keep_entry(self.selected_source(), entry, lazily);
        } else if let Some(value) = entry.into_object() {
            self.lazy_free.dispose(value, lazily);
        }
    }

    /// Frees the value that the key at `position` had, or hands it to the snapshot.
    pub(in crate::keyspace) fn dispose_replaced(&mut self, position: EntryPosition, old: Value) {
        if !self.is_unsaved(position) {
            return self.lazy_free.dispose(old, self.options.lazy_server_del);
        }
        self.settle_snapshot();
        let source = self.selected_source();
        let item = self.databases[self.selected].dict.at(position);
        self.barrier.admit(item);
        let original = self.barrier.unfile(source, item.key()).expect("`before_replacing` has filed it");
        self.detach(original, old);
    }

    /// Comes before an entry goes to another key or database. The result is for `after_move`.
    pub(in crate::keyspace) fn before_move(&mut self, position: EntryPosition) -> Option<Box<Original>> {
        if !self.is_unsaved(position) {
            return None;
        }
        self.settle_snapshot();
        let (source, _) = self.track(position)?;
        self.barrier.unfile(source, self.databases[self.selected].dict.at(position).key())
    }

    pub(in crate::keyspace) fn after_move(&mut self, position: EntryPosition, original: Box<Original>) {
        let barrier = &mut self.barrier;
        let source =
            barrier.source_at[self.selected].unwrap_or_else(|| barrier.add_source(self.selected, None));
        let item = self.databases[self.selected].dict.at(position);
        item.set_mark(!barrier.mark);
        barrier.file(source, item.key(), original);
    }

    /// Whether it is a string that the snapshot follows the changes of, which it can only while that is plain.
    pub(in crate::keyspace) fn snapshot_needs_plain(&self, database: usize, position: EntryPosition) -> bool {
        let item = self.databases[database].dict.at(position);
        self.is_walking()
            && value::type_of(item) == value::Type::String
            && self.barrier.source_at[database]
                .is_some_and(|source| self.barrier.sources[source].originals.find(item.key()).is_some())
    }

    #[inline(always)]
    fn is_unsaved(&self, position: EntryPosition) -> bool {
        self.is_walking() && self.barrier.lacks(self.dict().at(position))
    }

    fn selected_source(&self) -> usize {
        self.barrier.source_at[self.selected].expect("an unsaved entry is in a source")
    }

    /// Saves an unsaved key if it is small. Otherwise gives its source, and where its original is in that.
    #[cold]
    fn track(&mut self, position: EntryPosition) -> Option<(usize, EntryPosition)> {
        let source = self.selected_source();
        let barrier = &mut self.barrier;
        let item = self.databases[self.selected].dict.at(position);
        if barrier.sources[source].originals.find(item.key()).is_none() {
            let heading = self.recency.heading(barrier.sources[source].origin, item);
            if barrier.saver.is_none() || is_small(item) {
                barrier.save_whole(heading, item);
                return None;
            }
            barrier.file(source, item.key(), Original::new(heading, &barrier.freezer));
        }
        Some((source, barrier.sources[source].originals.find(item.key())?))
    }

    #[cold]
    fn prepare_replacement(&mut self, position: EntryPosition) {
        let item = self.databases[self.selected].dict.at(position);
        if item.object().is_some() {
            self.track(position);
            return;
        }
        let source = self.selected_source();
        self.barrier.save_inline(source, item, &self.recency);
    }

    #[cold]
    fn keep_bytes(&mut self, position: EntryPosition, changed: &mut dyn Iterator<Item = Range<usize>>) {
        if let Some((source, filed)) = self.track(position)
            && let Ok(StoredStr::Plain(string)) =
                StoredStr::of(self.databases[self.selected].dict.at(position))
            && let Some(original) = self.barrier.sources[source].originals.object_mut(filed)
        {
            let undo = original.string_undo(&string, &self.barrier.freezer);
            for range in changed {
                undo.keep(&string, range);
            }
        }
    }

    #[cold]
    fn freeze(&mut self, position: EntryPosition) {
        self.settle_snapshot();
        let Some((source, filed)) = self.track(position) else { return };
        let barrier = &mut self.barrier;
        let dict = &mut self.databases[self.selected].dict;
        let mut key = barrier.last_opened.take().map(|(_, key)| key).unwrap_or_default();
        dict.at(position).key().clone_into(&mut key);
        if let Some(original) = barrier.sources[source].originals.object_mut(filed)
            && let Some(value) = dict.object_mut(position)
            && !original.freeze(value, &barrier.freezer)
        {
            self.save_part_of(source, &key);
        }
        self.barrier.last_opened = Some((source, key));
    }

    /// Takes an unsaved entry that has left `source`.
    #[cold]
    pub(super) fn keep_entry(&mut self, source: usize, entry: Entry<Value>, lazily: bool) {
        self.settle_snapshot();
        let barrier = &mut self.barrier;
        let item = entry.view();
        if item.object().is_none() {
            return barrier.save_inline(source, item, &self.recency);
        }
        let heading = self.recency.heading(barrier.sources[source].origin, item);
        let mut original = barrier.unfile(source, item.key());
        if original.is_none() && (barrier.saver.is_none() || is_small(item)) {
            barrier.save_whole(heading, item);
        } else {
            original.get_or_insert_with(|| Original::new(heading, &barrier.freezer));
        }
        match (original, entry.into_object()) {
            (Some(original), Some(value)) => self.detach(original, value),
            (None, Some(value)) => self.lazy_free.dispose(value, lazily),
            (_, None) => {}
        }
    }

    /// Hands the snapshot a value that no key holds.
    fn detach(&mut self, mut original: Box<Original>, value: Value) {
        let bytes = value.allocated(16);
        original.data_bytes += bytes;
        self.barrier.data_bytes += bytes;
        self.lazy_free.expect(bytes);
        if original.is_begun {
            self.barrier.detached.push_front((original, value));
        } else {
            self.barrier.detached.push_back((original, value));
        }
    }
}

impl Barrier {
    /// Saves a key that has no original, and marks it.
    #[inline]
    pub(super) fn save_whole(&self, heading: Heading, item: Item) {
        self.admit(item);
        if let Some(saver) = &self.saver {
            saver.borrow_mut().save(heading, item.payload());
        }
    }

    /// Saves a string that lies in its entry, and marks it.
    fn save_inline(&mut self, source: usize, item: Item, recency: &Recency) {
        let Some(mut original) = self.unfile(source, item.key()) else {
            return self.save_whole(recency.heading(self.sources[source].origin, item), item);
        };
        self.admit(item);
        if let Some(saver) = &self.saver {
            original.save_part(inline_payload(item), &mut *saver.borrow_mut(), &self.freezer);
        }
    }
}
