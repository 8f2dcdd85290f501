//! All connected clients: which one is current, and what each has to be told.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::Context;
use super::client::{Client, ClientFlags, ClientId, InTransit, Link, Peer};
use super::reply_limit::ReplyLimits;
use crate::clock::Nanos;
use crate::config::Settings;
use crate::resp::Reply;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    AfterReplies,
    Now,
}

/// What a connection is told outside of a batch.
pub struct Notice {
    pub output: Reply,
    /// It is no longer blocked or postponed.
    pub resume: bool,
    pub close: Option<Close>,
    _in_transit: InTransit,
}

pub struct Clients {
    /// The first is the server itself, which is current while no client is.
    slots: Vec<Client>,
    index: HashMap<ClientId, usize>,
    current: usize,
    noticed: Vec<ClientId>,
    closing: usize,
    /// Bytes of output since `maxmemory-clients` was last checked.
    pub(super) unchecked_output: usize,
    /// Bytes of messages since notices were last handed out.
    pub(super) piled: usize,
    pub(super) limits: ReplyLimits,
}

/// What `leave` needs in order to go back to the client that was current before.
pub struct Outer {
    client: ClientId,
    database: usize,
}

impl Clients {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            slots: vec![Client {
                flags: ClientFlags::AUTHENTICATED | ClientFlags::UNRESTRICTED,
                ..Client::default()
            }],
            index: HashMap::default(),
            current: 0,
            noticed: Vec::new(),
            closing: 0,
            unchecked_output: 0,
            piled: 0,
            limits: ReplyLimits::new(settings),
        }
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        self.limits = ReplyLimits::new(settings);
    }

    /// How many are connected and not closing.
    pub fn len(&self) -> usize {
        self.index.len() - self.closing
    }

    /// Those that are not closing, in no order.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots[1..].iter().filter(|client| !client.is(ClientFlags::CLOSING))
    }

    /// How many have a connection, closing or not.
    pub fn connection_count(&self) -> usize {
        self.index.len()
    }

    /// Whether there are `limit` clients, counting those that are closing but still hold unsent replies.
    pub fn is_full(&self, limit: usize) -> bool {
        let has_place =
            |client: &&Client| !client.is(ClientFlags::CLOSING) || client.link.unsent.load(Relaxed) > 0;
        self.len() >= limit
            || self.index.len() >= limit && self.slots[1..].iter().filter(has_place).count() >= limit
    }

    /// The client at `position`, closing or not, counted round and round, for visiting a few at a time.
    pub fn nth_in_turn(&mut self, position: usize) -> Option<&mut Client> {
        Some(&mut self.slots[1 + position.checked_rem(self.index.len())?])
    }

    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.index.get(&id).map(|&slot| &self.slots[slot]).filter(|client| !client.is(ClientFlags::CLOSING))
    }

    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.index
            .get(&id)
            .map(|&slot| &mut self.slots[slot])
            .filter(|client| !client.is(ClientFlags::CLOSING))
    }

    /// Writes to a client outside of its own commands. If it is running one, this follows the reply.
    pub fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        let (limits, piled) = (self.limits, self.piled);
        let Some(client) = self.get_mut(id) else { return };
        // Past the hard limit the client is closed when its notice goes out; until then it must not grow.
        let hard = client.output_limit(&limits.output).hard;
        limits.bound_messages(client, piled);
        if (hard == 0 || client.pending.len() < hard || client.is(ClientFlags::REPLICA))
            && !client.pending.is_cut()
        {
            let before = client.pending.allocated();
            client.pending.protocol = client.protocol;
            write(&mut client.pending);
            self.piled += client.pending.allocated().saturating_sub(before);
        }
        self.notice(id);
    }

    /// Lets a blocked or postponed client go on.
    pub(super) fn resume(&mut self, id: ClientId, now: Nanos) {
        if let Some(client) = self.get_mut(id) {
            client.last_active = now;
            // A blocked command has had its reply; a postponed one has yet to run.
            if !client.is(ClientFlags::POSTPONED) {
                client.flags -= ClientFlags::REPLY_SKIP;
            }
            client.flags =
                (client.flags - ClientFlags::BLOCKED - ClientFlags::POSTPONED) | ClientFlags::RESUMED;
            self.notice(id);
        }
    }

    fn notice(&mut self, id: ClientId) {
        if let Some(client) = self.index.get(&id).map(|&slot| &mut self.slots[slot])
            && !client.is(ClientFlags::NOTICED)
        {
            client.flags |= ClientFlags::NOTICED;
            self.noticed.push(id);
        }
    }

    fn remove(&mut self, id: ClientId) {
        let Some(slot) = self.index.remove(&id) else { return };
        self.slots.swap_remove(slot);
        self.closing -= 1;
        if let Some(moved) = self.slots.get(slot) {
            self.index.insert(moved.id, slot);
            if self.current == self.slots.len() {
                self.current = slot;
            }
        }
        if self.slots.len() < self.slots.capacity() / 4 {
            self.slots.shrink_to(self.slots.len() * 2);
            self.index.shrink_to_fit();
        }
    }
}

impl Context {
    /// The client whose command is running.
    #[inline]
    pub fn client(&self) -> &Client {
        &self.clients.slots[self.clients.current]
    }

    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        &mut self.clients.slots[self.clients.current]
    }

    pub fn add_client(&mut self, id: ClientId, peer: Peer, link: Arc<Link>) {
        let client =
            Client { id, peer, link, created: self.instant, last_active: self.instant, ..Client::default() };
        self.clients.index.insert(id, self.clients.slots.len());
        self.clients.slots.push(client);
        self.log_out(id);
    }

    /// Ends a client's subscriptions, watches and waits now, and tells its connection to close.
    pub fn close_client(&mut self, id: ClientId, how: Close) {
        self.release_client(id);
        self.forget_peer(id);
        let Some(client) = self.clients.get_mut(id) else { return };
        client.flags |= ClientFlags::CLOSING;
        client.close = Some(how);
        if how == Close::Now {
            client.pending = Reply::default();
        }
        self.clients.closing += 1;
        self.clients.notice(id);
    }

    /// Closes a client at once, even one that has been told to close after its replies.
    pub fn cut_off(&mut self, id: ClientId) {
        self.close_client(id, Close::Now);
        if let Some(&slot) = self.clients.index.get(&id) {
            self.clients.slots[slot].close = Some(Close::Now);
            self.clients.slots[slot].pending = Reply::default();
            self.clients.notice(id);
        }
    }

    /// Forgets a client whose connection has ended.
    pub fn remove_client(&mut self, id: ClientId) {
        self.close_client(id, Close::Now);
        match self.clients.index.get(&id).map(|&slot| &mut self.clients.slots[slot]) {
            Some(client) if client.is(ClientFlags::EXECUTING) => client.flags |= ClientFlags::DISCONNECTED,
            _ => self.clients.remove(id),
        }
    }

    /// Ends whatever the server is doing for a client between its commands, as for RESET.
    pub fn release_client(&mut self, id: ClientId) {
        self.stop_waiting(id);
        self.unwatch_all(id);
        self.unsubscribe_silently(id);
        self.stop_tracking(id);
        self.stop_monitoring(id);
    }

    /// Makes a client the current one; None if it has gone. `leave` must follow.
    #[inline]
    pub fn enter(&mut self, id: ClientId) -> Option<Outer> {
        let outer = Outer { client: self.client().id, database: self.db.selected() };
        self.clients.current = *self.clients.index.get(&id)?;
        self.db.select(self.client().database);
        self.adopt_client_modes();
        Some(outer)
    }

    #[inline]
    fn adopt_client_modes(&mut self) {
        self.db.recency.paused = self.client().is(ClientFlags::NO_TOUCH);
        if self.replication.is_replica() {
            self.refresh_dead_keys();
        }
    }

    #[inline]
    pub fn leave(&mut self, outer: Outer) {
        let (left, flags) = (self.client().id, self.client().flags);
        self.clients.current =
            if outer.client == ClientId::default() { 0 } else { self.clients.index[&outer.client] };
        self.db.select(outer.database);
        self.adopt_client_modes();
        if flags & (ClientFlags::DISCONNECTED | ClientFlags::EXECUTING) == ClientFlags::DISCONNECTED {
            self.clients.remove(left);
        }
    }

    /// Runs `action` as the server's own client, whose replies go nowhere.
    pub fn as_server<R>(&mut self, action: impl FnOnce(&mut Self) -> R) -> R {
        let outer = Outer { client: self.client().id, database: self.db.selected() };
        self.clients.current = 0;
        self.db.select(self.client().database);
        let outer_reply = std::mem::take(&mut self.reply);
        let result = action(self);
        self.reply = outer_reply;
        self.leave(outer);
        result
    }

    /// Runs `action` as another client, to which whatever it writes to `reply` is sent.
    pub fn as_client(&mut self, id: ClientId, action: impl FnOnce(&mut Self)) {
        let Some(outer) = self.enter(id) else { return };
        let mut own = Reply::new(self.client().protocol);
        own.limit = self.reply_limit();
        let outer_reply = std::mem::replace(&mut self.reply, own);
        self.collect_pending();
        let start = self.reply.mark();
        action(self);
        if self.client().is(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            self.reply.rewind(start);
        }
        // Messages that the action has caused follow its reply.
        self.collect_pending();
        let mut reply = std::mem::replace(&mut self.reply, outer_reply);
        self.leave(outer);
        if !reply.is_empty() {
            self.clients.send(id, |pending| pending.append(&mut reply));
        }
    }

    /// Moves what has been sent to the current client behind its replies so far.
    #[inline]
    pub fn collect_pending(&mut self) {
        let pending = &mut self.clients.slots[self.clients.current].pending;
        if !pending.is_empty() {
            self.reply.append(&mut std::mem::take(pending));
        }
    }

    /// Closes the client if its output, with `extra` more bytes, breaks its limit.
    pub fn enforce_output_limit(&mut self, id: ClientId, extra: usize) {
        let (limits, now) = (self.clients.limits.output, self.instant);
        if self.clients.get_mut(id).is_some_and(|client| client.breaks_output_limit(&limits, extra, now)) {
            tracing::warn!("Closing client {}: it is over its client-output-buffer-limit", id.0);
            self.stats.output_limit_disconnections += 1;
            self.close_client(id, Close::Now);
        }
    }

    /// Hands out every waiting notice. A client in the middle of a batch keeps its own for later.
    pub fn drain_notices(&mut self, mut deliver: impl FnMut(ClientId, Notice)) {
        self.finish_tracking_round();
        self.clients.piled = 0;
        for id in std::mem::take(&mut self.clients.noticed) {
            if self.clients.index.get(&id).is_some_and(|&slot| self.clients.slots[slot].pending.is_cut()) {
                self.close_over_reply_limit(id);
            }
            self.enforce_output_limit(id, 0);
            let Some(client) = self.clients.index.get(&id).map(|&slot| &mut self.clients.slots[slot]) else {
                continue;
            };
            if client.is(ClientFlags::EXECUTING) {
                self.clients.noticed.push(id);
                continue;
            }
            let resume = client.is(ClientFlags::RESUMED);
            client.flags -= ClientFlags::NOTICED | ClientFlags::RESUMED;
            let _in_transit = InTransit::new(&client.link, &client.pending);
            let notice = Notice {
                output: std::mem::take(&mut client.pending),
                resume,
                close: client.close.take(),
                _in_transit,
            };
            self.note_output(notice.output.len());
            deliver(id, notice);
        }
    }
}
