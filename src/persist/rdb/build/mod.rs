//! Makes values of batches, on the executor's thread, and checks what each type relies on.

mod stream;

use std::hash::BuildHasher;

use foldhash::HashSet;

use self::stream::StreamBuilder;
use super::error::{Error, Parsed, Problem, ensure};
use super::read::{Batch, KeyFacts, Part};
use super::usage::Usage;
use crate::config::Settings;
use crate::table::Payload;
use crate::value::{
    End, Hash, List, ListLimits, Object, Set, SetLimits, SortedSet, Type, Value, sorted_set, string_payload,
};

pub enum Loaded<'a> {
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    /// The source of a function library.
    Function(&'a [u8]),
    Key(LoadedKey<'a>),
}

/// It is for the caller to check that the database exists, and that the key is not there yet.
pub struct LoadedKey<'a> {
    pub database: usize,
    pub key: &'a [u8],
    pub payload: Payload<'a, Value>,
    pub deadline: Option<i64>,
    pub usage: Usage,
}

#[derive(Default)]
enum Collection {
    /// Its parts are skipped.
    #[default]
    Dead,
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    Stream(Box<StreamBuilder>),
}

/// Holds the collection that one batch began and a later one will end.
#[derive(Default)]
pub struct Builder {
    /// Keys and fields with an earlier deadline are left out.
    dead_before: i64,
    facts: KeyFacts,
    key: Vec<u8>,
    collection: Collection,
    /// Digests of a small hash's field names. Searching its pack for each would take quadratic time.
    names: HashSet<u64>,
    lost_fields: bool,
    /// Keys left out because they, or all their fields, were dead.
    pub dead_keys: u64,
}

impl Builder {
    /// Given the time in Unix milliseconds, it leaves out the keys and hash fields that are dead by then.
    pub fn new(drop_dead_at: Option<i64>) -> Self {
        Self { dead_before: drop_dead_at.unwrap_or(i64::MIN), ..Self::default() }
    }

    /// Passes `accept` all that this batch completes. A problem that it returns is given its offset.
    pub fn build(
        &mut self,
        batch: &Batch,
        settings: &Settings,
        mut accept: impl FnMut(Loaded) -> Result<(), Problem>,
    ) -> Result<(), Error> {
        let outcome = batch.parts.iter().try_for_each(|part| match part {
            Part::Aux { name, value } => {
                if batch.at(name) == b"repl-id" {
                    // The others who follow that stream still have the dead keys, and each needs its DEL.
                    self.dead_before = i64::MIN;
                }
                accept(Loaded::Aux { name: batch.at(name), value: batch.at(value) })
            }
            Part::Function { offset, code } => {
                self.facts.offset = *offset;
                accept(Loaded::Function(batch.at(code)))
            }
            Part::String { facts, key, value } => match self.admit(facts) {
                true => accept(self.loaded(batch.at(key), string_payload(batch.at(value)))),
                false => Ok(()),
            },
            Part::Begin { facts, key, kind } => {
                self.begin(facts, batch.at(key), *kind);
                Ok(())
            }
            Part::End => match self.end() {
                Some(value) => accept(self.loaded(&self.key, Payload::Object(value))),
                None => Ok(()),
            },
            _ => self.add(part, batch, settings),
        });
        outcome.map_err(|problem| Error { offset: self.facts.offset, problem })
    }

    /// Turns to the next key. False if it is to be left out.
    #[inline]
    fn admit(&mut self, facts: &KeyFacts) -> bool {
        self.facts = *facts;
        let is_dead = facts.deadline.is_some_and(|deadline| deadline < self.dead_before);
        self.dead_keys += u64::from(is_dead);
        !is_dead
    }

    #[inline]
    fn loaded<'a>(&self, key: &'a [u8], payload: Payload<'a, Value>) -> Loaded<'a> {
        let KeyFacts { database, deadline, usage, .. } = self.facts;
        Loaded::Key(LoadedKey { database, key, payload, deadline, usage })
    }

    fn begin(&mut self, facts: &KeyFacts, key: &[u8], kind: Type) {
        key.clone_into(&mut self.key);
        self.names.clear();
        self.lost_fields = false;
        self.collection = match (self.admit(facts), kind) {
            (false, _) | (_, Type::String) => Collection::Dead,
            (_, Type::List) => Collection::List(List::default()),
            (_, Type::Set) => Collection::Set(Set::default()),
            (_, Type::SortedSet) => Collection::SortedSet(SortedSet::default()),
            (_, Type::Hash) => Collection::Hash(Hash::default()),
            (_, Type::Stream) => Collection::Stream(Box::default()),
        };
    }

    #[inline]
    fn add(&mut self, part: &Part, batch: &Batch, settings: &Settings) -> Parsed {
        match (&mut self.collection, part) {
            (Collection::List(list), Part::Element(element)) => {
                list.push(End::Right, batch.at(element), ListLimits::of(settings));
                Ok(())
            }
            (Collection::Set(set), Part::Element(member)) => {
                ensure(set.insert(batch.at(member), SetLimits::of(settings)), "duplicate member of a set")
            }
            (Collection::SortedSet(set), Part::Scored(member, score)) => {
                ensure(!score.is_nan(), "a score is not a number")?;
                let before = set.len();
                set.update(batch.at(member), sorted_set::Limits::of(settings), |_| Some(*score));
                ensure(set.len() > before, "duplicate member of a sorted set")
            }
            (Collection::Hash(_), Part::Field { deadline: Some(deadline), .. })
                if *deadline < self.dead_before =>
            {
                self.lost_fields = true;
                Ok(())
            }
            (Collection::Hash(hash), Part::Field { name, value, deadline }) => {
                let (name, value) = (batch.at(name), batch.at(value));
                let is_surely_new = hash.len() < settings.hash_max_listpack_entries
                    && self.names.insert(self.names.hasher().hash_one(name));
                if is_surely_new && deadline.is_none() {
                    hash.add_new(name, value, settings);
                    return Ok(());
                }
                let deadline = deadline.map(|deadline| deadline.min(Hash::MAX_DEADLINE));
                ensure(hash.set(name, value, deadline, settings), "duplicate field of a hash")
            }
            (Collection::Stream(stream), Part::Stream(part)) => stream.add(part, batch, settings),
            (collection, _) => ensure(matches!(collection, Collection::Dead), "contents of another type"),
        }
    }

    fn end(&mut self) -> Option<Value> {
        let value: Value = match std::mem::take(&mut self.collection) {
            Collection::Dead => return None,
            Collection::List(list) => list.into(),
            Collection::Set(set) => set.into(),
            Collection::SortedSet(set) => set.into(),
            Collection::Hash(hash) => hash.into(),
            Collection::Stream(builder) => builder.stream.into(),
        };
        if value.is_exhausted() {
            // Old versions of Redis could write an empty collection, which is left out too.
            self.dead_keys += u64::from(self.lost_fields);
            return None;
        }
        Some(value)
    }
}
