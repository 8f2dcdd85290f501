//! All connected clients: which one is current, and what each has to be told.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::client::{Client, ClientFlags, ConnectionStats, InTransit, Peer};
use super::reply_limit::ReplyLimits;
use super::table::ClientTable;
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
    table: ClientTable,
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
            table: ClientTable::new(),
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
        self.table.len() - self.closing
    }

    /// Those that are not closing, in no order.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.table.iter().filter(|client| !client.is(ClientFlags::CLOSING))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Client> {
        self.table.iter_mut().filter(|client| !client.is(ClientFlags::CLOSING))
    }

    /// How many have a connection, closing or not.
    pub fn connection_count(&self) -> usize {
        self.table.len()
    }

    /// Whether there are `limit` clients, counting those that are closing but still hold unsent replies.
    pub fn is_full(&self, limit: usize) -> bool {
        let has_place =
            |client: &&Client| !client.is(ClientFlags::CLOSING) || client.connection.unsent.load(Relaxed) > 0;
        self.len() >= limit
            || self.table.len() >= limit && self.table.iter().filter(has_place).count() >= limit
    }

    /// The client at `position`, closing or not, counted round and round, for visiting a few at a time.
    pub fn nth_in_turn(&mut self, position: usize) -> Option<&mut Client> {
        self.table.nth_in_turn(position)
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.table.get(id).filter(|client| !client.is(ClientFlags::CLOSING))
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.table.get_mut(id).filter(|client| !client.is(ClientFlags::CLOSING))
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
        if let Some(client) = self.table.get_mut(id)
            && !client.is(ClientFlags::NOTICED)
        {
            client.flags |= ClientFlags::NOTICED;
            self.noticed.push(id);
        }
    }

    /// The client whose command is running.
    #[inline]
    pub fn current(&self) -> &Client {
        self.table.current()
    }

    #[inline]
    pub fn current_mut(&mut self) -> &mut Client {
        self.table.current_mut()
    }

    /// Makes a client the current one, or with the default id, the server itself. False if it has gone.
    #[inline(always)]
    pub fn make_current(&mut self, id: ClientId) -> bool {
        self.table.make_current(id)
    }

    pub fn add(
        &mut self,
        id: ClientId,
        peer: Peer,
        connection: Arc<ConnectionStats>,
        now: Nanos,
    ) -> &mut Client {
        self.table.add(Client { id, peer, connection, created: now, last_active: now, ..Client::default() })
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
        let Some(client) = self.table.get_mut(id) else { return };
        client.close = Some(how);
        if how == Close::Now {
            client.pending = Reply::default();
        }
        self.notice(id);
    }

    /// Forgets a closing client whose connection has ended, or marks it to be forgotten after its batch.
    pub fn disconnect(&mut self, id: ClientId) {
        match self.table.get_mut(id) {
            Some(client) if client.is(ClientFlags::EXECUTING) => client.flags |= ClientFlags::DISCONNECTED,
            _ => self.closing -= usize::from(self.table.remove(id)),
        }
    }

    /// Whether a client's output, with `extra` more bytes, breaks its `client-output-buffer-limit`.
    #[inline(always)]
    pub fn breaks_output_limit(&mut self, id: ClientId, extra: usize, now: Nanos) -> bool {
        let client = self.table.get_mut(id).filter(|client| !client.is(ClientFlags::CLOSING));
        client.is_some_and(|client| client.breaks_output_limit(&self.limits.output, extra, now))
    }

    #[inline]
    pub fn has_notices(&self) -> bool {
        !self.noticed.is_empty()
    }

    /// The clients that have a notice waiting. Each is to be passed to `take_notice`.
    #[inline]
    pub fn take_noticed(&mut self) -> Vec<ClientId> {
        self.piled = 0;
        std::mem::take(&mut self.noticed)
    }

    /// Whether the messages for a client have outgrown their limit.
    pub fn has_cut_output(&mut self, id: ClientId) -> bool {
        self.table.get_mut(id).is_some_and(|client| client.pending.is_cut())
    }

    /// A client in the middle of a batch keeps its notice for later.
    pub fn take_notice(&mut self, id: ClientId) -> Option<Notice> {
        let client = self.table.get_mut(id)?;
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
        self.table.get(id).is_some()
    }
}
