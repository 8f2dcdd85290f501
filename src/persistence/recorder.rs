//! Turns a snapshot's keys into the chunks of an RDB file, and holds those until the sink has room.

use std::collections::VecDeque;
use std::mem;

use crate::keyspace::{Database, Keyspace, Saver};
use crate::rdb::sink::{CHUNK_BYTES, Sink, WALK_BACKLOG};
use crate::rdb::{Chunk, Version};
use crate::table::Payload;
use crate::value::Value;
use crate::value::rdb::{Encoder, Heading};

pub struct Recorder {
    version: Version,
    /// Chunks that come before `open`.
    closed: VecDeque<Chunk>,
    open: Chunk,
    /// While a key comes in parts: the other keys that have been saved meanwhile, which have to follow it.
    held: Option<Held>,
    /// The memory of the chunks in `closed` and in `Held::closed`.
    queued_bytes: usize,
    /// How many keys, and keys with a deadline, each database had; until its first entry announces that.
    sizes: Vec<Option<(usize, usize)>>,
    saved_keys: usize,
}

struct Held {
    closed: VecDeque<Chunk>,
    open: Chunk,
}

impl Recorder {
    pub fn new<'a>(
        keyspace: &Keyspace,
        version: Version,
        aux: &[(&str, &[u8])],
        libraries: impl Iterator<Item = &'a [u8]>,
    ) -> Self {
        let mut open = Chunk::new(version);
        open.header();
        for (name, value) in aux {
            open.aux(name.as_bytes(), value);
        }
        for source in libraries {
            open.function(source);
        }
        let dicts = keyspace.databases().iter().map(Database::dict);
        let sizes = dicts.map(|dict| Some((dict.len(), dict.expiring_len()))).collect();
        Self { version, closed: VecDeque::new(), open, held: None, queued_bytes: 0, sizes, saved_keys: 0 }
    }

    pub fn saved_keys(&self) -> usize {
        self.saved_keys
    }

    /// The memory of the chunks that it has not handed on.
    #[inline]
    pub fn allocated(&self) -> usize {
        self.queued_bytes + self.open.allocated() + self.held.as_ref().map_or(0, |held| held.open.allocated())
    }

    /// Whether a full chunk waits for the sink.
    pub fn has_chunk(&self) -> bool {
        self.open.len() >= CHUNK_BYTES || !self.closed.is_empty()
    }

    /// Hands on full chunks while the sink has room, and gives their length.
    #[inline]
    pub fn send_chunks(&mut self, sink: &mut dyn Sink) -> usize {
        let mut sent = 0;
        while self.has_chunk() && sink.backlog() < WALK_BACKLOG {
            let chunk = match self.closed.pop_front() {
                Some(chunk) => {
                    self.queued_bytes -= chunk.allocated();
                    chunk
                }
                None => {
                    mem::replace(&mut self.open, sink.spare().unwrap_or_else(|| Chunk::new(self.version)))
                }
            };
            sent += chunk.len();
            sink.write(chunk);
        }
        sent
    }

    /// Hands on the rest, after the last entry.
    pub fn finish(&mut self, sink: &mut dyn Sink) {
        for chunk in self.closed.drain(..) {
            sink.write(chunk);
        }
        self.queued_bytes = 0;
        sink.write(mem::replace(&mut self.open, Chunk::new(self.version)));
        sink.finish();
    }

    /// The chunk for a new key.
    #[inline]
    fn chunk_for(&mut self, database: usize) -> &mut Chunk {
        self.saved_keys += 1;
        let (closed, open) = match &mut self.held {
            Some(held) => (&mut held.closed, &mut held.open),
            None => (&mut self.closed, &mut self.open),
        };
        // The walk's own chunks leave before they are this long, and then come back as spares.
        if open.len() >= CHUNK_BYTES + CHUNK_BYTES / 2 {
            self.queued_bytes += close(mem::replace(open, Chunk::new(self.version)), closed);
        }
        if let Some((keys, expiring)) = self.sizes[database].take() {
            open.database_size(database, keys, expiring);
        }
        open
    }
}

/// Queues a chunk, and gives its memory.
#[cold]
fn close(mut chunk: Chunk, queue: &mut VecDeque<Chunk>) -> usize {
    chunk.encoder.shrink_to_fit();
    let bytes = chunk.allocated();
    queue.push_back(chunk);
    bytes
}

impl Saver for Recorder {
    #[inline]
    fn save(&mut self, heading: Heading, payload: Payload<&Value>) {
        self.chunk_for(heading.database).entry(heading, payload);
    }

    fn begin(&mut self, heading: Heading, tag: u8) {
        debug_assert!(self.held.is_none(), "one key comes in parts at a time");
        self.chunk_for(heading.database).heading(heading, tag);
        self.held = Some(Held { closed: VecDeque::new(), open: Chunk::new(self.version) });
    }

    fn part(&mut self) -> &mut Encoder {
        &mut self.open.encoder
    }

    fn end(&mut self) {
        if let Some(mut held) = self.held.take().filter(|held| held.open.len() > 0) {
            self.queued_bytes += close(mem::replace(&mut self.open, held.open), &mut self.closed);
            self.closed.append(&mut held.closed);
        }
    }
}
