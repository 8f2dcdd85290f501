//! A replica that cannot hold what its primary sends stops following it, rather than pass for a whole copy.
//!
//! It stays halted, whichever primary it is pointed at, until it has loaded a snapshot or is promoted by hand.

use super::Replication;
use crate::clock::{Nanos, SECOND};
use crate::context::Context;

/// Each try costs the primary a snapshot, and fails again unless someone has removed the data.
const FIRST_RETRY: Nanos = 60 * SECOND;
const SLOWEST_RETRY: Nanos = 3600 * SECOND;

pub struct Halt {
    /// One line of printable text.
    pub reason: String,
    retry_delay: Nanos,
}

impl Replication {
    /// Ends the stream before a command that is not understood. More of its kind would follow any new snapshot,
    /// so only REPLICAOF or a restart tries again.
    pub fn halt_at_command(&mut self, cx: &mut Context, reason: String) {
        tracing::warn!("Replication is halted until the next REPLICAOF, because {reason}");
        // Part of a transaction may have been applied, so nobody may go on from this offset.
        self.forget_history(cx);
        self.halt(cx, Halt { reason, retry_delay: 0 }, Nanos::MAX);
    }

    /// Follows a snapshot with data that this server cannot hold.
    pub(super) fn halt_at_snapshot(&mut self, cx: &mut Context, reason: String) {
        let last_delay = self.halt.as_ref().map_or(0, |halt| halt.retry_delay);
        let retry_delay = (last_delay * 2).clamp(FIRST_RETRY, SLOWEST_RETRY);
        tracing::warn!("Replication is halted for {} seconds, because {reason}", retry_delay / SECOND);
        self.halt(cx, Halt { reason, retry_delay }, cx.instant() + retry_delay);
    }

    fn halt(&mut self, cx: &mut Context, halt: Halt, until: Nanos) {
        self.halt = Some(halt);
        self.close_link(cx);
        if let Some(upstream) = &mut self.upstream {
            upstream.next_attempt = until;
        }
        self.abort_failover(cx, "the target's data cannot be held here");
    }
}
