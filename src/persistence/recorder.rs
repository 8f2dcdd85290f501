//! Turns a snapshot's entries into the chunks of an RDB file.

use std::collections::VecDeque;
use std::mem;

use crate::keyspace::{Database, Keyspace, Recency, Saver};
use crate::rdb::sink::{CHUNK_BYTES, Sink};
use crate::rdb::{Chunk, Version};
use crate::value::{Item, Object, SaveCursor};

/// A collection with more blocks is saved in steps.
const BIG_BLOCKS: usize = 4;

/// An entry of which only the beginning has been saved.
struct Unfinished {
    database: usize,
    key: Box<[u8]>,
    cursor: SaveCursor,
    /// What the barrier has saved meanwhile, which has to follow it in the file.
    held: Chunk,
}

pub struct Recorder {
    version: Version,

    /// Chunks that come before `open`.
    closed: VecDeque<Chunk>,
    open: Chunk,
    unfinished: Option<Unfinished>,
    /// How many keys, and keys with a deadline, each database had; until its first entry announces that.
    sizes: Vec<Option<(usize, usize)>>,
    saved_keys: usize,
}

impl Recorder {
    pub fn new<'a>(
        keyspace: &Keyspace,
        version: Version,
        aux: &[(&str, &[u8])],
        libraries: impl Iterator<Item = &'a [u8]>,
    ) -> Self {
        let databases = keyspace.databases();
        let mut open = Chunk::new(version);
        open.header();
        aux.iter().for_each(|(name, value)| open.aux(name.as_bytes(), value));
        libraries.for_each(|source| open.function(source));
        let sizes = databases.iter().map(Database::dict).map(|dict| Some((dict.len(), dict.expiring_len())));
        let sizes = sizes.collect();
        Self { version, closed: VecDeque::new(), open, unfinished: None, sizes, saved_keys: 0 }
    }

    pub fn saved_keys(&self) -> usize {
        self.saved_keys
    }

    /// The bytes that it has not handed on.
    pub fn buffered(&self) -> usize {
        let held = self.unfinished.as_ref().map(|unfinished| &unfinished.held);
        self.closed.iter().chain([&self.open]).chain(held).map(Chunk::len).sum()
    }

    pub fn has_chunk(&self) -> bool {
        self.open.len() >= CHUNK_BYTES || !self.closed.is_empty()
    }

    /// Hands on the chunks that are full.
    #[inline]
    pub fn send_chunks(&mut self, sink: &mut dyn Sink) {
        self.closed.drain(..).for_each(|chunk| sink.write(chunk));
        if self.open.len() >= CHUNK_BYTES {
            let next = sink.spare().unwrap_or_else(|| Chunk::new(self.version));
            sink.write(mem::replace(&mut self.open, next));
        }
    }

    /// Hands on the rest, after the last entry.
    pub fn finish(&mut self, sink: &mut dyn Sink) {
        self.closed.push_back(mem::replace(&mut self.open, Chunk::new(self.version)));
        self.send_chunks(sink);
        sink.finish();
    }

    /// The chunk for a new entry.
    #[inline]
    fn chunk_for(&mut self, database: usize) -> &mut Chunk {
        self.saved_keys += 1;
        let chunk = self.unfinished.as_mut().map_or(&mut self.open, |unfinished| &mut unfinished.held);
        if let Some((keys, expiring)) = self.sizes[database].take() {
            chunk.database_size(database, keys, expiring);
        }
        chunk
    }
}

impl Saver for Recorder {
    #[inline]
    fn save(&mut self, database: usize, item: Item, recency: &Recency) {
        if self
            .unfinished
            .as_ref()
            .is_some_and(|begun| begun.database == database && *begun.key == *item.key())
        {
            while !self.save_part(database, item, recency) {}
            return;
        }
        let usage = recency.usage(item);
        self.chunk_for(database).entry(database, item, usage);
    }

    #[inline]
    fn is_big(&self, item: Item) -> bool {
        item.object().is_some_and(|value| value.block_count() > BIG_BLOCKS)
    }

    fn save_part(&mut self, database: usize, item: Item, recency: &Recency) -> bool {
        self.unfinished = match self.unfinished.take() {
            None => {
                let usage = recency.usage(item);
                let held = Chunk::new(self.version);
                let cursor = self.chunk_for(database).begin_entry(database, item, usage);
                cursor.map(|cursor| Unfinished { database, key: item.key().into(), cursor, held })
            }
            Some(begun) => match self.open.continue_entry(item, begun.cursor) {
                Some(cursor) => Some(Unfinished { cursor, ..begun }),
                None if begun.held.len() == 0 => None,
                None => {
                    self.closed.push_back(mem::replace(&mut self.open, begun.held));
                    None
                }
            },
        };
        self.unfinished.is_none()
    }
}
