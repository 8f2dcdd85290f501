//! Logs a round's writes, and keeps track of the replies that depend on that.

use std::ops::Range;

use crate::context::{ClientFlags, ClientId, Close, Context, Resolved};
use crate::resp::Argv;

impl Context {
    /// Runs a command whose reply must be taken back if the log cannot be synced.
    #[inline(never)]
    pub fn execute_durably(&mut self, command: Resolved, argv: Argv) {
        let start = self.reply.len();
        self.execute(command, argv);
        if self.reply.len() > start {
            self.persistence.unconfirmed.push((self.client().id, start..self.reply.len()));
        }
    }

    /// Follows the dropping of the current client's last reply.
    pub fn forget_dropped_reply(&mut self) {
        let (client, len) = (self.client().id, self.reply.len());
        self.persistence.unconfirmed.pop_if(|(id, range)| *id == client && range.end > len);
    }

    /// Logs the round's writes. Returns the replies that must not leave, as ranges of each client's batch.
    pub fn commit_round(&mut self) -> Vec<(ClientId, Range<usize>)> {
        if self.persistence.aof.error().is_none() {
            self.flush_aof();
        }
        if self.persistence.aof.error().is_none() || self.persistence.unconfirmed.is_empty() {
            self.persistence.unconfirmed.clear();
            return Vec::new();
        }
        // A blocked client that has been served has its reply among other output.
        let served = self.clients.iter().filter(|client| client.is(ClientFlags::RESUMED));
        let served: Vec<_> =
            served.filter(|client| !client.pending.is_empty()).map(|client| client.id).collect();
        served.into_iter().for_each(|id| self.close_client(id, Close::Now));
        std::mem::take(&mut self.persistence.unconfirmed)
    }
}
