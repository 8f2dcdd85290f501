//! Makes clients that set deadlines pay for a backlog of dead keys, which the expiry job's budget alone would let grow.

use super::{Engine, jobs};
use crate::clients::ClientFlags;
use crate::keyspace::DeadKeys;

/// The job gets this long to delete a dead key by itself.
const TOLERATED_LAG_MILLIS: i64 = 5;

impl Engine {
    /// Follows a batch that has set deadlines, in the course of `changes` changes.
    ///
    /// One deletion for each stops the backlog growing, and the job shrinks it. A higher price would slow writers so
    /// much that few keys die one TTL later, when they would run free and pile up more than before.
    #[inline]
    pub(super) fn charge_for_deadlines(&mut self, changes: u64) {
        // Once its budget is spent, the job does not look again until the next tick.
        if (self.jobs.is_expiry_behind || self.expire_budget() == 0) && self.has_expiry_backlog() {
            self.client_mut().expiry_debt += changes as i64;
            self.pay_expiry_debt();
        }
    }

    pub(super) fn has_expiry_backlog(&self) -> bool {
        let db = &self.cx.db;
        // Sampling alone leaves some dead keys by design, so then only a spent budget shows a backlog.
        let is_behind = self.cx.settings.active_expire_sweep || self.expire_budget() == 0;
        is_behind
            && db.earliest_deadline() < db.now().saturating_sub(TOLERATED_LAG_MILLIS)
            && db.dead_keys == DeadKeys::Delete
            && !self.jobs.is_expiry_stopped
            && !self.cx.is_in_command()
    }

    /// Deletes dead keys for the current client, for at most a slice. False if it owes more.
    #[cold]
    pub(super) fn pay_expiry_debt(&mut self) -> bool {
        self.run_slice(&jobs::Job { step: Self::expiry_debt_step, ..jobs::BASIC });
        let client = self.client_mut();
        client.flags.set(ClientFlags::OWES_EXPIRY, client.expiry_debt > 0);
        client.expiry_debt <= 0
    }

    /// A step may delete more than is owed, which counts towards the client's next writes.
    fn expiry_debt_step(&mut self) -> bool {
        if self.client().expiry_debt <= 0 {
            return false;
        }
        let before = self.cx.db.stats.expired_in_all();
        if !self.has_expiry_backlog() || !self.cx.db.sweep() {
            self.client_mut().expiry_debt = 0;
            return false;
        }
        self.client_mut().expiry_debt -= (self.cx.db.stats.expired_in_all() - before) as i64;
        true
    }
}
