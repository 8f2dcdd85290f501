//! The plain values that are being watched. A ticket holds a hash, so a key may move or go without telling it.

use std::collections::VecDeque;

use crate::keyspace::Keyspace;
use crate::table::{EntryPosition, KeyHash, Notes};
use crate::value;

/// The most tickets in one queue. What does not fit is left to a sweep.
const MOST_TICKETS: usize = 1 << 16;
/// Under a small limit, a queue has one ticket for each so many bytes.
const LIMIT_PER_TICKET: usize = 8192;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    /// Just written, and not yet known to be hot or cold.
    Written,
    /// Used often. These give way to each other in the order of a clock, once they take more than their share.
    Hot,
    /// To be looked at again in a while: values that are being edited, and collections with members in use.
    Later,
    /// Lists under `list-compress-depth`.
    Lists,
}

#[derive(Clone, Copy)]
pub(super) struct Ticket {
    database: u32,
    hash: KeyHash,
    /// The low bits of the monotonic milliseconds when it was issued.
    issued: u32,
    /// In `Hot`, the value's size. Elsewhere `Pressure::growth` when it was issued.
    pub bytes: u64,
}

impl Ticket {
    pub fn age(&self, now: u64) -> u64 {
        (now as u32).wrapping_sub(self.issued).into()
    }
}

#[derive(Default)]
pub(super) struct Queues {
    tickets: [VecDeque<Ticket>; 4],
    capacity: usize,
    pub hot_bytes: usize,
}

/// A key whose ticket has come to the front.
#[derive(Clone, Copy)]
pub(super) struct Called {
    pub database: usize,
    pub position: EntryPosition,
    pub hash: KeyHash,
}

impl Queues {
    pub fn new(limit: usize) -> Self {
        let mut queues = Self::default();
        queues.resize(limit);
        queues
    }

    pub fn resize(&mut self, limit: usize) {
        self.capacity = if limit == 0 { MOST_TICKETS } else { (limit / LIMIT_PER_TICKET).min(MOST_TICKETS) };
    }

    pub fn front(&self, queue: Queue) -> Option<&Ticket> {
        self.tickets[queue as usize].front()
    }

    pub fn is_nearly_full(&self, queue: Queue) -> bool {
        self.tickets[queue as usize].len() > self.capacity / 4 * 3
    }

    pub fn allocated(&self) -> usize {
        self.tickets.iter().map(|queue| queue.capacity() * size_of::<Ticket>()).sum()
    }
}

impl Keyspace {
    /// Watches a key from now on, or leaves it to a sweep if the queue is full.
    pub(super) fn enqueue(&mut self, queue: Queue, database: usize, position: EntryPosition, hash: KeyHash) {
        let item = self.databases[database].dict.at(position);
        let growth = self.growth();
        let queues = &mut self.compression.queues;
        if queues.tickets[queue as usize].len() >= queues.capacity {
            item.set_notes(Notes::QUEUED, false);
            return self.compression.note_untracked(item);
        }
        let bytes = if queue == Queue::Hot {
            let size = value::allocated_by(item, 8);
            queues.hot_bytes += size;
            size as u64
        } else {
            growth
        };
        let issued = self.recency.millis() as u32;
        queues.tickets[queue as usize].push_back(Ticket { database: database as u32, hash, issued, bytes });
        item.set_notes(Notes::QUEUED, true);
        item.set_notes(Notes::USED, false);
    }

    /// Takes a queue's first ticket, and returns its key unless that has gone.
    pub(super) fn dequeue(&mut self, queue: Queue) -> Option<Called> {
        let queues = &mut self.compression.queues;
        let Ticket { database, hash, bytes, .. } = queues.tickets[queue as usize].pop_front()?;
        if queue == Queue::Hot {
            queues.hot_bytes -= bytes as usize;
        }
        let database = database as usize;
        let dict = &self.databases[database].dict;
        let (position, _) =
            dict.find_by(hash, |item| item.notes().contains(Notes::QUEUED) && dict.hash(item.key()) == hash)?;
        Some(Called { database, position, hash })
    }
}
