//! Makes values of batches, on the executor's thread.

use crate::config::Settings;
use crate::table::Payload;
use crate::value::compression::Compressor;
use crate::value::rdb::error::{Error, Problem};
use crate::value::rdb::{Batch, BuildContext, KeyFacts, Part, Usage};
use crate::value::{Object, Value, ValueBuilder, string_payload};

/// A file's auxiliary fields, as names and values.
pub type Aux = Vec<(Vec<u8>, Vec<u8>)>;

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

/// Holds the collection that one batch began and a later one will end.
#[derive(Default)]
pub struct Builder {
    /// Keys and fields with an earlier deadline are left out.
    dead_before: i64,
    facts: KeyFacts,
    key: Vec<u8>,
    /// None between collections, and for one that is left out.
    collection: Option<ValueBuilder>,
    has_dropped_members: bool,
    /// How many members it has, and had when compressing last began on it.
    members: usize,
    compressed_members: usize,
    compress_cursor: u64,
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
                batch.at(key).clone_into(&mut self.key);
                self.has_dropped_members = false;
                self.members = 0;
                self.compressed_members = 0;
                self.compress_cursor = 0;
                self.collection = self.admit(facts).then(|| ValueBuilder::new(*kind));
                Ok(())
            }
            Part::End => match self.end() {
                Some(value) => accept(self.loaded(&self.key, Payload::Object(value))),
                None => Ok(()),
            },
            Part::Member(part) => {
                self.members += 1;
                let has_dropped_members = &mut self.has_dropped_members;
                let mut context =
                    BuildContext { batch, settings, dead_before: self.dead_before, has_dropped_members };
                self.collection.as_mut().map_or(Ok(()), |collection| collection.add(part, &mut context))
            }
        });
        outcome.map_err(|problem| Error { offset: self.facts.offset, problem })
    }

    /// Compresses a little of the collection that is being built. False if it has grown too little since the last time.
    pub fn compress(&mut self, compressor: &mut Compressor) -> bool {
        let Some(collection) = &mut self.collection else { return false };
        if self.compress_cursor == 0 {
            if self.members - self.compressed_members <= self.members / 64 {
                return false;
            }
            self.compressed_members = self.members;
        }
        self.compress_cursor = collection.compress(self.compress_cursor, compressor);
        true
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

    fn end(&mut self) -> Option<Value> {
        let value = self.collection.take()?.finish();
        if value.is_exhausted() {
            // Old versions of Redis could write an empty collection, which is left out too.
            self.dead_keys += u64::from(self.has_dropped_members);
            return None;
        }
        Some(value)
    }
}
