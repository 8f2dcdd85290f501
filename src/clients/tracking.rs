//! Client-side caching: who may have cached which keys, and telling them when that is out of date.
//!
//! As in Redis, a key is tracked by its name alone, whatever the database.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::ops::Bound;

use bitflags::bitflags;
use foldhash::HashMap;

use super::registry::Registry;
use super::{Client, ClientFlags};
use crate::config::Settings;
use crate::context::{ClientId, Flags, Resolved};
use crate::resp::{Argv, Protocol, Reply};

/// How many keys a round may drop from the table, beyond as many as it added.
const KEYS_PER_ROUND: usize = 2000;

/// What a key takes in the table besides its name: its share of a half-full node, and the rounding of two blocks.
const KEY_BYTES: usize = 104;
/// A list of readers grows by doubling.
const READER_BYTES: usize = 2 * size_of::<ClientId>();

type Name = Box<[u8]>;

bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct TrackingMode: u8 {
        const BCAST = 1;
        const OPTIN = 1 << 1;
        const OPTOUT = 1 << 2;
        /// CLIENT CACHING has reversed OPTIN or OPTOUT for the next command.
        const EXCEPTION = 1 << 3;
        const NOLOOP = 1 << 4;
        const BROKEN_REDIRECT = 1 << 5;
    }
}

/// One client's options.
#[derive(Default)]
pub struct Tracker {
    pub mode: TrackingMode,
    pub redirect: Option<ClientId>,
    pub prefixes: BTreeSet<Name>,
}

#[derive(Default)]
struct Broadcast {
    listeners: BTreeSet<ClientId>,
    /// The keys changed in this round, each with its author if one client made all the changes.
    changed: BTreeMap<Name, Option<ClientId>>,
}

#[derive(Default)]
pub struct Tracking {
    trackers: HashMap<ClientId, Tracker>,
    /// Each key's readers, sorted. A tree, because it grows without a pause.
    readers: BTreeMap<Name, Vec<ClientId>>,
    reader_count: usize,
    name_bytes: usize,
    added_this_round: usize,
    /// What the table took at the end of the last round.
    former_bytes: usize,
    /// The last round has left it over a bound.
    is_too_large: bool,
    /// A full table gives up its keys in turn, going on from this one.
    last_dropped: Name,
    /// Old tables, freed a little at a time.
    discarded: Vec<btree_map::IntoIter<Name, Vec<ClientId>>>,
    broadcasts: BTreeMap<Name, Broadcast>,
    has_broadcasts_due: bool,
}

impl Tracking {
    #[inline]
    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    /// Pairs of a key and a client that has read it.
    pub fn item_count(&self) -> usize {
        self.reader_count
    }

    /// About how much memory the table takes.
    pub fn allocated(&self) -> usize {
        self.name_bytes + self.key_count() * KEY_BYTES + self.reader_count * READER_BYTES
    }

    /// Whether further rounds are needed to free memory, even if no client sends anything.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.is_too_large || !self.discarded.is_empty()
    }

    pub fn prefix_count(&self) -> usize {
        self.broadcasts.len()
    }

    pub fn of(&self, id: ClientId) -> Option<&Tracker> {
        self.trackers.get(&id)
    }

    /// Whom a client's invalidations go to: 0 for itself, -1 if it is not tracking.
    pub fn redirect_of(&self, id: ClientId) -> i64 {
        self.of(id).map_or(-1, |tracker| tracker.redirect.unwrap_or_default().0 as i64)
    }

    pub fn of_mut(&mut self, id: ClientId) -> Option<&mut Tracker> {
        self.trackers.get_mut(&id)
    }

    fn remember(&mut self, key: &[u8], id: ClientId) {
        let Some(readers) = self.readers.get_mut(key) else {
            self.readers.insert(key.into(), vec![id]);
            self.reader_count += 1;
            self.name_bytes += key.len();
            self.added_this_round += 1;
            return;
        };
        if readers.binary_search(&id).is_ok() {
            return;
        }
        self.reader_count -= readers.len();
        // Otherwise a key that never changes would collect every client that has ever read it.
        if readers.len() == readers.capacity() {
            readers.retain(|reader| self.trackers.contains_key(reader));
        }
        readers.insert(readers.partition_point(|&reader| reader < id), id);
        self.reader_count += readers.len();
    }

    fn discard_table(&mut self) {
        self.reader_count = 0;
        self.name_bytes = 0;
        self.is_too_large = false;
        if !self.readers.is_empty() {
            self.discarded.push(std::mem::take(&mut self.readers).into_iter());
        }
    }

    fn next_to_drop(&mut self) -> Option<Name> {
        let mut later =
            self.readers.range::<[u8], _>((Bound::Excluded(&*self.last_dropped), Bound::Unbounded));
        self.last_dropped = later.next().or(self.readers.first_key_value())?.0.clone();
        Some(self.last_dropped.clone())
    }
}

impl Tracking {
    /// Turns tracking on for a client, or changes its options. Earlier prefixes stay.
    pub fn start(&mut self, client: &mut Client, mut options: Tracker) {
        if client.is(ClientFlags::CLOSING) {
            return;
        }
        client.flags |= ClientFlags::TRACKING;
        for prefix in &options.prefixes {
            self.broadcasts.entry(prefix.clone()).or_default().listeners.insert(client.id);
        }
        if let Some(old) = self.trackers.remove(&client.id) {
            options.prefixes.extend(old.prefixes);
        }
        self.trackers.insert(client.id, options);
    }

    pub fn stop(&mut self, client: &mut Client) {
        let Some(tracker) = self.trackers.remove(&client.id) else { return };
        client.flags -= ClientFlags::TRACKING;
        for prefix in tracker.prefixes {
            if let btree_map::Entry::Occupied(mut broadcast) = self.broadcasts.entry(prefix) {
                broadcast.get_mut().listeners.remove(&client.id);
                if broadcast.get().listeners.is_empty() {
                    broadcast.remove();
                }
            }
        }
        if self.trackers.is_empty() {
            self.discard_table();
        }
    }

    /// Remembers the keys that a client's command has read, if it caches them.
    pub fn note_reads(&mut self, id: ClientId, command: Resolved, argv: Argv) {
        let Some(mode) = self.of(id).map(|tracker| tracker.mode) else { return };
        let caches = mode.contains(TrackingMode::OPTIN) == mode.contains(TrackingMode::EXCEPTION);
        // What a script reads is known from the commands that it calls, not from the keys that it declares.
        let reads =
            command.spec.flags.contains(Flags::READONLY) && !command.spec.flags.contains(Flags::MAY_RUN_LONG);
        if caches && reads && !mode.contains(TrackingMode::BCAST) {
            let keys = command.spec.keys.find(argv).unwrap_or_default();
            for key in keys.iter().filter_map(|&(index, _)| argv.get(index)) {
                self.remember(key, id);
            }
        }
    }

    /// CLIENT CACHING holds for one command, or one transaction.
    pub fn end_caching_exception(&mut self, client: &Client) {
        if client.transaction.is_none()
            && !client.is(ClientFlags::BLOCKED)
            && let Some(tracker) = self.of_mut(client.id)
        {
            tracker.mode -= TrackingMode::EXCEPTION;
        }
    }

    /// `author` is None when the key has expired or been evicted.
    pub fn invalidate(&mut self, registry: &mut Registry, key: &[u8], author: Option<ClientId>) {
        for (_, broadcast) in self.broadcasts.iter_mut().filter(|(prefix, _)| key.starts_with(prefix)) {
            let sole_author = broadcast.changed.entry(key.into()).or_insert(author);
            if *sole_author != author {
                *sole_author = None;
            }
            self.has_broadcasts_due = true;
        }
        self.invalidate_for_readers(registry, key, author);
    }

    fn invalidate_for_readers(&mut self, registry: &mut Registry, key: &[u8], author: Option<ClientId>) {
        let Some(readers) = self.readers.remove(key) else { return };
        self.name_bytes -= key.len();
        for id in readers {
            self.reader_count -= 1;
            let Some(mode) = self.of(id).map(|tracker| tracker.mode) else { continue };
            let is_own_change = mode.contains(TrackingMode::NOLOOP) && author == Some(id);
            if !is_own_change && !mode.contains(TrackingMode::BCAST) {
                self.send_invalidation(registry, id, |output| output.bulks([key]));
            }
        }
    }

    /// Has every tracking client drop its whole cache.
    pub fn invalidate_everything(&mut self, registry: &mut Registry) {
        for id in self.trackers.keys().copied().collect::<Vec<_>>() {
            self.send_invalidation(registry, id, Reply::null);
        }
        self.discard_table();
    }

    fn send_invalidation(
        &mut self,
        registry: &mut Registry,
        id: ClientId,
        write_keys: impl FnOnce(&mut Reply),
    ) {
        let Some(tracker) = self.of_mut(id) else { return };
        let target = tracker.redirect.unwrap_or(id);
        let head: &[&str] = match registry.get(target) {
            Some(client) if client.protocol == Protocol::Resp3 => &["invalidate"],
            Some(client) if tracker.redirect.is_some() && client.is(ClientFlags::SUBSCRIBED) => {
                &["message", "__redis__:invalidate"]
            }
            // RESP2 has no other way to tell a message from a reply.
            Some(_) => return,
            None => {
                tracker.mode |= TrackingMode::BROKEN_REDIRECT;
                return registry.send(id, |output| {
                    if output.is_resp3() {
                        output.push(2);
                        output.bulk("tracking-redir-broken");
                        output.integer(target.0);
                    }
                });
            }
        };
        registry.send(target, |output| {
            output.push(head.len() + 1);
            head.iter().for_each(|word| output.bulk(word));
            write_keys(output);
        });
    }

    /// Whether `finish_round` has anything to do.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        !self.trackers.is_empty() || !self.discarded.is_empty()
    }

    /// Sends the broadcasts that a round has gathered, and keeps the table within its bounds.
    pub fn finish_round(
        &mut self,
        registry: &mut Registry,
        settings: &Settings,
        may_read: impl Fn(ClientId, &[u8]) -> bool,
    ) {
        if std::mem::take(&mut self.has_broadcasts_due) {
            self.send_broadcasts(registry, may_read);
        }
        self.trim_table(registry, settings);
    }

    fn send_broadcasts(&mut self, registry: &mut Registry, may_read: impl Fn(ClientId, &[u8]) -> bool) {
        let mut broadcasts = std::mem::take(&mut self.broadcasts);
        for broadcast in broadcasts.values_mut().filter(|broadcast| !broadcast.changed.is_empty()) {
            let changed = std::mem::take(&mut broadcast.changed);
            for &id in &broadcast.listeners {
                let skips_own =
                    self.of(id).is_some_and(|tracker| tracker.mode.contains(TrackingMode::NOLOOP));
                let news = changed.iter().filter(|&(_, &author)| !skips_own || author != Some(id));
                let keys: Vec<_> = news.map(|(key, _)| key).filter(|key| may_read(id, key)).collect();
                if !keys.is_empty() {
                    self.send_invalidation(registry, id, |output| output.bulks(keys));
                }
            }
        }
        self.broadcasts = broadcasts;
    }

    /// Drops at least as many keys and bytes as the round has added, if that many are too many.
    fn trim_table(&mut self, registry: &mut Registry, settings: &Settings) {
        let effort = KEYS_PER_ROUND + std::mem::take(&mut self.added_this_round);
        // Skipping an old table's entries frees them.
        self.discarded.pop_if(|table| table.nth(effort).is_none());
        let max_keys = settings.tracking_table_max_keys;
        let max_bytes = settings.tracking_table_max_bytes();
        for dropped in 0.. {
            self.is_too_large =
                (max_keys != 0 && self.key_count() > max_keys) || self.allocated() > max_bytes;
            if !self.is_too_large
                || (dropped >= effort && self.allocated() <= self.former_bytes.max(max_bytes))
            {
                break;
            }
            let Some(key) = self.next_to_drop() else { break };
            self.invalidate_for_readers(registry, &key, None);
        }
        self.former_bytes = self.allocated();
    }
}
