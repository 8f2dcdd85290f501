//! Clients that wait for their writes to reach replicas or disks.

use super::Engine;
use super::checks::Checks;
use crate::clients::{Awaited, Client, Quorum};
use crate::context::{ClientId, Timeout};
use crate::resp::{Argv, CommandError};

pub const NO_AOF: CommandError =
    CommandError::Message("WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

impl Engine {
    /// Notes that the current client's writes end here.
    #[inline]
    pub(super) fn note_written(&mut self) {
        let client = self.clients.registry.current_mut();
        client.written_offset = self.replication.offset(&self.cx);
        client.written_position = self.persistence.aof_position(&self.cx);
    }

    /// Whether the local AOF has the client's writes, and how many replicas have.
    fn tally(&self, client: &Client, quorum: Quorum) -> (bool, usize) {
        let is_synced = self.persistence.aof.synced() >= Some(client.written_position);
        let durably = matches!(quorum, Quorum::Durable { .. });
        (is_synced, self.replication.count_reached(&self.cx, client.written_offset, durably))
    }

    fn is_met(&self, client: &Client, quorum: Quorum) -> bool {
        let (is_synced, count) = self.tally(client, quorum);
        match quorum {
            Quorum::Applied { replicas } => count >= replicas,
            Quorum::Durable { local, replicas } => count >= replicas && (is_synced || !local),
        }
    }

    pub(super) fn report_tally(&mut self, quorum: Quorum) {
        let (is_synced, count) = self.tally(self.client(), quorum);
        if matches!(quorum, Quorum::Durable { .. }) {
            self.cx.reply.array(2);
            self.cx.reply.flag(is_synced);
        }
        self.cx.reply.integer(count);
    }

    /// Answers the current client's WAIT or WAITAOF, now or later.
    pub fn await_quorum(&mut self, quorum: Quorum, timeout: Timeout, argv: Argv) {
        if self.is_met(self.client(), quorum) || !self.cx.may_block() {
            return self.report_tally(quorum);
        }
        if !self.checks.contains(Checks::HANDOVER) {
            self.replication.request_acks();
        }
        self.block_without_keys(argv, Awaited::Quorum(quorum), timeout);
    }

    pub(super) fn block_without_keys(&mut self, argv: Argv, awaited: Awaited, timeout: Timeout) {
        if let Some(command) = self.commands.resolve(argv) {
            self.block(command, argv.iter().collect(), awaited, timeout);
        }
    }

    /// Answers the clients whose quorum is met, or never can be.
    pub(super) fn serve_waits(&mut self) {
        let waits = self.clients.blocking.keyless_waiters().filter_map(|(id, awaited)| match awaited {
            Awaited::Quorum(quorum) => Some((id, *quorum)),
            _ => None,
        });
        for (id, quorum) in waits.collect::<Vec<(ClientId, Quorum)>>() {
            if self.clients.registry.get(id).is_some_and(|client| self.is_met(client, quorum)) {
                self.unblock(id, None);
            } else if matches!(quorum, Quorum::Durable { local: true, .. }) && !self.cx.settings.appendonly {
                self.unblock(id, Some(NO_AOF));
            }
        }
    }
}
