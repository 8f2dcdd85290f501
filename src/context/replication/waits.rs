//! Clients that wait for their writes to reach replicas or disks.

use crate::context::{Client, ClientFlags, Context, Timeout, Wait};
use crate::resp::{Argv, CommandError};
use crate::value::Type;

/// Who must have a client's writes.
#[derive(Clone, Copy)]
pub enum Quorum {
    Applied { replicas: usize },
    Durable { local: bool, replicas: usize },
}

impl Context {
    /// Notes that the current client's writes end here.
    #[inline]
    pub(in crate::context) fn note_written(&mut self) {
        let ends = (self.replication_offset(), self.aof_position());
        let client = self.client_mut();
        (client.written_offset, client.written_position) = ends;
    }

    /// Whether the local AOF has the client's writes, and how many replicas have.
    fn tally(&self, client: &Client, quorum: Quorum) -> (bool, usize) {
        let online = self.replication.replicas.iter().filter(|replica| replica.is_online());
        let reached = online.map(|replica| match quorum {
            Quorum::Applied { .. } => Some(replica.acked),
            Quorum::Durable { .. } => replica.durable,
        });
        // After a spell as a replica, the stream may be shorter than it was.
        let offset = client.written_offset.min(self.replication_offset());
        let is_synced = self.persistence.aof.synced() >= Some(client.written_position);
        (is_synced, reached.filter(|&reached| reached >= Some(offset)).count())
    }

    fn is_met(&self, client: &Client, quorum: Quorum) -> bool {
        let (is_synced, count) = self.tally(client, quorum);
        match quorum {
            Quorum::Applied { replicas } => count >= replicas,
            Quorum::Durable { local, replicas } => count >= replicas && (is_synced || !local),
        }
    }

    fn report_tally(&mut self, quorum: Quorum) {
        let (is_synced, count) = self.tally(self.client(), quorum);
        if matches!(quorum, Quorum::Durable { .. }) {
            self.reply.array(2);
            self.reply.flag(is_synced);
        }
        self.reply.integer(count);
    }

    /// Answers the current client's WAIT or WAITAOF, now or later.
    pub fn await_quorum(&mut self, quorum: Quorum, timeout: Timeout, command: Argv) {
        if self.is_met(self.client(), quorum) || !self.may_block() {
            return self.report_tally(quorum);
        }
        self.replication.waits.push((self.client().id, quorum));
        self.replication.wants_acks |= !self.pause.is_held;
        self.block_without_keys(timeout, command, |cx| {
            let (id, waits) = (cx.client().id, &mut cx.replication.waits);
            if let Some(index) = waits.iter().position(|&(waiter, _)| waiter == id) {
                let (_, quorum) = waits.swap_remove(index);
                cx.report_tally(quorum);
            }
        });
    }

    pub(super) fn block_without_keys(&mut self, timeout: Timeout, command: Argv, on_end: fn(&mut Context)) {
        let Some((keys, _)) = command.split_at(0) else { return };
        self.block(Wait { on_timeout: on_end, ..Wait::for_keys(keys, Type::String, timeout) }, command);
    }

    pub(super) fn serve_waits(&mut self) {
        if self.replication.waits.is_empty() {
            return;
        }
        let waiting = |id| self.clients.get(id).filter(|client| client.is(ClientFlags::BLOCKED));
        self.replication.waits.retain(|&(id, _)| waiting(id).is_some());
        for (id, quorum) in self.replication.waits.clone() {
            if self.clients.get(id).is_some_and(|client| self.is_met(client, quorum)) {
                self.unblock(id, None);
            } else if matches!(quorum, Quorum::Durable { local: true, .. }) && !self.settings.appendonly {
                self.unblock(id, Some(Quorum::no_aof()));
            }
        }
        self.refresh_modes();
    }
}

impl Quorum {
    pub fn no_aof() -> CommandError {
        CommandError::Message("WAITAOF cannot be used when numlocal is set but appendonly is disabled.")
    }
}
