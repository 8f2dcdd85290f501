//! Snapshots without a fork: a cursor walks the databases, and a barrier keeps what a write overwrites.
//!
//! An entry whose mark differs from the snapshot's belongs to it and has not been saved. Between snapshots all
//! marks agree, so flipping the snapshot's begins the next one in an instant.
//!
//! A small key is saved before it changes. A bigger one gets an [`Original`], which says how the key differs from
//! what it was, and goes with the value when that is renamed, replaced or deleted.

mod changes;
mod original;
mod walk;

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use super::{Database, Garbage, Keyspace};
use crate::memory;
use crate::table::{Dict, Entry, Payload};
use crate::value::rdb::{Encoder, Freezer, Heading, Version};
use crate::value::{Item, Value};
use original::Original;

/// Takes a snapshot's keys, each once and in any order.
pub trait Saver {
    /// Saves a key at once. It may come while another is begun.
    fn save(&mut self, heading: Heading, payload: Payload<&Value>);

    /// Begins a key whose value comes in parts. Only one is under way at a time.
    fn begin(&mut self, heading: Heading, tag: u8);

    /// Where the next part goes.
    fn part(&mut self) -> &mut Encoder;

    /// Follows the last part.
    fn end(&mut self);
}

/// A database that may hold unsaved entries.
struct Source {
    /// Its index when the snapshot began.
    origin: usize,
    place: Place,
    /// Where the walk stands; None at its end.
    cursor: Option<u32>,
    /// By the keys' present names. Their entries stay unmarked, so that the barrier sees every change.
    originals: Dict<Box<Original>>,
    originals_cursor: u32,
}

enum Place {
    Live(usize),
    Flushed(Box<Garbage>),
    Freed,
}

/// A key of one of the sources.
type SourceKey = (usize, Vec<u8>);

pub(super) struct Barrier {
    mark: bool,
    is_walking: bool,
    /// Missing once a snapshot is abandoned. The walk then goes on only to set the marks and thaw the values.
    saver: Option<Rc<RefCell<dyn Saver>>>,
    freezer: Freezer,
    sources: Vec<Source>,
    /// For each live database, its place in `sources`.
    source_at: Vec<Option<usize>>,
    /// The cursors of the sources before this one are at their ends.
    next_source: usize,
    flushed: Vec<usize>,
    /// The sources that may have originals.
    changed: BTreeSet<usize>,
    /// Unsaved values that no key holds any more. One that is begun comes first.
    detached: VecDeque<(Box<Original>, Value)>,
    /// The key that is being saved in parts, unless that is detached.
    begun: Option<SourceKey>,
    /// The key whose value was last opened for a change. It answers for the blocks that the change left behind.
    last_opened: Option<SourceKey>,
    /// Bytes of the data heap that only the snapshot needs. They do not count against `maxmemory`.
    data_bytes: usize,
}

impl Default for Barrier {
    fn default() -> Self {
        Self {
            mark: false,
            is_walking: false,
            saver: None,
            freezer: Freezer::new(Version::Common, 0),
            sources: Vec::new(),
            source_at: Vec::new(),
            next_source: 0,
            flushed: Vec::new(),
            changed: BTreeSet::new(),
            detached: VecDeque::new(),
            begun: None,
            last_opened: None,
            data_bytes: 0,
        }
    }
}

impl Place {
    fn dict<'a>(&'a mut self, databases: &'a mut [Database]) -> &'a mut Dict<Value> {
        match self {
            Self::Live(index) => &mut databases[*index].dict,
            Self::Flushed(garbage) => &mut garbage.database.dict,
            Self::Freed => unreachable!("a source is freed only once all of it is saved"),
        }
    }
}

impl Barrier {
    /// A new entry belongs to no snapshot that has already begun.
    #[inline]
    pub fn admit(&self, item: Item) {
        item.set_mark(self.mark);
    }

    #[inline]
    fn lacks(&self, item: Item) -> bool {
        item.mark() != self.mark
    }

    fn add_source(&mut self, index: usize, cursor: Option<u32>) -> usize {
        let place = Place::Live(index);
        self.sources.push(Source {
            origin: index,
            place,
            cursor,
            originals: Dict::default(),
            originals_cursor: 0,
        });
        *self.source_at[index].insert(self.sources.len() - 1)
    }

    /// Files the original of a key that has none.
    fn file(&mut self, source: usize, key: &[u8], original: Box<Original>) {
        if original.is_begun {
            self.begun = Some((source, key.to_vec()));
        }
        self.changed.insert(source);
        self.sources[source].originals.insert(Entry::new(key, Payload::Object(original), None));
    }

    /// Takes out a key's original, if it has one.
    fn unfile(&mut self, source: usize, key: &[u8]) -> Option<Box<Original>> {
        let original = self.sources[source].originals.remove(key)?.into_object()?;
        if original.is_begun {
            self.begun = None;
        }
        Some(original)
    }

    pub fn follow_swap(&mut self, first: usize, second: usize) {
        if self.is_walking {
            self.source_at.swap(first, second);
            for index in [first, second] {
                if let Some(source) = self.source_at[index] {
                    self.sources[source].place = Place::Live(index);
                }
            }
        }
    }

    /// Keeps what was flushed from database `index` if the walk still needs it, or gives it back.
    pub fn take_over(&mut self, index: usize, garbage: Garbage) -> Option<Garbage> {
        let Some(number) = self.source_at.get_mut(index).and_then(Option::take) else { return Some(garbage) };
        let source = &mut self.sources[number];
        if source.cursor.is_none() && source.originals.is_empty() {
            source.place = Place::Freed;
            return Some(garbage);
        }
        self.data_bytes += garbage.bytes;
        source.place = Place::Flushed(garbage.into());
        // The walk frees entries as it passes them, so it goes back for those that it has saved.
        source.cursor = source.cursor.map(|_| 0);
        self.flushed.push(number);
        None
    }
}

impl Keyspace {
    /// Begins a snapshot of this instant. The one before must be complete or abandoned.
    pub fn begin_snapshot(&mut self, saver: Rc<RefCell<dyn Saver>>, version: Version) {
        assert!(self.barrier.saver.is_none(), "one snapshot runs at a time");
        while self.walk() {}
        // What has been left behind so far was left to replies.
        memory::take_left_behind();
        self.barrier = Barrier {
            mark: !self.barrier.mark,
            saver: Some(saver),
            freezer: Freezer::new(version, self.barrier.freezer.stamp.checked_add(1).unwrap_or(1)),
            source_at: vec![None; self.databases.len()],
            ..Barrier::default()
        };
        for (index, database) in self.databases.iter().enumerate() {
            if !database.dict.is_empty() {
                self.barrier.add_source(index, Some(0));
                self.barrier.is_walking = true;
            }
        }
    }

    /// Saves no more. The walk must still reach its end.
    pub fn abandon_snapshot(&mut self) {
        self.barrier.saver = None;
    }

    #[inline]
    pub fn is_walking(&self) -> bool {
        self.barrier.is_walking
    }

    /// The bytes that are held only because the snapshot has yet to save them, as of the last `settle_snapshot`.
    #[inline]
    pub fn kept_for_snapshot(&self) -> usize {
        self.barrier.data_bytes + self.barrier.freezer.charged()
    }

    /// Moves the blocks that the last change left behind from the data's account to the snapshot's.
    pub fn settle_snapshot(&mut self) {
        let bytes = memory::take_left_behind();
        if bytes > 0
            && let Some((source, key)) = &self.barrier.last_opened
            && let originals = &mut self.barrier.sources[*source].originals
            && let Some(original) = originals.find(key).and_then(|position| originals.object_mut(position))
        {
            original.data_bytes += bytes;
            self.barrier.data_bytes += bytes;
            self.lazy_free.expect(bytes);
        }
    }
}
