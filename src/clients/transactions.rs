//! The queue behind MULTI, and the keys that clients WATCH.

use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::key_map::KeyMap;
use super::registry::Registry;
use super::{Client, ClientFlags};
use crate::context::{ClientId, Flags, Resolved};
use crate::keyspace::Keyspace;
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
    pub fn doom(&mut self) {
        *self = Self { doomed: true, ..Self::default() };
    }

    /// `flags` are those by which the command was admitted.
    pub fn push(&mut self, command: Resolved, flags: Flags, argv: Argv) {
        if self.doomed {
            return;
        }
        let request: Request = argv.iter().collect();
        self.bytes += request.allocated() + size_of::<(Resolved, Request)>();
        self.flags |= flags;
        self.queue.push((command, request));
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

    /// Watches a key of the selected database. `is_dead` says that it is there, but hidden.
    pub fn watch(&mut self, client: &mut Client, database: usize, key: &[u8], is_dead: bool) {
        if let Entry::Vacant(watcher) = self.0.get_or_default(database, key).entry(client.id) {
            watcher.insert(is_dead);
            client.watched.push((database, key.into()));
        }
    }

    pub fn unwatch_all(&mut self, client: &mut Client) {
        client.flags -= ClientFlags::WATCH_BROKEN;
        for (database, key) in std::mem::take(&mut client.watched) {
            self.0.remove_if(database, &key, |watchers| {
                watchers.remove(&client.id);
                watchers.is_empty()
            });
        }
    }

    /// Whether a key that the client watches has changed, or has died without being deleted yet.
    pub fn is_broken(&self, client: &Client, db: &Keyspace) -> bool {
        let has_died = |(database, key): &(usize, Box<[u8]>)| {
            let was_dead = self.0.get(*database, key).and_then(|watchers| watchers.get(&client.id));
            was_dead == Some(&false) && presence(db, *database, key) == Presence::Dead
        };
        client.is(ClientFlags::WATCH_BROKEN) || client.watched.iter().any(has_died)
    }

    /// Follows a change to a key.
    pub fn touch(&mut self, registry: &mut Registry, db: &Keyspace, database: usize, key: &[u8]) {
        if self.0.get(database, key).is_some() {
            self.break_watches(registry, database, key, presence(db, database, key) == Presence::Live);
        }
    }

    /// Comes before a database is emptied, or swapped with `other`.
    pub fn touch_database(
        &mut self,
        registry: &mut Registry,
        db: &Keyspace,
        database: usize,
        other: Option<usize>,
    ) {
        for key in self.0.keys_in(database) {
            let next = other.map_or(Presence::Missing, |other| presence(db, other, &key));
            if next == Presence::Live || presence(db, database, &key) != Presence::Missing {
                self.break_watches(registry, database, &key, next == Presence::Live);
            }
            if next == Presence::Dead {
                for was_dead in self.0.get_or_default(database, &key).values_mut() {
                    *was_dead = true;
                }
            }
        }
    }

    /// The removal of a key that was dead all along changes nothing for its watcher.
    fn break_watches(&mut self, registry: &mut Registry, database: usize, key: &[u8], is_live_now: bool) {
        let Some(watchers) = self.0.get_mut(database, key) else { return };
        for (&id, was_dead) in watchers {
            let has_changed = !*was_dead || is_live_now;
            *was_dead = false;
            if has_changed && let Some(client) = registry.get_mut(id) {
                client.flags |= ClientFlags::WATCH_BROKEN;
            }
        }
    }
}

#[derive(PartialEq)]
enum Presence {
    Missing,
    Dead,
    Live,
}

fn presence(db: &Keyspace, database: usize, key: &[u8]) -> Presence {
    match db.databases()[database].dict().get(key) {
        None => Presence::Missing,
        Some(item) if db.is_visible(item) => Presence::Live,
        Some(_) => Presence::Dead,
    }
}
