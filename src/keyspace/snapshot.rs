//! Snapshots without a fork: a cursor walks the databases, and a barrier saves an entry before it changes.
//!
//! An entry whose mark differs from the barrier's belongs to the running snapshot and has not been saved.
//! Between snapshots all marks agree, so flipping the barrier's begins the next one in an instant.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::{Database, Garbage, Keyspace, Recency};
use crate::table::Dict;
use crate::value::{Item, Value};

/// Takes a snapshot's entries, each once and in any order.
pub trait Saver {
    /// Saves an entry, or the rest of it if `save_part` has begun it.
    fn save(&mut self, database: usize, item: Item, recency: &Recency);

    /// Whether `save` would keep clients waiting.
    fn is_big(&self, item: Item) -> bool;

    /// Begins a big entry, or goes on with it. True once it is complete. Only one is under way at a time.
    fn save_part(&mut self, database: usize, item: Item, recency: &Recency) -> bool;
}

/// A database that the walk has yet to finish.
struct Source {
    /// Its index when the snapshot began.
    origin: usize,
    place: Place,
}

enum Place {
    Live(usize),
    Flushed(Box<Garbage>),
}

#[derive(Default)]
pub(super) struct Barrier {
    mark: bool,
    /// Missing once a snapshot is abandoned. The walk then goes on only to set the marks.
    saver: Option<Rc<RefCell<dyn Saver>>>,
    sources: VecDeque<Source>,
    /// Where the walk stands in the first source; None at its end.
    cursor: Option<u32>,
    /// Big entries that the cursor has passed. They stay unmarked until they are complete.
    big_keys: Vec<Box<[u8]>>,
}

impl Source {
    fn is_at(&self, index: usize) -> bool {
        matches!(self.place, Place::Live(at) if at == index)
    }

    fn dict<'a>(&'a self, databases: &'a [Database]) -> &'a Dict<Value> {
        match &self.place {
            Place::Live(index) => &databases[*index].dict,
            Place::Flushed(garbage) => &garbage.database.dict,
        }
    }
}

impl Barrier {
    /// A new entry belongs to no snapshot that has already begun.
    #[inline]
    pub fn admit(&self, item: Item) {
        item.set_mark(self.mark);
    }

    /// Comes before every change to an entry, and before it is freed.
    #[inline]
    pub fn before_change(&self, database: usize, item: Item, recency: &Recency) {
        if item.mark() != self.mark {
            self.save_early(database, item, recency);
        }
    }

    #[cold]
    fn save_early(&self, database: usize, item: Item, recency: &Recency) {
        item.set_mark(self.mark);
        if let Some(saver) = &self.saver {
            let source = self.sources.iter().find(|source| source.is_at(database));
            saver.borrow_mut().save(source.expect("the walk leaves no entry unmarked").origin, item, recency);
        }
    }

    pub fn follow_swap(&mut self, first: usize, second: usize) {
        for source in &mut self.sources {
            if source.is_at(first) {
                source.place = Place::Live(second);
            } else if source.is_at(second) {
                source.place = Place::Live(first);
            }
        }
    }

    /// Keeps what was flushed from database `index` if the walk still needs it, or gives it back.
    pub fn take_over(&mut self, index: usize, garbage: Garbage) -> Option<Garbage> {
        let Some(source) = self.sources.iter_mut().find(|source| source.is_at(index)) else {
            return Some(garbage);
        };
        source.place = Place::Flushed(garbage.into());
        None
    }
}

impl Keyspace {
    /// Begins a snapshot of this instant. The one before must be complete or abandoned.
    pub fn begin_snapshot(&mut self, saver: Rc<RefCell<dyn Saver>>) {
        assert!(self.barrier.saver.is_none(), "one snapshot runs at a time");
        while self.walk() {}
        let filled = self.databases.iter().enumerate().filter(|(_, database)| !database.dict.is_empty());
        let sources = filled.map(|(origin, _)| Source { origin, place: Place::Live(origin) }).collect();
        let mark = !self.barrier.mark;
        self.barrier = Barrier { mark, saver: Some(saver), sources, cursor: Some(0), big_keys: Vec::new() };
    }

    /// Saves no more. The walk must still reach its end.
    pub fn abandon_snapshot(&mut self) {
        self.barrier.saver = None;
    }

    #[inline]
    pub fn is_walking(&self) -> bool {
        !self.barrier.sources.is_empty()
    }

    /// Saves a few entries, or a part of a big one. False once every entry has been saved.
    pub fn walk(&mut self) -> bool {
        let Barrier { mark, saver, sources, cursor, big_keys } = &mut self.barrier;
        let Some(source) = sources.front() else {
            *saver = None;
            return false;
        };
        let dict = source.dict(&self.databases);
        let origin = source.origin;
        let mut saver = saver.as_deref().map(RefCell::borrow_mut);
        let is_needed = saver.is_some() || matches!(source.place, Place::Live(_));
        if let Some(key) = big_keys.last() {
            let item = dict.get(key).filter(|item| item.mark() != *mark);
            if item.zip(saver).is_none_or(|(item, mut saver)| saver.save_part(origin, item, &self.recency)) {
                if let Some(item) = item {
                    item.set_mark(*mark);
                }
                big_keys.pop();
            }
        } else if let Some(position) = cursor.filter(|_| is_needed) {
            let next = dict.scan(position, |item| match &mut saver {
                _ if item.mark() == *mark => {}
                Some(saver) if saver.is_big(item) => big_keys.push(item.key().into()),
                saver => {
                    item.set_mark(*mark);
                    if let Some(saver) = saver {
                        saver.save(origin, item, &self.recency);
                    }
                }
            });
            *cursor = (next != 0).then_some(next);
        } else {
            *cursor = Some(0);
            if let Some(Source { place: Place::Flushed(garbage), .. }) = sources.pop_front() {
                garbage.free_lazily(&mut self.lazy_free);
            }
        }
        true
    }
}
