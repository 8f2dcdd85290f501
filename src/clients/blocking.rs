//! Clients that wait in a blocking command.
//!
//! A waiter keeps its command. When one of its keys changes, the command is simply run again, in order of
//! arrival; if it blocks once more, it keeps its place and its deadline.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use foldhash::HashMap;

use super::key_map::KeyMap;
use crate::clock::Nanos;
use crate::context::{ClientId, Resolved, Wait};
use crate::resp::Request;
use crate::value::Type;

/// Who must have a client's writes.
#[derive(Clone, Copy)]
pub enum Quorum {
    Applied { replicas: usize },
    Durable { local: bool, replicas: usize },
}

pub enum Awaited {
    Keys {
        database: usize,
        wait: Wait,
    },
    Quorum(Quorum),
    /// The end of a shutdown that waits for replicas, to hear if it fails.
    Shutdown,
}

pub struct Waiter {
    pub command: Resolved,
    pub request: Rc<Request>,
    pub awaited: Awaited,
    pub deadline: Option<Nanos>,
}

impl Waiter {
    fn retry_at(&self) -> Option<Nanos> {
        if let Awaited::Keys { wait, .. } = &self.awaited { wait.retry_at } else { None }
    }
}

#[derive(Default)]
struct Queue {
    by_arrival: BTreeMap<u64, ClientId>,
    waking_when_gone: usize,
    is_ready: bool,
}

#[derive(Default)]
pub struct Blocking {
    /// Each with its number in the order of arrival.
    waiters: HashMap<ClientId, (u64, Waiter)>,
    /// Those that wait for something other than keys, by arrival.
    keyless: BTreeMap<u64, ClientId>,
    queues: KeyMap<Queue>,
    deadlines: BTreeSet<(Nanos, ClientId)>,
    /// When to run a command again though none of its keys has changed.
    retries: BTreeSet<(Nanos, ClientId)>,
    ready: VecDeque<(usize, Box<[u8]>)>,
    arrivals: u64,
}

impl Blocking {
    pub fn client_count(&self) -> usize {
        self.waiters.len()
    }

    pub fn timed_count(&self) -> usize {
        self.deadlines.len()
    }

    /// How many keys are waited for, and how many of those by someone who wakes when the key goes.
    pub fn key_counts(&self) -> (usize, usize) {
        (self.queues.len(), self.queues.values().filter(|queue| queue.waking_when_gone > 0).count())
    }

    #[inline]
    pub fn next_deadline(&self) -> Option<Nanos> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    #[inline]
    pub fn next_retry(&self) -> Option<Nanos> {
        self.retries.first().map(|&(time, _)| time)
    }

    /// A waiter whose command is to run again by now.
    pub fn take_due_retry(&mut self, now: Nanos) -> Option<(ClientId, &Waiter)> {
        self.next_retry().filter(|&time| time <= now)?;
        let (_, id) = self.retries.pop_first()?;
        Some((id, &self.waiters[&id].1))
    }

    pub fn is_waiting(&self, id: ClientId) -> bool {
        self.waiters.contains_key(&id)
    }

    /// In order of arrival.
    pub fn waiting_clients(&self) -> Vec<ClientId> {
        let arrivals: BTreeMap<_, _> =
            self.waiters.iter().map(|(&id, &(arrival, _))| (arrival, id)).collect();
        arrivals.into_values().collect()
    }

    /// The command in which a client waits for keys, and the first of those.
    pub fn awaited_key(&self, id: ClientId) -> Option<(Resolved, &[u8])> {
        let (_, waiter) = self.waiters.get(&id)?;
        let Awaited::Keys { wait, .. } = &waiter.awaited else { return None };
        Some((waiter.command, wait.keys.argv().get(0)?))
    }

    pub fn waits_for_keys(&self) -> bool {
        !self.queues.is_empty()
    }

    #[inline]
    pub fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Has the key's waiters try again once the current step is over.
    pub fn note_change(&mut self, database: usize, key: &[u8]) {
        if let Some(queue) = self.queues.get_mut(database, key)
            && !std::mem::replace(&mut queue.is_ready, true)
        {
            self.ready.push_back((database, key.into()));
        }
    }

    pub fn note_change_of_database(&mut self, database: usize) {
        for key in self.queues.keys_in(database) {
            self.note_change(database, &key);
        }
    }

    #[inline]
    pub fn has_keyless_waiters(&self) -> bool {
        !self.keyless.is_empty()
    }

    /// The clients that wait for something other than keys, in order of arrival.
    pub fn keyless_waiters(&self) -> impl Iterator<Item = (ClientId, &Awaited)> {
        self.keyless.values().map(|id| (*id, &self.waiters[id].1.awaited))
    }

    /// A client that is waiting already keeps its place and its deadline.
    pub fn add(&mut self, id: ClientId, waiter: Waiter) {
        let retry_at = waiter.retry_at();
        if let Some((_, known)) = self.waiters.get_mut(&id) {
            if let Awaited::Keys { wait, .. } = &mut known.awaited {
                if let Some(old) = std::mem::replace(&mut wait.retry_at, retry_at) {
                    self.retries.remove(&(old, id));
                }
                self.retries.extend(retry_at.map(|time| (time, id)));
            }
            return;
        }
        self.retries.extend(retry_at.map(|time| (time, id)));
        self.arrivals += 1;
        if let Awaited::Keys { database, wait } = &waiter.awaited {
            for key in wait.keys.argv().iter() {
                let queue = self.queues.get_or_default(*database, key);
                let is_first_mention = queue.by_arrival.insert(self.arrivals, id).is_none();
                queue.waking_when_gone += usize::from(wait.wakes_when_gone && is_first_mention);
            }
        } else {
            self.keyless.insert(self.arrivals, id);
        }
        if let Some(deadline) = waiter.deadline {
            self.deadlines.insert((deadline, id));
        }
        self.waiters.insert(id, (self.arrivals, waiter));
    }

    pub fn remove(&mut self, id: ClientId) -> Option<Waiter> {
        let (arrival, waiter) = self.waiters.remove(&id)?;
        if let Some(deadline) = waiter.deadline {
            self.deadlines.remove(&(deadline, id));
        }
        if let Some(time) = waiter.retry_at() {
            self.retries.remove(&(time, id));
        }
        self.keyless.remove(&arrival);
        if let Awaited::Keys { database, wait } = &waiter.awaited {
            for key in wait.keys.argv().iter() {
                self.queues.remove_if(*database, key, |queue| {
                    let was_listed = queue.by_arrival.remove(&arrival).is_some();
                    queue.waking_when_gone -= usize::from(wait.wakes_when_gone && was_listed);
                    queue.by_arrival.is_empty()
                });
            }
        }
        Some(waiter)
    }

    /// A client whose time is up.
    pub fn overdue(&self, now: Nanos) -> Option<ClientId> {
        self.deadlines.first().filter(|&&(deadline, _)| deadline <= now).map(|&(_, id)| id)
    }

    /// The next key that has changed while clients wait for it, with its database.
    pub fn take_ready_key(&mut self) -> Option<(usize, Box<[u8]>)> {
        let (database, key) = self.ready.pop_front()?;
        if let Some(queue) = self.queues.get_mut(database, &key) {
            queue.is_ready = false;
        }
        Some((database, key))
    }

    /// The first waiter from `cursor` on whose command should run again, now that the key holds `kind`.
    /// The cursor starts at zero, and is moved past that waiter.
    pub fn next_to_wake(
        &self,
        database: usize,
        key: &[u8],
        kind: Option<Type>,
        cursor: &mut u64,
    ) -> Option<(ClientId, &Waiter)> {
        let queue = self.queues.get(database, key)?;
        if kind.is_none() && queue.waking_when_gone == 0 {
            return None;
        }
        for (&arrival, id) in queue.by_arrival.range(*cursor..) {
            let (_, waiter) = &self.waiters[id];
            if let Awaited::Keys { wait, .. } = &waiter.awaited
                && (wait.wakes_when_gone || kind == Some(wait.kind))
            {
                *cursor = arrival + 1;
                return Some((*id, waiter));
            }
        }
        None
    }
}
