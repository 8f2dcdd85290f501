//! The queue behind MULTI, and the keys that clients WATCH.

use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::Context;
use super::client::{ClientFlags, ClientId};
use super::clients::Close;
use super::command::Flags;
use super::command_table::Resolved;
use super::key_map::KeyMap;
use crate::resp::{Argv, Request};

#[derive(Default)]
pub struct Transaction {
    pub queue: Vec<(Resolved, Request)>,
    /// The flags that any queued command has.
    pub flags: Flags,
    /// A command was refused, so EXEC will be.
    pub doomed: bool,
    pub bytes: usize,
}

impl Transaction {
    pub(super) fn doom(&mut self) {
        *self = Self { doomed: true, ..Self::default() };
    }
}

/// For each watched key, its watchers and whether it was already dead when each began.
#[derive(Default)]
pub struct Watches(KeyMap<HashMap<ClientId, bool>>);

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn key_count(&self) -> usize {
        self.0.len()
    }
}

impl Context {
    /// Adds a command to the current client's transaction.
    pub fn queue(&mut self, command: Resolved, argv: Argv) {
        let (id, limit) = (self.client().id, self.settings.client_query_buffer_limit);
        let flags = self.flags_with_script(command, argv);
        self.reply.simple("QUEUED");
        let Some(transaction) = self.client_mut().transaction.as_mut().filter(|open| !open.doomed) else {
            return;
        };
        let request: Request = argv.iter().collect();
        transaction.bytes += request.allocated() + size_of::<(Resolved, Request)>();
        transaction.flags |= flags;
        transaction.queue.push((command, request));
        if transaction.bytes > limit {
            self.close_over_query_limit(id);
        }
    }

    pub fn close_over_query_limit(&mut self, id: ClientId) {
        tracing::warn!("Closing client {}: it is over client-query-buffer-limit", id.0);
        self.stats.query_limit_disconnections += 1;
        self.close_client(id, Close::Now);
    }

    /// Ends the current client's transaction and its watches, and returns the transaction.
    pub fn discard_transaction(&mut self) -> Option<Box<Transaction>> {
        self.unwatch_all(self.client().id);
        self.client_mut().transaction.take()
    }

    pub fn watch(&mut self, key: &[u8]) {
        // A key that is dead already goes before the watch begins; during a pause it can only be hidden.
        let is_live = self.db.inspect(key).is_some();
        self.drain_journal();
        let (id, database, is_dead) =
            (self.client().id, self.db.selected(), !is_live && self.db.dict().get(key).is_some());
        let watchers = self.watches.0.get_or_default(database, key);
        if let Entry::Vacant(watcher) = watchers.entry(id) {
            watcher.insert(is_dead);
            self.client_mut().watched.push((database, key.into()));
            self.refresh_modes();
        }
    }

    pub fn unwatch_all(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(id) else { return };
        client.flags -= ClientFlags::WATCH_BROKEN;
        for (database, key) in std::mem::take(&mut client.watched) {
            self.watches
                .0
                .remove_if(database, &key, |watchers| watchers.remove(&id).is_some() && watchers.is_empty());
        }
        self.refresh_modes();
    }

    /// Whether a key that the current client watches has changed, or has died without being deleted yet.
    pub fn is_watch_broken(&self) -> bool {
        let client = self.client();
        let has_died = |(database, key): &(usize, Box<[u8]>)| {
            let was_dead = self.watches.0.get(*database, key).and_then(|watchers| watchers.get(&client.id));
            was_dead == Some(&false)
                && self.db.databases()[*database]
                    .dict()
                    .get(key)
                    .is_some_and(|item| !self.db.is_visible(item))
        };
        client.is(ClientFlags::WATCH_BROKEN) || client.watched.iter().any(has_died)
    }

    pub(super) fn touch_watchers(&mut self, database: usize, key: &[u8]) {
        if self.watches.0.get(database, key).is_some() {
            let is_live = self.holds_live(database, key);
            self.break_watches(database, key, is_live);
        }
    }

    /// Comes before a database is emptied, or swapped with `other`.
    pub(super) fn touch_watchers_of_database(&mut self, database: usize, other: Option<usize>) {
        for key in self.watches.0.keys_in(database) {
            let will_be_live = other.is_some_and(|other| self.holds_live(other, &key));
            let brings_dead = other
                .is_some_and(|other| self.db.databases()[other].dict().get(&key).is_some())
                && !will_be_live;
            if will_be_live || self.db.databases()[database].dict().get(&key).is_some() {
                self.break_watches(database, &key, will_be_live);
            }
            if brings_dead {
                self.watches
                    .0
                    .get_or_default(database, &key)
                    .values_mut()
                    .for_each(|was_dead| *was_dead = true);
            }
        }
    }

    fn holds_live(&self, database: usize, key: &[u8]) -> bool {
        self.db.databases()[database].dict().get(key).is_some_and(|item| self.db.is_visible(item))
    }

    /// The removal of a key that was dead all along changes nothing for its watcher.
    fn break_watches(&mut self, database: usize, key: &[u8], is_live_now: bool) {
        for (&id, was_dead) in self.watches.0.get_mut(database, key).into_iter().flatten() {
            if (!std::mem::take(was_dead) || is_live_now)
                && let Some(client) = self.clients.get_mut(id)
            {
                client.flags |= ClientFlags::WATCH_BROKEN;
            }
        }
    }
}
