//! S3-FIFO eviction, after Yang et al., "FIFO queues are all you need for cache eviction", SOSP 2023.
//!
//! A new key waits in a small probation queue, and goes unless it is read again; so a scan passes through
//! without displacing anything. Keys that prove themselves, and keys that come back soon after being
//! evicted, go to the main queue, where each read buys another lap.
//!
//! A queue holds hashes, not addresses, so entries may move or go without telling it. An entry's access
//! word names its ticket in the queue, and any other ticket with its hash is stale.
//!
//! All databases share the queues, so a key's fate does not depend on which one it is in.

use super::ghosts::Ghosts;
use super::queue::{CHUNK_LEN, Label, Queue};
use super::recency::Ticket;
use super::{MOST_DRAWS, Policy, Recency, Victim};
use crate::config::Scope;
use crate::keyspace::lifecycle::Removal;
use crate::keyspace::{Database, Keyspace, Options};
use crate::table::{EntryPosition, KeyHash};
use crate::value::Item;

pub const PROBATION_PERCENT: usize = 10;
/// Reads that a key on probation needs. One is too few: it often belongs to the burst that wrote the key.
pub const READS_TO_PROMOTE: u8 = 2;
const PREFETCH_DISTANCE: usize = 4;

pub struct S3Fifo;

impl Policy for S3Fifo {
    fn on_insert(keyspace: &mut Keyspace, position: EntryPosition, hash: KeyHash) {
        keyspace.issue_ticket(position, hash, true);
    }

    #[inline]
    fn on_access(recency: &mut Recency, word: u32) -> u32 {
        recency.with_read(word)
    }

    /// Under a volatile policy, a key needs a ticket exactly while it has a deadline.
    fn on_resize(keyspace: &mut Keyspace, position: EntryPosition, hash: KeyHash) {
        keyspace.issue_ticket(position, hash, false);
    }

    /// A key that fails probation is remembered, in case it comes back.
    fn on_remove(keyspace: &mut Keyspace, item: Item, cause: Removal) {
        let Keyspace { queues, databases, selected, options, .. } = keyspace;
        let database = &mut databases[*selected];
        queues.recount(database, options.policy.scope);
        if matches!(cause, Removal::Evicted)
            && Ticket::of(item.access()).is_some_and(|ticket| !ticket.in_main)
        {
            queues.ghosts.add(database.dict.hash(item.key()), queues.keys + 1);
        }
    }

    fn victim(keyspace: &mut Keyspace) -> Victim {
        if keyspace.queues.keys == 0 {
            return Victim::Nothing;
        }
        keyspace.adopt_some();
        keyspace.queues.next_out(&keyspace.databases, &keyspace.options)
    }

    fn tidy(keyspace: &mut Keyspace) -> bool {
        let Keyspace { queues, databases, options, .. } = keyspace;
        (0..CHUNK_LEN).take_while(|_| queues.tidy(databases, options.policy.scope)).count() > 0
    }
}

/// A key whose ticket has come to the front.
struct Called<'a> {
    database: usize,
    position: EntryPosition,
    item: Item<'a>,
    hash: KeyHash,
    reads: u8,
}

/// They hold no memory under other policies.
#[derive(Default)]
pub struct Queues {
    /// Probation, then main.
    queues: [Queue; 2],
    ghosts: Ghosts,
    /// How many keys may be evicted: the sum of each database's `queued_keys`.
    keys: usize,
    /// Each database's label, and each label's database. Past their ends, the two are the same.
    labels: Vec<Label>,
    indexes: Vec<usize>,
    /// Where the walk stands that takes in the keys from before the policy was chosen.
    adopting: Option<(Label, u32)>,
    /// The mean idle time of the keys adopted lately.
    usual_idle: u64,
}

impl Queues {
    /// For databases whose keys have no tickets yet.
    pub(super) fn adopting(databases: &mut [Database], scope: Scope) -> Self {
        let mut queues = Self::default();
        for database in databases {
            database.queued_keys = 0;
            queues.recount(database, scope);
        }
        queues.adopting = (queues.keys > 0).then_some((0, 0));
        queues
    }

    fn len(&self) -> usize {
        self.queues[0].len() + self.queues[1].len()
    }

    /// Follows a change to a database's keys.
    #[inline]
    fn recount(&mut self, database: &mut Database, scope: Scope) {
        let keys = database.evictable(scope);
        self.keys = self.keys + keys - std::mem::replace(&mut database.queued_keys, keys);
    }

    #[inline]
    fn index_of(&self, label: Label) -> usize {
        self.indexes.get(label as usize).copied().unwrap_or(label as usize)
    }

    pub(in crate::keyspace) fn follow_swap(&mut self, first: usize, second: usize) {
        for index in self.labels.len()..=first.max(second) {
            self.labels.push(index as Label);
            self.indexes.push(index);
        }
        self.labels.swap(first, second);
        self.indexes[self.labels[first] as usize] = first;
        self.indexes[self.labels[second] as usize] = second;
    }

    /// Comes before a flush. The database's tickets go stale, and are tidied away unless no others are left.
    pub(in crate::keyspace) fn forget(&mut self, database: &Database) {
        self.keys -= database.queued_keys;
        if self.keys == 0 {
            *self = Self::default();
        }
    }

    fn enqueue(&mut self, database: usize, item: Item, hash: KeyHash, in_main: bool, reads: u8) {
        let label = self.labels.get(database).copied().unwrap_or(database as Label);
        let number = self.queues[usize::from(in_main)].push(label, hash);
        item.set_access(Ticket { in_main, number, reads }.stamp(item.access()));
    }

    /// Takes a queue's first ticket, and returns its key unless the ticket is stale.
    fn pop<'a>(&mut self, databases: &'a [Database], in_main: bool, scope: Scope) -> Option<Called<'a>> {
        let (label, hash, number) = self.queues[usize::from(in_main)].pop()?;
        let queue = &self.queues[usize::from(in_main)];
        if let Some((label, hash)) = queue.get(2 * PREFETCH_DISTANCE) {
            databases[self.index_of(label)].dict.prefetch_bucket(hash);
        }
        if let Some((label, hash)) = queue.get(PREFETCH_DISTANCE) {
            databases[self.index_of(label)].dict.prefetch_entry(hash);
        }
        let database = self.index_of(label);
        let dict = &databases[database].dict;
        let (position, item) = dict.find_by(hash, |item| {
            Ticket::of(item.access()).is_some_and(|ticket| ticket.is(in_main, number))
                && dict.hash(item.key()) == hash
        })?;
        let reads = Ticket::of(item.access())?.reads;
        if !is_evictable(item, scope) {
            item.set_access(Ticket::remove(item.access()));
            return None;
        }
        Some(Called { database, position, item, hash, reads })
    }

    /// Moves the queues on until a key falls out, or that has taken long enough for one step.
    fn next_out(&mut self, databases: &[Database], options: &Options) -> Victim {
        let scope = options.policy.scope;
        let mut spared = 0;
        for _ in 0..CHUNK_LEN {
            // Protected keys gather in the main queue, which may then have nothing else to give.
            let percent = if spared < MOST_DRAWS { PROBATION_PERCENT } else { 0 };
            let is_probation_short = self.queues[0].len() * 100 < (self.keys * percent).max(1);
            let in_main = is_probation_short && (self.queues[1].len() > 0 || self.adopting.is_some());
            let Some(Called { database, position, item, hash, reads }) = self.pop(databases, in_main, scope)
            else {
                continue;
            };
            match (in_main, reads) {
                _ if options.protects(item.key()) => {
                    spared += 1;
                    self.enqueue(database, item, hash, true, reads);
                }
                (true, 1..) => self.enqueue(database, item, hash, true, reads - 1),
                (false, READS_TO_PROMOTE..) => self.enqueue(database, item, hash, true, 0),
                _ => return Victim::Key { database, position },
            }
        }
        if spared > CHUNK_LEN * 3 / 4 { Victim::Nothing } else { Victim::NotYet }
    }

    /// Drops a stale ticket or two, if there are many. False if there are not.
    fn tidy(&mut self, databases: &[Database], scope: Scope) -> bool {
        if self.len() <= self.keys + self.keys / 2 + CHUNK_LEN {
            return false;
        }
        for in_main in [false, true] {
            if let Some(Called { database, item, hash, reads, .. }) = self.pop(databases, in_main, scope) {
                self.enqueue(database, item, hash, in_main, reads);
            }
        }
        true
    }

    /// Puts a key from before the policy into the main queue, a warmer one with a lap in hand.
    fn adopt(&mut self, database: usize, item: Item, hash: KeyHash, recency: &Recency) {
        let idle = recency.idle_millis(item.access());
        self.usual_idle = (self.usual_idle * 15 + idle) / 16;
        let reads = Ticket::of(item.access()).map_or(u8::from(idle < self.usual_idle), |ticket| ticket.reads);
        self.enqueue(database, item, hash, true, reads);
    }

    /// Gives a key that has just been loaded the place that it had when it was saved, if the file tells.
    pub(in crate::keyspace) fn admit_loaded(
        &mut self,
        (index, database): (usize, &mut Database),
        position: EntryPosition,
        hash: KeyHash,
        recency: &Recency,
    ) {
        self.recount(database, recency.policy.scope);
        let item = database.dict.at(position);
        match Ticket::of(item.access()) {
            _ if !is_evictable(item, recency.policy.scope) => item.set_access(Ticket::remove(item.access())),
            Some(ticket) => self.enqueue(index, item, hash, ticket.in_main, ticket.reads),
            None => self.adopt(index, item, hash, recency),
        }
    }

    /// Relocates a few of the blocks. Returns the next cursor; start at 0 and stop at 0.
    pub(in crate::keyspace) fn defragment(&mut self, cursor: u32) -> u32 {
        const STEP: usize = 128;
        let blocks = cursor as usize..cursor as usize + STEP;
        let mut most = self.ghosts.relocate(blocks.clone());
        for queue in &mut self.queues {
            most = most.max(queue.relocate(blocks.clone()));
        }
        if blocks.end < most { blocks.end as u32 } else { 0 }
    }
}

fn is_evictable(item: Item, scope: Scope) -> bool {
    scope == Scope::AllKeys || item.deadline().is_some()
}

impl Keyspace {
    /// Gives a key a ticket, if it may be evicted and is new or has none.
    fn issue_ticket(&mut self, position: EntryPosition, hash: KeyHash, is_new: bool) {
        let scope = self.options.policy.scope;
        self.queues.recount(&mut self.databases[self.selected], scope);
        let item = self.databases[self.selected].dict.at(position);
        // A key that is renamed or loaded brings its standing along.
        let former = Ticket::of(item.access());
        if !is_evictable(item, scope) {
            item.set_access(Ticket::remove(item.access()));
        } else if is_new || former.is_none() {
            let in_main = self.queues.ghosts.take(hash) || former.is_some_and(|ticket| ticket.in_main);
            self.queues.enqueue(self.selected, item, hash, in_main, former.map_or(0, |ticket| ticket.reads));
            self.queues.tidy(&self.databases, scope);
        }
    }

    /// Takes in a few of the keys that have no ticket.
    fn adopt_some(&mut self) {
        let Self { queues, databases, recency, options, .. } = self;
        let lacks_tickets = queues.len() < queues.keys;
        let Some((first, cursor)) = queues.adopting.or(lacks_tickets.then_some((0, 0))) else { return };
        let has_keys = |&label: &Label| !databases[queues.index_of(label)].dict.is_empty();
        let Some(label) = (first..databases.len() as Label).find(has_keys) else {
            queues.adopting = None;
            return;
        };
        let index = queues.index_of(label);
        let dict = &databases[index].dict;
        let next = dict.scan(if label == first { cursor } else { 0 }, |item| {
            if is_evictable(item, options.policy.scope) {
                queues.adopt(index, item, dict.hash(item.key()), recency);
            } else {
                item.set_access(Ticket::remove(item.access()));
            }
        });
        queues.adopting = Some((label + Label::from(next == 0), next));
    }
}
