//! Logs a round's writes before their replies leave, and before replicas hear of them.

use std::ops::Range;

use super::Engine;
use super::batch::{Batch, Progress};
use crate::clients::{ClientFlags, Close};
use crate::context::{ClientId, Resolved};
use crate::resp::{Argv, CommandError, CommandRun};

/// Replies that promise a logged write.
pub(super) struct Unconfirmed {
    client: ClientId,
    /// Where they are in the client's batch.
    bytes: Range<usize>,
    count: usize,
}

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

    /// Runs a command whose reply must be taken back if the log cannot be written.
    #[inline(never)]
    pub(super) fn execute_durably(&mut self, command: Resolved, argv: Argv) {
        let start = self.cx.reply.len();
        self.execute(command, argv);
        self.await_log(start, 1);
    }

    /// The same for a run. Returns how many commands ran.
    #[inline(never)]
    pub(super) fn execute_run_durably(&mut self, command: Resolved, run: CommandRun) -> usize {
        let start = self.cx.reply.len();
        let count = self.execute_run(command, run);
        self.await_log(start, count);
        count
    }

    fn await_log(&mut self, start: usize, count: usize) {
        let bytes = start..self.cx.reply.len();
        if !bytes.is_empty() {
            self.unconfirmed.push(Unconfirmed { client: self.client().id, bytes, count });
        }
    }

    /// Follows the dropping of the current client's last reply.
    pub(super) fn forget_dropped_reply(&mut self) {
        let client = self.client().id;
        self.unconfirmed.pop_if(|last| last.client == client && last.bytes.end > self.cx.reply.len());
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

    /// A write that the log could not take is answered with the disk's error.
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
        for ranges in
            std::mem::take(&mut self.unconfirmed).chunk_by(|first, second| first.client == second.client)
        {
            let client = ranges[0].client;
            let batch = batches.iter_mut().find(|batch| batch.client == client);
            // Before a long turn, the replies have joined other output.
            let holds_replies = |batch: &&mut Box<Batch>| {
                batch.progress != Progress::NeedsLongTurn
                    && batch.reply.len() < batch.reply.limit / 2
                    && ranges.iter().all(|range| range.bytes.end <= batch.reply.len())
            };
            let Some(batch) = batch.filter(holds_replies) else {
                self.close_client(client, Close::Now);
                continue;
            };
            let replies = batch.reply.take_bytes();
            let mut kept = 0;
            for Unconfirmed { bytes, count, .. } in ranges {
                batch.reply.raw(&replies[kept..bytes.start]);
                for _ in 0..*count {
                    batch.reply.error(&error.text());
                }
                kept = bytes.end;
            }
            batch.reply.raw(&replies[kept..]);
        }
    }
}
