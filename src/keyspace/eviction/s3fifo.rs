//! S3-FIFO eviction, after Yang et al., "FIFO queues are all you need for cache eviction", SOSP 2023.
//!
//! A new key waits in a small probation queue, and goes unless it is read again; so a scan passes through
//! without displacing anything. Keys that prove themselves, and keys that come back soon after being
//! evicted, go to the main queue, where each read buys another lap.
//!
//! A queue holds hashes, not addresses, so entries may move or go without telling it. An entry's access
//! word names its ticket in the queue, and any other ticket with its hash is stale.

use std::collections::VecDeque;

use super::recency::Ticket;
use super::{Policy, PolicyState, Recency, Victim};
use crate::config::Scope;
use crate::keyspace::lifecycle::Removal;
use crate::keyspace::{Database, Keyspace};
use crate::memory::{self, Relocate};
use crate::table::{Dict, EntryPosition, KeyHash};
use crate::value::{Item, Value};

const PROBATION_PERCENT: usize = 10;
/// Reads that a key on probation needs. One is too few: it often belongs to the burst that wrote the key.
const READS_TO_PROMOTE: u8 = 2;
const CHUNK_LEN: usize = 128;
const PREFETCH_DISTANCE: usize = 4;
const GHOST_WAYS: usize = 8;
const GHOST_SETS_PER_BLOCK: usize = 32;

pub struct S3Fifo;

impl Policy for S3Fifo {
    fn on_insert(database: &mut Database, scope: Scope, position: EntryPosition, hash: KeyHash) {
        database.issue_ticket(scope, position, hash, true);
    }

    #[inline]
    fn on_access(recency: &mut Recency, word: u32) -> u32 {
        recency.with_read(word)
    }

    /// Under a volatile policy, a key needs a ticket exactly while it has a deadline.
    fn on_resize(database: &mut Database, scope: Scope, position: EntryPosition, hash: KeyHash) {
        database.issue_ticket(scope, position, hash, false);
    }

    /// A key that fails probation is remembered, in case it comes back.
    #[inline]
    fn on_remove(database: &mut Database, scope: Scope, item: Item, cause: Removal) {
        if matches!(cause, Removal::Evicted)
            && Ticket::of(item.access()).is_some_and(|ticket| !ticket.in_main)
        {
            let keys_before = database.evictable(scope) + 1;
            database.policy.queues.ghosts.add(database.dict.hash(item.key()), keys_before);
        }
    }

    fn victim(keyspace: &mut Keyspace) -> Victim {
        let Some(database) = keyspace.random_database() else { return Victim::Nothing };
        keyspace
            .next_out_of_queues(database)
            .map_or(Victim::NotYet, |position| Victim::Key { database, position })
    }

    fn tidy(database: &mut Database, scope: Scope) -> bool {
        (0..CHUNK_LEN).take_while(|_| database.tidy_queues(scope)).count() > 0
    }
}

/// A FIFO of hashes, in small blocks so that it never grows by much at once.
#[derive(Default)]
struct Queue {
    chunks: VecDeque<memory::Box<[[u8; KeyHash::BYTES]; CHUNK_LEN]>>,
    popped: usize,
    pushed: usize,
}

impl Queue {
    fn len(&self) -> usize {
        self.pushed - self.popped
    }

    fn get(&self, index: usize) -> Option<KeyHash> {
        let at = self.popped % CHUNK_LEN + index;
        (index < self.len()).then(|| KeyHash::from_bytes(self.chunks[at / CHUNK_LEN][at % CHUNK_LEN]))
    }

    /// Returns the ticket's number.
    fn push(&mut self, hash: KeyHash) -> usize {
        if self.pushed.is_multiple_of(CHUNK_LEN) {
            self.chunks.push_back(memory::boxed([[0; KeyHash::BYTES]; CHUNK_LEN]));
        }
        self.chunks.back_mut().expect("a chunk has room")[self.pushed % CHUNK_LEN] = hash.to_bytes();
        self.pushed += 1;
        self.pushed - 1
    }

    fn pop(&mut self) -> Option<(KeyHash, usize)> {
        let hash = self.get(0)?;
        self.popped += 1;
        if self.popped.is_multiple_of(CHUNK_LEN) {
            self.chunks.pop_front();
        }
        Some((hash, self.popped - 1))
    }
}

/// Fingerprints of keys that failed probation lately: about as many as there are keys, at two bytes each.
/// Each set forgets its oldest.
#[derive(Default)]
struct Ghosts(Vec<Option<memory::Box<[[u16; GHOST_WAYS]; GHOST_SETS_PER_BLOCK]>>>);

impl Ghosts {
    /// The block, the set in it, and the fingerprint.
    fn locate(&self, hash: KeyHash) -> (usize, usize, u16) {
        let mixed = hash.mixed();
        let set = ((mixed >> 32) * (self.0.len() * GHOST_SETS_PER_BLOCK) as u64) >> 32;
        (
            set as usize / GHOST_SETS_PER_BLOCK,
            set as usize % GHOST_SETS_PER_BLOCK,
            ((mixed >> 16) as u16).max(1),
        )
    }

    fn add(&mut self, hash: KeyHash, keys: usize) {
        let wanted = keys.div_ceil(GHOST_WAYS * GHOST_SETS_PER_BLOCK);
        if wanted > self.0.len() * 3 / 2 || wanted * 2 < self.0.len() {
            self.0 = vec![None; wanted];
        }
        let (block, set, fingerprint) = self.locate(hash);
        let set = &mut self.0[block].get_or_insert_with(|| memory::boxed(Default::default()))[set];
        set.rotate_right(1);
        set[0] = fingerprint;
    }

    fn take(&mut self, hash: KeyHash) -> bool {
        let (block, set, fingerprint) = self.locate(hash);
        let Some(Some(block)) = self.0.get_mut(block) else { return false };
        block[set].iter_mut().find(|ghost| **ghost == fingerprint).map(std::mem::take).is_some()
    }
}

/// One database's queues. They hold no memory under other policies.
#[derive(Default)]
pub(super) struct Queues {
    /// Probation, then main.
    queues: [Queue; 2],
    ghosts: Ghosts,
    /// Where the walk stands that takes in the keys from before the policy was chosen.
    adopting: Option<u32>,
    /// The mean idle time of the keys adopted lately.
    usual_idle: u64,
}

impl Queues {
    /// For a database whose keys have no tickets yet.
    pub fn adopting() -> Self {
        Self { adopting: Some(0), ..Self::default() }
    }

    fn len(&self) -> usize {
        self.queues[0].len() + self.queues[1].len()
    }

    fn enqueue(&mut self, item: Item, hash: KeyHash, in_main: bool, reads: u8) {
        let number = self.queues[usize::from(in_main)].push(hash);
        item.set_access(Ticket { in_main, number, reads }.stamp(item.access()));
    }

    /// Takes a queue's first ticket, and returns its entry unless the ticket is stale.
    fn pop<'a>(
        &mut self,
        dict: &'a Dict<Value>,
        in_main: bool,
        scope: Scope,
    ) -> Option<(EntryPosition, Item<'a>, KeyHash, u8)> {
        let queue = &mut self.queues[usize::from(in_main)];
        let (hash, number) = queue.pop()?;
        queue.get(2 * PREFETCH_DISTANCE).inspect(|&hash| dict.prefetch_bucket(hash));
        queue.get(PREFETCH_DISTANCE).inspect(|&hash| _ = dict.prefetch_entry(hash));
        let (position, item) = dict.find_by(hash, |item| {
            Ticket::of(item.access()).is_some_and(|ticket| ticket.is(in_main, number))
                && dict.hash(item.key()) == hash
        })?;
        let reads = Ticket::of(item.access())?.reads;
        if !is_evictable(item, scope) {
            item.set_access(Ticket::remove(item.access()));
            return None;
        }
        Some((position, item, hash, reads))
    }

    /// Relocates a few of the blocks. Returns the next cursor; start at 0 and stop at 0.
    pub fn defragment(&mut self, cursor: u32) -> u32 {
        const STEP: usize = 128;
        let [probation, main] = &mut self.queues;
        let start = cursor as usize;
        let most = probation.chunks.len().max(main.chunks.len()).max(self.ghosts.0.len());
        for queue in [probation, main] {
            queue.chunks.iter_mut().skip(start).take(STEP).for_each(Relocate::relocate);
        }
        self.ghosts.0.iter_mut().skip(start).take(STEP).flatten().for_each(Relocate::relocate);
        if start + STEP < most { (start + STEP) as u32 } else { 0 }
    }
}

fn is_evictable(item: Item, scope: Scope) -> bool {
    scope == Scope::AllKeys || item.deadline().is_some()
}

impl Database {
    /// Drops a stale ticket or two, if there are many. False if there are not.
    fn tidy_queues(&mut self, scope: Scope) -> bool {
        let keys = self.evictable(scope);
        let is_untidy = self.policy.queues.len() > keys + keys / 2 + CHUNK_LEN;
        for in_main in [false, true].into_iter().filter(|_| is_untidy) {
            if let Some((_, item, hash, reads)) = self.policy.queues.pop(&self.dict, in_main, scope) {
                self.policy.queues.enqueue(item, hash, in_main, reads);
            }
        }
        is_untidy
    }

    /// Gives a key a ticket, if it may be evicted and is new or has none.
    fn issue_ticket(&mut self, scope: Scope, position: EntryPosition, hash: KeyHash, is_new: bool) {
        let item = self.dict.at(position);
        // A renamed key brings its reads along.
        let reads = Ticket::of(item.access()).map(|ticket| ticket.reads);
        if !is_evictable(item, scope) {
            item.set_access(Ticket::remove(item.access()));
        } else if is_new || reads.is_none() {
            let in_main = self.policy.queues.ghosts.take(hash);
            self.policy.queues.enqueue(item, hash, in_main, reads.unwrap_or(0));
            self.tidy_queues(scope);
        }
    }
}

impl Keyspace {
    /// Moves the queues on until a key falls out. None if that takes too long for one step.
    fn next_out_of_queues(&mut self, index: usize) -> Option<EntryPosition> {
        self.adopt_some(index);
        let scope = self.options.policy.scope;
        let keys = self.databases[index].evictable(scope);
        let Database { dict, policy: PolicyState { queues }, .. } = &mut self.databases[index];
        for _ in 0..CHUNK_LEN {
            let probation = queues.queues[0].len();
            let main = queues.queues[1].len();
            let in_main =
                probation * 100 < keys * PROBATION_PERCENT && (main > 0 || queues.adopting.is_some());
            match queues.pop(dict, in_main, scope) {
                None => {}
                Some((position, _, _, 0)) if in_main => return Some(position),
                Some((_, item, hash, reads)) if in_main => queues.enqueue(item, hash, true, reads - 1),
                Some((_, item, hash, READS_TO_PROMOTE..)) => queues.enqueue(item, hash, true, 0),
                Some((position, ..)) => return Some(position),
            }
        }
        None
    }

    /// Puts a few keys from before the policy into the main queue, the warmer ones with a lap in hand.
    fn adopt_some(&mut self, index: usize) {
        let scope = self.options.policy.scope;
        let lacks_tickets =
            self.databases[index].policy.queues.len() < self.databases[index].evictable(scope);
        let Database { dict, policy: PolicyState { queues }, .. } = &mut self.databases[index];
        let Some(cursor) = queues.adopting.or(lacks_tickets.then_some(0)) else { return };
        let next = dict.scan(cursor, |item| {
            if !is_evictable(item, scope) {
                return item.set_access(Ticket::remove(item.access()));
            }
            let idle = self.recency.idle_millis(item.access());
            queues.usual_idle = (queues.usual_idle * 15 + idle) / 16;
            let reads =
                Ticket::of(item.access()).map_or(u8::from(idle < queues.usual_idle), |ticket| ticket.reads);
            queues.enqueue(item, dict.hash(item.key()), true, reads);
        });
        queues.adopting = Some(next).filter(|&next| next != 0);
    }
}
