//! The walk. It turns first to whatever is held for its sake, so that the memory comes back soon.

use super::original::{Original, Present, inline_payload};
use super::{Barrier, Place};
use crate::keyspace::{Keyspace, Recency};
use crate::memory;
use crate::table::Payload;
use crate::value::rdb::Heading;
use crate::value::{self, Item, Object, Value};

/// A value with more blocks or bytes gets steps of its own.
const BIG_BLOCKS: usize = 64;
const BIG_BYTES: usize = 32 << 10;
/// More than this is freed on another thread.
const FREED_IN_PLACE: usize = 256 << 10;
/// An entry's share of the table.
const TABLE_BYTES_PER_KEY: usize = 12;

#[inline]
fn is_big(item: Item) -> bool {
    item.object().is_some_and(|value| value.block_count() > BIG_BLOCKS || value.allocated(4) > BIG_BYTES)
}

impl Recency {
    /// What a file is to say of a key as it is now.
    #[inline]
    pub fn heading<'a>(&self, database: usize, item: Item<'a>) -> Heading<'a> {
        Heading { database, key: item.key(), deadline: item.deadline(), usage: self.usage(item) }
    }
}

impl Keyspace {
    /// Saves a few small keys, or a part of a big one. False once every key has been saved.
    pub fn walk(&mut self) -> bool {
        self.settle_snapshot();
        if let Some((source, key)) = self.barrier.begun.clone() {
            self.save_part_of(source, &key);
        } else if !self.barrier.detached.is_empty() {
            self.save_detached_part();
        } else if let Some(&source) = self.barrier.changed.first() {
            self.begin_changed_key(source);
        } else if let Some(&source) = self.barrier.flushed.last() {
            self.empty_flushed(source);
        } else if self.barrier.next_source < self.barrier.sources.len() {
            self.scan(self.barrier.next_source);
        } else {
            let Barrier { mark, freezer, .. } = std::mem::take(&mut self.barrier);
            self.barrier = Barrier { mark, freezer, ..Barrier::default() };
            return false;
        }
        true
    }

    /// Saves the next part of a key that has an original.
    pub(super) fn save_part_of(&mut self, number: usize, key: &[u8]) {
        let Barrier { sources, saver, freezer, mark, begun, .. } = &mut self.barrier;
        let source = &mut sources[number];
        let dict = source.place.dict(&mut self.databases);
        let position = dict.find(key).expect("an original is filed under a key that exists");
        let filed = source.originals.find(key).and_then(|filed| source.originals.object_mut(filed));
        let original = filed.expect("the key has an original");
        if let Some(saver) = saver {
            let present: Present = match dict.at(position).object() {
                None => inline_payload(dict.at(position)),
                Some(_) => Payload::Object(dict.object_mut(position).expect("it was just seen")),
            };
            if !original.save_part(present, &mut *saver.borrow_mut(), freezer) {
                begun.get_or_insert_with(|| (number, key.to_vec()));
                return;
            }
        }
        if let Some(value) = dict.object_mut(position) {
            value.thaw();
        }
        dict.at(position).set_mark(*mark);
        if let Some(original) = self.barrier.unfile(number, key) {
            self.discard_original(*original, None);
        }
    }

    fn save_detached_part(&mut self) {
        let Barrier { detached, saver, freezer, .. } = &mut self.barrier;
        if let (Some((original, value)), Some(saver)) = (detached.front_mut(), saver)
            && !original.save_part(Payload::Object(value), &mut *saver.borrow_mut(), freezer)
        {
            return;
        }
        if let Some((original, mut value)) = detached.pop_front() {
            value.thaw();
            self.discard_original(*original, Some(value));
        }
    }

    /// Frees what was kept of a key, with its value if that was detached.
    fn discard_original(&mut self, original: Original, value: Option<Value>) {
        let bytes = original.data_bytes;
        let garbage = (original.into_copy(), value);
        if bytes > FREED_IN_PLACE {
            self.lazy_free.send(garbage, 1, bytes);
        } else {
            drop(garbage);
        }
        // It is the snapshot that has let go of these blocks.
        memory::take_left_behind();
        self.barrier.data_bytes -= bytes;
        self.lazy_free.release(bytes);
    }

    fn begin_changed_key(&mut self, number: usize) {
        let source = &mut self.barrier.sources[number];
        if source.originals.is_empty() {
            self.barrier.changed.remove(&number);
            return;
        }
        let mut first = None;
        let next = source.originals.scan(source.originals_cursor, |filed| {
            first.get_or_insert(filed.key());
        });
        match first.map(<[u8]>::to_vec) {
            Some(key) => self.save_part_of(number, &key),
            None => source.originals_cursor = next,
        }
    }

    /// Saves the small keys at a live source's cursor, and gives the big ones originals. No key has one now.
    fn scan(&mut self, number: usize) {
        let barrier = &mut self.barrier;
        let source = &barrier.sources[number];
        let (Some(cursor), Place::Live(index)) = (source.cursor, &source.place) else {
            barrier.next_source += 1;
            return;
        };
        let origin = source.origin;
        let next = self.databases[*index].dict.scan(cursor, |item| {
            if !barrier.lacks(item) {
                return;
            }
            let heading = self.recency.heading(origin, item);
            if barrier.saver.is_some() && is_big(item) {
                barrier.file(number, item.key(), Original::new(heading, &barrier.freezer));
            } else {
                barrier.save_whole(heading, item);
            }
        });
        barrier.sources[number].cursor = (next != 0).then_some(next);
    }

    /// Takes a few entries out of a flushed database, so that a refill finds room as the snapshot goes on.
    fn empty_flushed(&mut self, number: usize) {
        let Barrier { sources, saver, flushed, data_bytes, .. } = &mut self.barrier;
        let source = &mut sources[number];
        let (Some(cursor), Place::Flushed(garbage), Some(_)) = (source.cursor, &mut source.place, saver)
        else {
            flushed.pop();
            if let Place::Flushed(garbage) = std::mem::replace(&mut source.place, Place::Freed) {
                *data_bytes -= garbage.bytes;
                garbage.free_lazily(&mut self.lazy_free);
            }
            return;
        };
        let dict = &mut garbage.database.dict;
        let mut keys = Vec::new();
        let next = dict.scan(cursor, |item| keys.push(item.key().to_vec()));
        source.cursor = (next != 0).then_some(next);
        let entries: Vec<_> = keys.iter().filter_map(|key| dict.remove(key)).collect();
        let sizes = entries.iter().map(|entry| value::allocated_by(entry.view(), 16) + TABLE_BYTES_PER_KEY);
        // The last entries settle the difference between the estimate and the sum.
        let bytes = if dict.is_empty() { garbage.bytes } else { sizes.sum::<usize>().min(garbage.bytes) };
        garbage.bytes -= bytes;
        *data_bytes -= bytes;
        self.lazy_free.release(bytes);
        for entry in entries {
            if self.barrier.lacks(entry.view()) {
                self.keep_entry(number, entry, true);
            } else {
                self.dispose_entry(entry, true);
            }
        }
    }
}
