//! Bounds output while it is being built, since a short request can ask for any amount of it.
//!
//! A `Reply` stops growing at its limit and is marked as cut. Its command still completes, and then its client
//! is closed, as it would be for as much output waiting on the socket.

use super::Context;
use super::client::{Client, ClientFlags, ClientId};
use crate::config::{OutputLimits, Settings};
use crate::memory;
use crate::resp::{CommandError, Outcome};

/// The limit where nothing else sets a lower one.
const CEILING: usize = 1 << 30;
/// Less than this is always built; the ordinary checks see it afterwards.
const FLOOR: usize = 1 << 20;
/// What these send and receive is bounded by the data, and by the limits of replication.
const IN_REPLICATION: ClientFlags = ClientFlags::REPLICA.union(ClientFlags::PRIMARY);

#[derive(Clone, Copy)]
pub(super) struct ReplyLimits {
    pub output: OutputLimits,
    ceiling: usize,
    all_clients: usize,
}

fn or_none(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit.max(FLOOR) }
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
            ceiling: CEILING.max(settings.proto_max_bulk_len.saturating_mul(2)),
            all_clients: or_none(settings.maxmemory_clients.bytes),
        }
    }

    /// What the client and all others may hold together.
    #[inline]
    fn shared_by(&self, client: &Client) -> usize {
        if client.is(ClientFlags::NO_EVICT) { self.ceiling } else { self.ceiling.min(self.all_clients) }
    }

    #[inline]
    fn of(&self, client: &Client) -> usize {
        if client.is(IN_REPLICATION) {
            return usize::MAX;
        }
        self.shared_by(client).min(or_none(client.output_limit(&self.output).hard))
    }

    /// Comes before a message to a client, when `piled` bytes of them wait for all clients together.
    pub fn bound_messages(&self, client: &mut Client, piled: usize) {
        /// A client that has been sent no more than this is not the cause.
        const SPARED: usize = 16 << 10;
        client.pending.limit = self.of(client);
        if piled > self.shared_by(client) && client.pending.len() > SPARED && !client.is(IN_REPLICATION) {
            client.pending.cut();
        }
    }
}

impl Context {
    /// How many bytes the current client's replies may take, values shared with the keyspace aside.
    #[inline]
    pub fn reply_limit(&self) -> usize {
        self.clients.limits.of(self.client())
    }

    /// Between the commands of a transaction: a shared value costs memory once it is overwritten.
    pub fn limit_shared_replies(&mut self, orphaned_before: usize) {
        if memory::usage().orphaned.saturating_sub(orphaned_before) > self.reply.limit {
            self.reply.cut();
        }
    }

    /// Closes a client whose output has been cut.
    #[cold]
    pub fn close_over_reply_limit(&mut self, id: ClientId) {
        let limits = self.clients.limits;
        if let Some(client) = self.clients.get(id) {
            let (limit, shared) = (limits.of(client), limits.shared_by(client));
            let (name, count) = match limit {
                _ if limit == limits.ceiling => ("the ceiling", &mut self.stats.output_limit_disconnections),
                _ if limit == shared => ("maxmemory-clients", &mut self.stats.evicted_clients),
                _ => ("client-output-buffer-limit", &mut self.stats.output_limit_disconnections),
            };
            *count += 1;
            tracing::warn!("Closing client {}: its output would be over {name} of {limit} bytes", id.0);
        }
        self.cut_off(id);
    }

    /// Whether the command comes from the AOF or the primary, where it has passed its checks already.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.client().user.is_none() || self.client().is(ClientFlags::PRIMARY)
    }

    /// The longest that a command may make a string.
    #[inline]
    pub fn max_string_len(&self) -> usize {
        if self.is_replaying() { usize::MAX } else { self.settings.proto_max_bulk_len }
    }

    /// How many bytes a command may make up from a short request, as padding or as copies of stored values.
    pub fn allowance(&self) -> Allowance {
        Allowance(match self.settings.maxmemory.bytes {
            // What is replayed has been allowed before.
            _ if self.is_replaying() => usize::MAX,
            0 => self.clients.limits.ceiling,
            // Nothing is evicted, and nothing else is refused, inside a transaction or a script.
            _ if self.is_nested() && self.is_over_memory_limit() => FLOOR,
            maxmemory => or_none(maxmemory),
        })
    }
}

pub struct Allowance(usize);

impl Allowance {
    pub fn bytes(&self) -> usize {
        self.0
    }

    #[cold]
    pub fn exceeded() -> CommandError {
        CommandError::line("OOM the command would take more memory than is allowed")
    }

    #[inline]
    pub fn spend(&mut self, bytes: usize) -> Outcome {
        let left = self.0.checked_sub(bytes);
        self.0 = left.ok_or_else(Self::exceeded)?;
        Ok(())
    }

    /// Pays for making a string `new_len` bytes long.
    #[inline]
    pub fn lengthen(mut self, old_len: usize, new_len: usize) -> Outcome {
        /// The longest string that a dump file may hold.
        const MAX_STRING: usize = 1 << 31;
        if new_len > MAX_STRING {
            return Err(CommandError::StringTooLong);
        }
        self.spend(new_len.saturating_sub(old_len))
    }
}
