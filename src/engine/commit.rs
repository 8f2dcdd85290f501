//! Logs a round's writes before their replies leave, and before replicas hear of them.

use super::Engine;
use super::batch::{Batch, Progress};
use crate::clients::{ClientFlags, Close};
use crate::context::Resolved;
use crate::resp::{Argv, CommandError};

impl Engine {
    /// Ends a round. It must come before the round's batches and notices are delivered.
    #[inline]
    pub fn commit(&mut self, batches: &mut [Box<Batch>]) {
        if self.cx.settings.appendonly {
            self.commit_to_aof(batches);
        }
        if self.replication.is_engaged() || self.clients.blocking.has_keyless_waiters() {
            self.finish_replication_round();
        }
    }

    /// Runs a command whose reply must be taken back if the log cannot be synced.
    #[inline(never)]
    pub(super) fn execute_durably(&mut self, command: Resolved, argv: Argv) {
        let start = self.cx.reply.len();
        self.execute(command, argv);
        if self.cx.reply.len() > start {
            self.unconfirmed.push((self.client().id, start..self.cx.reply.len()));
        }
    }

    /// Follows the dropping of the current client's last reply.
    pub(super) fn forget_dropped_reply(&mut self) {
        let client = self.client().id;
        self.unconfirmed.pop_if(|(id, range)| *id == client && range.end > self.cx.reply.len());
    }

    fn commit_to_aof(&mut self, batches: &mut [Box<Batch>]) {
        // After a failure, only the tick tries again.
        if self.persistence.aof.error().is_none() {
            self.persistence.flush_aof(&mut self.cx);
        }
        if !self.unconfirmed.is_empty()
            && self.persistence.aof.error().is_some()
            && let Err(error) = self.persistence.check_disk(&self.cx.settings)
        {
            self.retract(batches, &error);
        }
        self.unconfirmed.clear();
    }

    /// Under `appendfsync always`, a write that did not reach the disk is answered with the disk's error.
    #[cold]
    fn retract(&mut self, batches: &mut [Box<Batch>], error: &CommandError) {
        // A blocked client that has been served has its reply among other output.
        let served = self
            .clients
            .registry
            .iter()
            .filter(|client| client.is(ClientFlags::RESUMED) && client.has_pending_output());
        for id in served.map(|client| client.id).collect::<Vec<_>>() {
            self.close_client(id, Close::Now);
        }
        for ranges in std::mem::take(&mut self.unconfirmed).chunk_by(|first, second| first.0 == second.0) {
            let client = ranges[0].0;
            let batch = batches.iter_mut().find(|batch| batch.client == client);
            // Before a long turn, the replies have joined other output.
            let holds_replies = |batch: &&mut Box<Batch>| {
                batch.progress != Progress::NeedsLongTurn
                    && batch.reply.len() < batch.reply.limit / 2
                    && ranges.iter().all(|(_, range)| range.end <= batch.reply.len())
            };
            let Some(batch) = batch.filter(holds_replies) else {
                self.close_client(client, Close::Now);
                continue;
            };
            let replies = batch.reply.take_bytes();
            let mut kept = 0;
            for (_, range) in ranges {
                batch.reply.raw(&replies[kept..range.start]);
                batch.reply.error(&error.text());
                kept = range.end;
            }
            batch.reply.raw(&replies[kept..]);
        }
    }
}
