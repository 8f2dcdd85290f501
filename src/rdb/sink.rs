//! Where a snapshot goes.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Chunk;

/// A chunk is handed on once it has this many bytes.
pub const CHUNK_BYTES: usize = 128 << 10;

/// The walk of a snapshot waits while its sink holds this much.
pub const WALK_BACKLOG: usize = 2 << 20;

/// No method may block. Whatever shrinks the backlog or ends the work must wake the executor.
/// Dropping a sink before its end abandons the snapshot.
pub trait Sink {
    /// Takes the next piece of the RDB file, for an `rdb::Writer`.
    fn write(&mut self, chunk: Chunk);

    /// A chunk that it is done with, emptied.
    fn spare(&mut self) -> Option<Chunk>;

    /// Follows the last piece.
    fn finish(&mut self);

    /// The length of the chunks that it has taken and still holds.
    fn backlog(&self) -> usize;

    /// The part of the backlog that does not wait for another server.
    fn own_backlog(&self) -> usize {
        self.backlog()
    }

    /// Whether it waits for the disk to take what was written. The walk rests meanwhile, and writers go on.
    fn is_syncing(&self) -> bool {
        false
    }

    /// Whether it has failed, or has finished and delivered everything.
    fn has_ended(&self) -> bool;

    /// Once it has ended: how many bytes it delivered.
    fn outcome(&mut self) -> io::Result<u64>;
}

/// Chunks on their way back from the thread that has written them.
#[derive(Default)]
pub struct Spares(Mutex<Vec<Chunk>>);

impl Spares {
    /// As many as the walk can have under way. Writes make further chunks of their own, without end.
    const MOST: usize = WALK_BACKLOG / CHUNK_BYTES;

    /// One that has grown for a big value is not kept.
    pub fn give_back(&self, mut chunk: Chunk) {
        if chunk.len() > 2 * CHUNK_BYTES {
            return;
        }
        chunk.clear();
        let mut spares = lock(&self.0);
        if spares.len() < Self::MOST {
            spares.push(chunk);
        }
    }

    pub fn take(&self) -> Option<Chunk> {
        lock(&self.0).pop()
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
