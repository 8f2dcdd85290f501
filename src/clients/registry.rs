//! All connected clients: which one is current, and what each has to be told.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::client::{Client, ClientFlags, ConnectionStats, InTransit, Peer};
use super::reply_limit::ReplyLimits;
use crate::clock::Nanos;
use crate::config::Settings;
use crate::context::ClientId;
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

pub struct Registry {
    /// The first is the server itself, which is current while no client is.
    slots: Vec<Client>,
    index: HashMap<ClientId, usize>,
    current: usize,
    noticed: Vec<ClientId>,
    closing: usize,
    /// Bytes of traffic since `maxmemory-clients` was last checked.
    pub(super) unchecked_traffic: usize,
    /// What all clients held then, and those that held the most.
    pub held: usize,
    pub(super) holders: Vec<ClientId>,
    /// How much of the room for all clients this round has found taken, or has taken itself.
    pub piled: usize,
    pub limits: ReplyLimits,
}

impl Registry {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            slots: vec![Client {
                flags: ClientFlags::AUTHENTICATED | ClientFlags::UNRESTRICTED | ClientFlags::INTERNAL,
                ..Client::default()
            }],
            index: HashMap::default(),
            current: 0,
            noticed: Vec::new(),
            closing: 0,
            unchecked_traffic: 0,
            held: 0,
            holders: Vec::new(),
            piled: 0,
            limits: ReplyLimits::new(settings),
        }
    }

    pub fn configure(&mut self, settings: &Settings) {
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

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Client> {
        self.slots[1..].iter_mut().filter(|client| !client.is(ClientFlags::CLOSING))
    }

    /// How many have a connection, closing or not.
    pub fn connection_count(&self) -> usize {
        self.index.len()
    }

    /// Whether there are `limit` clients, counting those that are closing but still hold unsent replies.
    pub fn is_full(&self, limit: usize) -> bool {
        let has_place =
            |client: &&Client| !client.is(ClientFlags::CLOSING) || client.connection.unsent.load(Relaxed) > 0;
        self.len() >= limit
            || self.index.len() >= limit && self.slots[1..].iter().filter(has_place).count() >= limit
    }

    /// The client at `position`, closing or not, counted round and round, for visiting a few at a time.
    pub fn nth_in_turn(&mut self, position: usize) -> Option<&mut Client> {
        Some(&mut self.slots[1 + position.checked_rem(self.index.len())?])
    }

    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slot_of(id).map(|slot| &self.slots[slot]).filter(|client| !client.is(ClientFlags::CLOSING))
    }

    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slot_of(id).map(|slot| &mut self.slots[slot]).filter(|client| !client.is(ClientFlags::CLOSING))
    }

    /// Writes to a client outside of its own commands. If it is running one, this follows the reply.
    pub fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        let limits = self.limits;
        let piled = self.piled;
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
    pub fn resume(&mut self, id: ClientId, now: Nanos) {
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
        if let Some(client) = self.even_if_closing(id)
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

    /// The client whose command is running.
    #[inline]
    pub fn current(&self) -> &Client {
        &self.slots[self.current]
    }

    #[inline]
    pub fn current_mut(&mut self) -> &mut Client {
        &mut self.slots[self.current]
    }

    /// Makes a client the current one, or with the default id, the server itself. False if it has gone.
    #[inline]
    pub fn make_current(&mut self, id: ClientId) -> bool {
        if id == ClientId::default() {
            self.current = 0;
            return true;
        }
        let Some(&slot) = self.index.get(&id) else { return false };
        self.current = slot;
        true
    }

    pub fn add(
        &mut self,
        id: ClientId,
        peer: Peer,
        connection: Arc<ConnectionStats>,
        now: Nanos,
    ) -> &mut Client {
        self.index.insert(id, self.slots.len());
        self.slots.push_mut(Client {
            id,
            peer,
            connection,
            created: now,
            last_active: now,
            ..Client::default()
        })
    }

    fn even_if_closing(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slot_of(id).map(|slot| &mut self.slots[slot])
    }

    /// Tells a client's connection to close, unless it has been told already.
    pub fn close(&mut self, id: ClientId, how: Close) {
        let Some(client) = self.get_mut(id) else { return };
        client.flags |= ClientFlags::CLOSING;
        self.closing += 1;
        self.send_close(id, how);
    }

    /// Tells a closing client's connection how to close, in place of what it was told before.
    pub fn send_close(&mut self, id: ClientId, how: Close) {
        let Some(client) = self.even_if_closing(id) else { return };
        client.close = Some(how);
        if how == Close::Now {
            client.pending = Reply::default();
        }
        self.notice(id);
    }

    /// Forgets a closing client whose connection has ended, or marks it to be forgotten after its batch.
    pub fn disconnect(&mut self, id: ClientId) {
        match self.even_if_closing(id) {
            Some(client) if client.is(ClientFlags::EXECUTING) => client.flags |= ClientFlags::DISCONNECTED,
            _ => self.remove(id),
        }
    }

    /// Whether a client's output, with `extra` more bytes, breaks its `client-output-buffer-limit`.
    #[inline]
    pub fn breaks_output_limit(&mut self, id: ClientId, extra: usize, now: Nanos) -> bool {
        let limits = self.limits.output;
        self.get_mut(id).is_some_and(|client| client.breaks_output_limit(&limits, extra, now))
    }

    /// The clients that have a notice waiting. Each is to be passed to `take_notice`.
    #[inline]
    pub fn take_noticed(&mut self) -> Vec<ClientId> {
        self.piled = 0;
        std::mem::take(&mut self.noticed)
    }

    /// Whether the messages for a client have outgrown their limit.
    pub fn has_cut_output(&mut self, id: ClientId) -> bool {
        self.even_if_closing(id).is_some_and(|client| client.pending.is_cut())
    }

    /// A client in the middle of a batch keeps its notice for later.
    pub fn take_notice(&mut self, id: ClientId) -> Option<Notice> {
        let client = self.even_if_closing(id)?;
        if client.is(ClientFlags::EXECUTING) {
            self.noticed.push(id);
            return None;
        }
        let resume = client.is(ClientFlags::RESUMED);
        client.flags -= ClientFlags::NOTICED | ClientFlags::RESUMED;
        let _in_transit = InTransit::new(&client.connection, &client.pending);
        Some(Notice {
            output: std::mem::take(&mut client.pending),
            resume,
            close: client.close.take(),
            _in_transit,
        })
    }

    /// Whether it has a connection, closing or not.
    pub fn contains(&self, id: ClientId) -> bool {
        self.index.contains_key(&id)
    }

    /// Most often it is the current client that is asked for.
    #[inline]
    fn slot_of(&self, id: ClientId) -> Option<usize> {
        if self.current != 0 && self.slots[self.current].id == id {
            Some(self.current)
        } else {
            self.index.get(&id).copied()
        }
    }
}
