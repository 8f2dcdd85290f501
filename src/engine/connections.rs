//! A connection's life: letting it in, acting for it, limiting its output, and closing it.

use std::sync::Arc;

use super::Engine;
use crate::clients::{ClientFlags, Close, ConnectionStats, Notice, Peer, ReplyLimit};
use crate::context::ClientId;
use crate::resp::{Limits, Reply};

/// Enough for AUTH and HELLO, and too little to be a lever for someone without the password.
const UNAUTHENTICATED_BUFFER: usize = 1 << 20;

const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode because protected mode is enabled and no password \
    is set for the default user. Only connections from the loopback interface are accepted. To connect from elsewhere, \
    set a password with requirepass, or turn protected-mode off if no untrusted host can reach this server.";

/// What `leave` needs in order to go back to the client that was current before.
pub(super) struct Outer {
    client: ClientId,
    database: usize,
}

impl Engine {
    /// Registers a new connection, and returns the limits for its input. One that is refused gets a notice.
    pub fn connect(&mut self, id: ClientId, peer: Peer, connection: Arc<ConnectionStats>) -> Limits {
        self.cx.sync_clocks();
        let is_open = !self.acl.requires_password();
        let refusal = if self.clients.registry.is_full(self.cx.settings.maxclients) {
            Some("ERR max number of clients reached")
        } else {
            (self.cx.settings.protected_mode && is_open && !peer.is_local()).then_some(PROTECTED_MODE)
        };
        tracing::debug!("Accepted {}", peer.addresses().0);
        self.clients.registry.add(id, peer, connection, self.cx.instant());
        self.log_out(id);
        let is_certified = self.log_in_by_certificate(id);
        if let Some(refusal) = refusal {
            self.stats.connections_rejected += 1;
            self.clients.registry.send(id, |output| output.error(refusal.as_bytes()));
            self.close_client(id, Close::AfterReplies);
        } else {
            self.stats.connections_received += 1;
        }
        self.input_limits(is_open || is_certified)
    }

    #[inline]
    pub(super) fn input_limits(&self, authenticated: bool) -> Limits {
        let limit = self.cx.settings.client_query_buffer_limit;
        let max_buffered = if authenticated { limit } else { limit.min(UNAUTHENTICATED_BUFFER) };
        Limits { max_bulk: self.cx.settings.proto_max_bulk_len, max_buffered, authenticated }
    }

    /// Ends a client's subscriptions, watches and waits now, and tells its connection to close.
    pub fn close_client(&mut self, id: ClientId, how: Close) {
        self.clients.release(id);
        self.clients.registry.close(id, how);
        self.replicate(|replication, cx| replication.forget_client(cx, id));
    }

    /// Closes a client at once, even one that has been told to close after its replies.
    pub(super) fn cut_off(&mut self, id: ClientId) {
        self.close_client(id, Close::Now);
        self.clients.registry.send_close(id, Close::Now);
    }

    /// Forgets a client whose connection has ended.
    pub fn remove_client(&mut self, id: ClientId) {
        self.close_client(id, Close::Now);
        self.clients.registry.disconnect(id);
        // A script of its own may still be running, under its user's rules.
        if !self.clients.registry.contains(id) {
            self.acl.forget_client(id);
        }
    }

    /// Makes a client the current one; None if it has gone. `leave` must follow.
    #[inline(always)]
    pub(super) fn enter(&mut self, id: ClientId) -> Option<Outer> {
        let outer = Outer { client: self.client().id, database: self.cx.db.selected() };
        if !self.clients.registry.make_current(id) {
            return None;
        }
        self.cx.db.select(self.client().database);
        self.refresh_caller();
        Some(outer)
    }

    #[inline(always)]
    pub(super) fn leave(&mut self, outer: Outer) {
        let left = self.client().id;
        let has_gone =
            self.client().is(ClientFlags::DISCONNECTED) && !self.client().is(ClientFlags::EXECUTING);
        self.clients.registry.make_current(outer.client);
        self.cx.db.select(outer.database);
        self.refresh_caller();
        if has_gone {
            self.remove_client(left);
        }
    }

    /// Runs `action` as the server's own client, whose replies go nowhere.
    pub(super) fn as_server<R>(&mut self, action: impl FnOnce(&mut Self) -> R) -> R {
        let outer = self.enter(ClientId::default()).expect("the server's own client never leaves");
        let outer_reply = std::mem::take(&mut self.cx.reply);
        let result = action(self);
        self.cx.reply = outer_reply;
        self.leave(outer);
        result
    }

    /// Runs `action` as another client, to which whatever it writes to `reply` is sent.
    pub(super) fn as_client(&mut self, id: ClientId, action: impl FnOnce(&mut Self)) {
        let Some(outer) = self.enter(id) else { return };
        let mut own = Reply::new(self.client().protocol);
        own.limit = self.reply_limit();
        let outer_reply = std::mem::replace(&mut self.cx.reply, own);
        self.collect_pending();
        let start = self.cx.reply.mark();
        action(self);
        if self.client().is(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            self.cx.reply.rewind(start);
        }
        // Messages that the action has caused follow its reply.
        self.collect_pending();
        let mut reply = std::mem::replace(&mut self.cx.reply, outer_reply);
        self.leave(outer);
        if !reply.is_empty() {
            self.clients.registry.send(id, |pending| pending.append(&mut reply));
        }
    }

    /// Moves what has been sent to the current client behind its replies so far.
    #[inline]
    pub(super) fn collect_pending(&mut self) {
        self.clients.registry.current_mut().collect_pending(&mut self.cx.reply);
    }

    /// Makes the current client wait until writes may go on.
    pub(super) fn postpone(&mut self) {
        self.clients.pause.postpone(self.clients.registry.current_mut());
    }

    /// How many bytes the current client's replies may take, values shared with the keyspace aside.
    #[inline]
    pub(super) fn reply_limit(&self) -> usize {
        self.clients.registry.limits.of(self.client(), self.clients.registry.piled)
    }

    /// Counts what a read has brought from the current client.
    #[inline]
    pub(super) fn note_input(&mut self, bytes: usize, commands: usize) {
        let client = self.clients.registry.current_mut();
        client.traffic.input_bytes += bytes as u64;
        client.traffic.reads += 1;
        client.traffic.commands_read += commands as u64;
        self.stats.threads[client.connection.thread].reads += 1;
        self.stats.commands_read += commands as u64;
    }

    /// Counts output that is about to be queued for a client.
    #[inline]
    pub(super) fn note_output(&mut self, id: ClientId, bytes: usize) {
        self.stats.output_bytes += bytes as u64;
        let registry = &mut self.clients.registry;
        registry.note_traffic(bytes);
        let client =
            if registry.current().id == id { Some(registry.current_mut()) } else { registry.get_mut(id) };
        if let Some(client) = client {
            client.traffic.output_bytes += bytes as u64;
            self.stats.threads[client.connection.thread].writes += u64::from(bytes > 0);
        }
    }

    /// Closes the client if its output, with `extra` more bytes, breaks its limit.
    #[inline(always)]
    pub(super) fn enforce_output_limit(&mut self, id: ClientId, extra: usize) {
        if self.clients.registry.breaks_output_limit(id, extra, self.cx.instant()) {
            self.close_over_output_limit(id);
        }
    }

    #[cold]
    fn close_over_output_limit(&mut self, id: ClientId) {
        tracing::warn!("Closing client {}: it is over its client-output-buffer-limit", id.0);
        self.stats.output_limit_disconnections += 1;
        self.close_client(id, Close::Now);
    }

    /// Closes a client whose output has been cut.
    #[cold]
    pub(super) fn close_over_reply_limit(&mut self, id: ClientId) {
        let registry = &self.clients.registry;
        if let Some(client) = registry.get(id) {
            let limit = registry.limits.tightest(client);
            if limit == ReplyLimit::AllClients {
                self.stats.evicted_clients += 1;
            } else {
                self.stats.output_limit_disconnections += 1;
            }
            tracing::warn!(
                "Closing client {}: its output would be over {} of {} bytes",
                id.0,
                limit.name(),
                registry.limits.of(client, 0)
            );
        }
        self.cut_off(id);
    }

    pub(super) fn close_over_query_limit(&mut self, id: ClientId) {
        tracing::warn!("Closing client {}: it is over client-query-buffer-limit", id.0);
        self.stats.query_limit_disconnections += 1;
        self.close_client(id, Close::Now);
    }

    /// Hands out every waiting notice. A client in the middle of a batch keeps its own for later.
    #[inline(always)]
    pub fn drain_notices(&mut self, deliver: impl FnMut(ClientId, Notice)) {
        if self.clients.tracking.is_in_use() || self.clients.registry.has_notices() {
            self.hand_out_notices(deliver);
        } else {
            self.clients.registry.piled = 0;
        }
    }

    #[inline(never)]
    fn hand_out_notices(&mut self, mut deliver: impl FnMut(ClientId, Notice)) {
        if self.clients.tracking.is_in_use() {
            let may_read = |id, key: &[u8]| self.acl.user_of(id).is_none_or(|user| user.may_read(key));
            self.clients.tracking.finish_round(&mut self.clients.registry, &self.cx.settings, may_read);
        }
        for id in self.clients.registry.take_noticed() {
            if self.clients.registry.has_cut_output(id) {
                self.close_over_reply_limit(id);
            }
            self.enforce_output_limit(id, 0);
            if let Some(notice) = self.clients.registry.take_notice(id) {
                self.note_output(id, notice.output.len());
                deliver(id, notice);
            }
        }
    }
}
