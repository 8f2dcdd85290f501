//! Values, in steps of bounded size. Collections take the plain encodings, which every version reads.

use super::Chunk;
use super::stream::StreamCursor;
use crate::persist::rdb::format::{Version, tag};
use crate::table::{Dict, EntryRef};
use crate::value::{Field, FieldValue, Hash, Item, List, LiveFields, SortedSet, Value};

/// A step ends soon after it has appended this much.
const STEP_BYTES: usize = 16 * 1024;
/// How many elements of a list are looked up at a time.
const LIST_RUN: usize = 64;

/// Where the encoding of a collection goes on. It holds only while the value is unchanged.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    /// An index, or a scan cursor.
    position: usize,
    /// For a hash with field deadlines, the time that they are counted from.
    base_time: Option<i64>,
    stream: StreamCursor,
}

impl Chunk {
    #[inline]
    pub(super) fn begin_value(&mut self, item: Item, key: Option<&[u8]>) -> Option<Cursor> {
        let Some(value) = item.object() else {
            self.label(tag::STRING, key);
            self.string(item.inline());
            return None;
        };
        let is_dated = self.version == Version::FieldDeadlines;
        let mut cursor = Cursor::default();
        let (tag, count) = match value {
            Value::String(blob) => {
                self.label(tag::STRING, key);
                self.blob(blob);
                return None;
            }
            Value::List(list) => (tag::LIST, list.len()),
            Value::Set(set) => (tag::SET, set.len()),
            Value::SortedSet(set) => (tag::SORTED_SET, set.len()),
            Value::Hash(hash) => {
                cursor.base_time = hash.earliest_deadline().filter(|_| is_dated).map(|time| time.max(0));
                (if cursor.base_time.is_some() { tag::DATED_HASH } else { tag::HASH }, hash.len())
            }
            Value::Stream(stream) => {
                (if is_dated { tag::STREAM_3 } else { tag::STREAM_2 }, stream.log().node_count())
            }
        };
        self.label(tag, key);
        if let Some(time) = cursor.base_time {
            self.time(time);
        }
        self.count(count);
        self.continue_entry(item, cursor)
    }

    /// Appends the next piece of the entry that `cursor` came from. None once it is complete.
    pub fn continue_entry(&mut self, item: Item, cursor: Cursor) -> Option<Cursor> {
        let limit = self.len() + STEP_BYTES;
        let position = match item.object()? {
            Value::String(_) => None,
            Value::List(list) => self.list_step(list, cursor.position, limit),
            Value::SortedSet(set) => self.sorted_set_step(set, cursor.position, limit),
            Value::Hash(hash) => self.hash_step(hash, cursor, limit),
            Value::Set(set) => match set.table() {
                Some(table) => self.scan_step(table, cursor, limit, |chunk, entry| chunk.string(entry.key())),
                None => {
                    set.iter().for_each(|member| self.element(member));
                    None
                }
            },
            Value::Stream(stream) => {
                return self
                    .stream_step(stream, cursor.stream, limit)
                    .map(|stream| Cursor { stream, ..cursor });
            }
        };
        position.map(|position| Cursor { position, ..cursor })
    }

    #[inline]
    fn label(&mut self, tag: u8, key: Option<&[u8]>) {
        self.bytes.push(tag);
        if let Some(key) = key {
            self.string(key);
        }
    }

    fn list_step(&mut self, list: &List, mut index: usize, limit: usize) -> Option<usize> {
        while index < list.len() && self.len() < limit {
            list.visit(index..list.len().min(index + LIST_RUN), |element| {
                if self.len() < limit {
                    self.element(element);
                    index += 1;
                }
            });
        }
        (index < list.len()).then_some(index)
    }

    fn sorted_set_step(&mut self, set: &SortedSet, first: usize, limit: usize) -> Option<usize> {
        for (rank, (member, score)) in (first..).zip(set.range(first..set.len())) {
            if self.len() >= limit {
                return Some(rank);
            }
            self.string(member);
            self.raw(&score.to_le_bytes());
        }
        None
    }

    fn hash_step(&mut self, hash: &Hash, cursor: Cursor, limit: usize) -> Option<usize> {
        let Some(table) = LiveFields::new(hash, i64::MIN).table() else {
            hash.iter().for_each(|field| self.field(field, cursor.base_time));
            return None;
        };
        self.scan_step(table, cursor, limit, |chunk, entry| chunk.field(entry.into(), cursor.base_time))
    }

    #[inline]
    fn field(&mut self, field: Field, base_time: Option<i64>) {
        if let Some(base) = base_time {
            self.number(field.deadline.map_or(0, |deadline| deadline.max(base).abs_diff(base) + 1));
        }
        self.element(field.name);
        match field.value {
            FieldValue::Short(element) => self.element(element),
            FieldValue::Long(blob) => self.blob(blob),
        }
    }

    fn scan_step<V>(
        &mut self,
        table: &Dict<V>,
        cursor: Cursor,
        limit: usize,
        append: impl Fn(&mut Self, EntryRef<V>),
    ) -> Option<usize> {
        let mut position = cursor.position as u32;
        loop {
            position = table.scan(position, |entry| append(self, entry));
            if position == 0 || self.len() >= limit {
                return (position != 0).then_some(position as usize);
            }
        }
    }
}
