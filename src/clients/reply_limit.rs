//! Bounds output while it is being built, since a short request can ask for any amount of it.
//!
//! A `Reply` stops growing at its limit and is marked as cut. Its command still completes, and then its client
//! is closed, as it would be for as much output waiting on the socket.

use super::client::{Client, ClientFlags};
use super::memory_limit::ClientsBound;
use crate::config::{OutputLimits, Settings};
use crate::context::{size_bound, size_ceiling};

/// What these send and receive is bounded by the data, and by the limits of replication.
const IN_REPLICATION: ClientFlags = ClientFlags::REPLICA.union(ClientFlags::PRIMARY);

#[derive(Clone, Copy)]
pub struct ReplyLimits {
    pub output: OutputLimits,
    ceiling: usize,
    /// The engine works this out.
    pub all_clients: ClientsBound,
}

/// A replica that resumes may be handed the whole backlog at once.
fn output_limits(settings: &Settings) -> OutputLimits {
    let mut limits = settings.client_output_buffer_limit;
    if limits.replica.hard != 0 {
        limits.replica.hard = limits.replica.hard.max(settings.repl_backlog_size);
    }
    limits
}

impl ReplyLimits {
    pub fn new(settings: &Settings) -> Self {
        Self {
            output: output_limits(settings),
            ceiling: size_ceiling(settings),
            all_clients: ClientsBound::default(),
        }
    }

    /// What the client and all others may hold together.
    #[inline]
    fn shared_by(&self, client: &Client) -> usize {
        if client.is(ClientFlags::NO_EVICT) {
            self.ceiling
        } else {
            self.ceiling.min(size_bound(self.all_clients.bytes))
        }
    }

    /// The same, as far as it limits a client that reads its replies.
    #[inline]
    fn strictly_shared_by(&self, client: &Client) -> usize {
        if self.all_clients.is_strict { self.shared_by(client) } else { self.ceiling }
    }

    /// How many bytes a client's replies may take, values shared with the keyspace aside, when `piled` bytes
    /// of the room for all clients are taken.
    #[inline]
    pub fn of(&self, client: &Client, piled: usize) -> usize {
        if client.is(IN_REPLICATION) {
            return usize::MAX;
        }
        let room = size_bound(self.strictly_shared_by(client).saturating_sub(piled).max(1));
        room.min(size_bound(client.output_limit(&self.output).hard))
    }

    /// Comes before a message to a client, when `piled` bytes of them wait for all clients together.
    pub fn bound_messages(&self, client: &mut Client, piled: usize) {
        /// A client that has been sent no more than this is not the cause.
        const SPARED: usize = 16 << 10;
        client.pending.limit = self.of(client, 0);
        if piled > self.shared_by(client) && client.pending.len() > SPARED && !client.is(IN_REPLICATION) {
            client.pending.cut();
        }
    }

    /// Which limit `of` gives.
    pub fn tightest(&self, client: &Client) -> ReplyLimit {
        match self.of(client, 0) {
            limit if limit == self.ceiling => ReplyLimit::Ceiling,
            limit if limit == self.strictly_shared_by(client) => ReplyLimit::AllClients,
            _ => ReplyLimit::OutputBuffer,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyLimit {
    Ceiling,
    AllClients,
    OutputBuffer,
}

impl ReplyLimit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ceiling => "the ceiling",
            Self::AllClients => "maxmemory-clients",
            Self::OutputBuffer => "client-output-buffer-limit",
        }
    }
}
