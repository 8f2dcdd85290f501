//! Clients that wait in a blocking command.
//!
//! A waiter keeps its command. When one of its keys changes, the command is simply run again, in order of
//! arrival; if it blocks once more, it keeps its place and its deadline.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use foldhash::HashMap;

use super::Context;
use super::acl::Place;
use super::client::{ClientFlags, ClientId};
use super::command_table::Resolved;
use super::key_map::KeyMap;
use crate::clock::{MILLISECOND, Nanos};
use crate::resp::{Argv, CommandError, Outcome, Request, number};
use crate::value::{self, Type};

/// How long to wait, in milliseconds; zero is for ever.
#[derive(Clone, Copy)]
pub struct Timeout(i64);

impl Timeout {
    pub const NEVER: Self = Self(0);

    pub fn from_seconds(text: &[u8], now: i64) -> Outcome<Self> {
        let seconds = number::parse_double(text)
            .ok_or(CommandError::Message("timeout is not a float or out of range"))?;
        Self::checked((seconds * 1000.0).ceil() as i64, now)
    }

    pub fn from_millis(text: &[u8], now: i64) -> Outcome<Self> {
        Self::checked(
            number::parse_integer(text)
                .ok_or(CommandError::Message("timeout is not an integer or out of range"))?,
            now,
        )
    }

    fn checked(millis: i64, now: i64) -> Outcome<Self> {
        if millis < 0 {
            return Err(CommandError::Message("timeout is negative"));
        }
        millis.checked_add(now).map(|_| Self(millis)).ok_or(CommandError::Message("timeout is out of range"))
    }

    pub fn nanos(self) -> Nanos {
        (self.0 as Nanos).saturating_mul(MILLISECOND)
    }
}

/// What a command waits for.
pub struct Wait<'a> {
    /// In the selected database.
    pub keys: Argv<'a>,
    /// The command runs again when one of the keys changes and holds this type...
    pub kind: Type,
    /// ...or, with this, whatever has become of it.
    pub wakes_when_gone: bool,
    pub timeout: Timeout,
    /// Writes the reply for when the time is up.
    pub on_timeout: fn(&mut Context),
}

impl<'a> Wait<'a> {
    /// The usual wait, which ends in a null array.
    pub fn for_keys(keys: Argv<'a>, kind: Type, timeout: Timeout) -> Self {
        Self { keys, kind, wakes_when_gone: false, timeout, on_timeout: |context| context.reply.null_array() }
    }
}

struct Waiter {
    command: Resolved,
    request: Rc<Request>,
    database: usize,
    keys: Request,
    kind: Type,
    wakes_when_gone: bool,
    arrival: u64,
    deadline: Option<Nanos>,
    on_timeout: fn(&mut Context),
}

#[derive(Default)]
struct Queue {
    by_arrival: BTreeMap<u64, ClientId>,
    waking_when_gone: usize,
    is_ready: bool,
}

#[derive(Default)]
pub struct Blocking {
    waiters: HashMap<ClientId, Waiter>,
    queues: KeyMap<Queue>,
    deadlines: BTreeSet<(Nanos, ClientId)>,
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

    pub(super) fn is_waiting(&self, id: ClientId) -> bool {
        self.waiters.contains_key(&id)
    }

    /// In order of arrival.
    pub(super) fn waiting_clients(&self) -> Vec<ClientId> {
        let arrivals: BTreeMap<_, _> =
            self.waiters.iter().map(|(&id, waiter)| (waiter.arrival, id)).collect();
        arrivals.into_values().collect()
    }

    pub(super) fn waits_for_keys(&self) -> bool {
        !self.queues.is_empty()
    }

    #[inline]
    pub(super) fn has_ready_keys(&self) -> bool {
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

    pub(super) fn note_change_of_database(&mut self, database: usize) {
        self.queues.keys_in(database).iter().for_each(|key| self.note_change(database, key));
    }
}

impl Context {
    /// False inside a transaction or a script, where `block` times out at once.
    pub fn may_block(&self) -> bool {
        !self.is_nested()
            && self.clients.get(self.client().id).is_some_and(|client| !client.is(ClientFlags::PRIMARY))
    }

    /// Makes the current client wait, without a reply. `retry` is the command to run when a key changes.
    pub fn block(&mut self, wait: Wait, retry: Argv) {
        let (id, database) = (self.client().id, self.db.selected());
        let Some(command) = self.commands.resolve(retry).filter(|_| self.may_block()) else {
            return (wait.on_timeout)(self);
        };
        self.client_mut().flags |= ClientFlags::BLOCKED;
        let blocking = &mut self.blocking;
        if blocking.waiters.contains_key(&id) {
            return;
        }
        blocking.arrivals += 1;
        let Wait { keys, kind, wakes_when_gone, timeout, on_timeout } = wait;
        for key in keys.iter() {
            let queue = blocking.queues.get_or_default(database, key);
            let is_first_mention = queue.by_arrival.insert(blocking.arrivals, id).is_none();
            queue.waking_when_gone += usize::from(wakes_when_gone && is_first_mention);
        }
        let deadline = (timeout.0 > 0).then(|| self.instant.saturating_add(timeout.nanos()));
        blocking.deadlines.extend(deadline.map(|deadline| (deadline, id)));
        let (request, keys, arrival) =
            (Rc::new(retry.iter().collect()), keys.iter().collect(), blocking.arrivals);
        let waiter =
            Waiter { command, request, database, keys, kind, wakes_when_gone, arrival, deadline, on_timeout };
        blocking.waiters.insert(id, waiter);
        self.refresh_modes();
    }

    /// Ends a client's wait with an error, or as if its time were up. False if it was not waiting.
    pub fn unblock(&mut self, id: ClientId, error: Option<CommandError>) -> bool {
        let Some(waiter) = self.take_waiter(id) else { return false };
        self.stats.count_calls(waiter.command, 1, 0, self.settings.latency_tracking);
        if error.is_some() {
            self.stats.count_failure(waiter.command);
        }
        self.log_if_slow(id, waiter.command, waiter.request.argv(), 0);
        self.as_client(id, |context| {
            context.client_mut().flags -= ClientFlags::BLOCKED;
            context.end_caching_exception();
            match &error {
                Some(error) => context.reply_error(error),
                None => (waiter.on_timeout)(context),
            }
        });
        self.clients.resume(id, self.instant);
        true
    }

    pub fn time_out_blocked_clients(&mut self) {
        while let Some(&(_, id)) =
            self.blocking.deadlines.first().filter(|&&(deadline, _)| deadline <= self.instant)
        {
            self.unblock(id, None);
        }
    }

    /// Ends a wait without a reply.
    pub(super) fn stop_waiting(&mut self, id: ClientId) {
        self.take_waiter(id);
    }

    fn take_waiter(&mut self, id: ClientId) -> Option<Waiter> {
        let waiter = self.blocking.waiters.remove(&id)?;
        waiter.deadline.map(|deadline| self.blocking.deadlines.remove(&(deadline, id)));
        for key in waiter.keys.argv().iter() {
            self.blocking.queues.remove_if(waiter.database, key, |queue| {
                let was_listed = queue.by_arrival.remove(&waiter.arrival).is_some();
                queue.waking_when_gone -= usize::from(waiter.wakes_when_gone && was_listed);
                queue.by_arrival.is_empty()
            });
        }
        self.refresh_modes();
        Some(waiter)
    }

    pub(super) fn serve_blocked_clients(&mut self) {
        while let Some((database, key)) = self.blocking.ready.pop_front() {
            self.blocking.queues.get_mut(database, &key).into_iter().for_each(|queue| queue.is_ready = false);
            let mut next_arrival = 0;
            loop {
                let kind = self.db.in_database(database, |db| db.inspect(&key).map(value::type_of));
                let queue = self
                    .blocking
                    .queues
                    .get(database, &key)
                    .filter(|queue| kind.is_some() || queue.waking_when_gone > 0);
                let Some((&arrival, &id)) =
                    queue.and_then(|queue| queue.by_arrival.range(next_arrival..).next())
                else {
                    break;
                };
                next_arrival = arrival + 1;
                let waiter = &self.blocking.waiters[&id];
                if waiter.wakes_when_gone || kind == Some(waiter.kind) {
                    self.retry(id, waiter.command, Rc::clone(&waiter.request));
                }
            }
            self.end_step();
        }
    }

    fn retry(&mut self, id: ClientId, command: Resolved, request: Rc<Request>) {
        let mut is_served = false;
        self.as_client(id, |context| {
            context.client_mut().flags -= ClientFlags::BLOCKED;
            match context.authorize(command, request.argv(), Place::TopLevel) {
                Ok(()) => _ = context.call(command, request.argv()),
                Err(error) => context.reject(Some(command), error),
            }
            context.end_step();
            is_served = !context.client().is(ClientFlags::BLOCKED);
        });
        if is_served {
            self.stop_waiting(id);
            self.clients.resume(id, self.instant);
        }
    }
}
