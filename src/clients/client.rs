//! What the engine knows about one connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bitflags::bitflags;

use super::pubsub::Subscriptions;
use super::{Close, Transaction};
use crate::clock::{Nanos, SECOND};
use crate::config::{OutputLimit, OutputLimits};
use crate::context::ClientId;
use crate::resp::{Protocol, Reply};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        const AUTHENTICATED = 1;
        const SUBSCRIBED = 1 << 1;
        /// In a blocking command.
        const BLOCKED = 1 << 2;
        /// Its next command waits for a pause to end.
        const POSTPONED = 1 << 3;
        /// Runs no more commands and is no longer listed.
        const CLOSING = 1 << 4;
        /// One of its batches is being executed.
        const EXECUTING = 1 << 5;
        /// A key that it watches has changed.
        const WATCH_BROKEN = 1 << 6;
        const REPLY_OFF = 1 << 7;
        /// The next command's reply is dropped.
        const REPLY_SKIP = 1 << 8;
        const NO_TOUCH = 1 << 9;
        const NO_EVICT = 1 << 10;
        /// It is in the list of clients with a notice.
        const NOTICED = 1 << 11;
        /// Its notice says to go on with its commands.
        const RESUMED = 1 << 12;
        /// The connection ended while the client was executing.
        const DISCONNECTED = 1 << 13;
        /// It is sent the replication stream.
        const REPLICA = 1 << 14;
        /// It is the link to this server's primary.
        const PRIMARY = 1 << 15;
        /// It is the server itself or the link to its primary, so neither ACL rules nor `rename-command` apply.
        const INTERNAL = 1 << 16;
        /// Its next command or transaction may use a slot that is being imported.
        const ASKING = 1 << 17;
        /// It has sent READONLY, so a replica in a cluster serves its reads.
        const READONLY = 1 << 18;
        /// It has turned on CLIENT TRACKING.
        const TRACKING = 1 << 20;
        const MONITOR = 1 << 21;
        /// Its writes wait until eviction has made up for an earlier one.
        const OWES_EVICTION = 1 << 26;
        /// Its commands wait until it has paid its `expiry_debt`.
        const OWES_EXPIRY = 1 << 27;
        /// It has logged in, and its user may run anything on any key and channel.
        const UNRESTRICTED = 1 << 28;
    }
}

/// The two ends of a connection.
#[derive(Clone, Debug, Default)]
pub enum Peer {
    Tcp {
        remote: SocketAddr,
        local: SocketAddr,
    },
    Unix {
        path: Arc<str>,
    },
    /// The server itself.
    #[default]
    Internal,
}

impl Peer {
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp { remote, .. } => remote.ip().to_canonical().is_loopback(),
            Self::Unix { .. } | Self::Internal => true,
        }
    }

    /// The remote and the local address, as CLIENT LIST shows them.
    pub fn addresses(&self) -> (String, String) {
        match self {
            Self::Tcp { remote, local } => (remote.to_string(), local.to_string()),
            Self::Unix { path } => (format!("{path}:0"), format!("{path}:0")),
            Self::Internal => ("?:0".into(), "?:0".into()),
        }
    }
}

/// Figures that the connection task keeps up to date for the engine.
#[derive(Default)]
pub struct ConnectionStats {
    pub descriptor: i32,
    /// The users that its TLS certificate names, under `tls-auth-clients-user`.
    pub certified_names: Vec<String>,
    /// The thread that runs the task: 0 for the executor's, or the number of one of the `io-threads`.
    pub thread: usize,
    /// Reply bytes that the socket has not taken yet.
    pub unsent: AtomicUsize,
    /// The part of those that is shared with the keyspace or other clients.
    pub unsent_shared: AtomicUsize,
    /// The size of the buffers that hold the others.
    pub unsent_buffers: AtomicUsize,
    /// Request bytes that wait to be completed or executed.
    pub unread: AtomicUsize,
    /// The size of the buffers that hold them.
    pub buffers: AtomicUsize,
    /// Part of a long request or reply has moved since the tick last looked.
    pub has_traffic: AtomicBool,
    /// The same, since `maxmemory-clients` was last checked.
    pub has_moved: AtomicBool,
    /// Blank lines have arrived, which the engine is not sent.
    pub has_blank_input: AtomicBool,
    /// The client has closed its sending half, and only waits for replies.
    pub is_half_closed: AtomicBool,
    /// Like `unsent` and `unsent_shared`, for notices that the connection task has yet to take.
    pub in_transit: AtomicUsize,
    pub in_transit_shared: AtomicUsize,
}

impl ConnectionStats {
    #[inline]
    pub fn note_traffic(&self) {
        self.has_traffic.store(true, Relaxed);
        self.has_moved.store(true, Relaxed);
    }
}

/// While it lives, a notice's output counts against its client's limits.
pub struct InTransit {
    connection: Arc<ConnectionStats>,
    len: usize,
    shared_len: usize,
}

impl InTransit {
    pub(super) fn new(connection: &Arc<ConnectionStats>, output: &Reply) -> Self {
        let len = output.len();
        let shared_len = output.shared_len();
        connection.in_transit.fetch_add(len, Relaxed);
        connection.in_transit_shared.fetch_add(shared_len, Relaxed);
        Self { connection: Arc::clone(connection), len, shared_len }
    }
}

impl Drop for InTransit {
    fn drop(&mut self) {
        self.connection.in_transit.fetch_sub(self.len, Relaxed);
        self.connection.in_transit_shared.fetch_sub(self.shared_len, Relaxed);
    }
}

/// What a client has sent, and has been sent.
#[derive(Default)]
pub struct Traffic {
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// The batches that brought new input, and the commands in them.
    pub reads: u64,
    pub commands_read: u64,
    /// Those that have run, also inside a transaction or a script.
    pub commands: u64,
}

#[derive(Default)]
pub struct Client {
    pub id: ClientId,
    pub flags: ClientFlags,
    pub protocol: Protocol,
    pub database: usize,
    pub last_active: Nanos,
    pub last_command: Option<&'static str>,
    pub transaction: Option<Box<Transaction>>,
    /// Output that is not the reply to a running command: messages, and replies after blocking.
    pub(super) pending: Reply,
    pub(super) close: Option<Close>,
    /// Since when its output has been over the soft limit.
    pub(super) over_soft_limit: Option<Nanos>,
    /// For how long it has held buffers without reading or writing.
    pub(super) stalled_for: Nanos,
    /// For a replica that is syncing: the stream that waits for it counts against its output limit...
    pub held_output: usize,
    /// ...and this much of the snapshot does not.
    pub unmetered_output: usize,
    /// Where its last write ends, in the replication stream and in the AOF.
    pub written_offset: u64,
    pub written_position: u64,
    /// How many dead keys it has yet to delete, for setting deadlines while expiry was behind.
    pub expiry_debt: i64,
    pub subscriptions: Subscriptions,
    /// Its watched keys, each with its database.
    pub(super) watched: Vec<(usize, Box<[u8]>)>,
    pub peer: Peer,
    pub connection: Arc<ConnectionStats>,
    pub created: Nanos,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub traffic: Traffic,
    /// It has sent CLIENT CAPA redirect.
    pub follows_redirects: bool,
}

impl Client {
    #[inline]
    pub fn is(&self, flags: ClientFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Output that has not reached the socket.
    pub fn output_len(&self) -> usize {
        self.pending.len() + self.connection.in_transit.load(Relaxed) + self.connection.unsent.load(Relaxed)
    }

    /// The part of `output_len` that takes no memory of its own.
    pub fn shared_output(&self) -> usize {
        self.pending.shared_len()
            + self.connection.in_transit_shared.load(Relaxed)
            + self.connection.unsent_shared.load(Relaxed)
    }

    /// How its connection is about to be told to close.
    pub fn close(&self) -> Option<Close> {
        self.close
    }

    pub fn watched_len(&self) -> usize {
        self.watched.len()
    }

    /// Bytes held for this client, its buffers included.
    pub fn allocated(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        let connection = &self.connection;
        size_of::<Self>()
            + self.pending.allocated()
            + connection.in_transit.load(Relaxed).saturating_sub(connection.in_transit_shared.load(Relaxed))
            + connection.unsent_buffers.load(Relaxed)
            + connection.buffers.load(Relaxed)
            + queued
            + self.subscriptions.bytes()
    }

    pub fn output_limit(&self, limits: &OutputLimits) -> OutputLimit {
        if self.is(ClientFlags::REPLICA) {
            limits.replica
        } else if self.is(ClientFlags::SUBSCRIBED) {
            limits.pubsub
        } else {
            limits.normal
        }
    }

    /// Whether its output, with `extra` more bytes, is over the hard limit or has long been over the soft one.
    #[inline(always)]
    pub(super) fn breaks_output_limit(&mut self, limits: &OutputLimits, extra: usize, now: Nanos) -> bool {
        let limit = self.output_limit(limits);
        if limit.hard == 0 && limit.soft == 0 {
            self.over_soft_limit = None;
            return false;
        }
        let len = (self.output_len() + extra).saturating_sub(self.unmetered_output) + self.held_output;
        let exceeds = |limit: usize| limit != 0 && len >= limit;
        self.over_soft_limit = exceeds(limit.soft).then(|| self.over_soft_limit.unwrap_or(now));
        exceeds(limit.hard)
            || self
                .over_soft_limit
                .is_some_and(|since| now - since > limit.soft_seconds.saturating_mul(SECOND))
    }

    pub fn has_pending_output(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Moves what has been sent to it behind `reply`.
    #[inline]
    pub fn collect_pending(&mut self, reply: &mut Reply) {
        if !self.pending.is_empty() {
            reply.append(&mut std::mem::take(&mut self.pending));
        }
    }
}
