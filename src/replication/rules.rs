//! What a server's role and its links mean for clients' commands.

use super::Replication;
use crate::clock::SECOND;
use crate::config::Settings;
use crate::context::Context;
use crate::resp::{CommandError, Outcome};

impl Replication {
    #[inline]
    pub fn needs_good_replicas(settings: &Settings) -> bool {
        settings.min_replicas_to_write != 0 && settings.min_replicas_max_lag != 0
    }

    /// How many replicas have been heard from within `min-replicas-max-lag`.
    pub fn good_replica_count(&self, cx: &Context) -> usize {
        let online = self.replicas.iter().filter(|replica| replica.is_online());
        online
            .filter(|replica| (cx.instant() - replica.heard_at) / SECOND <= cx.settings.min_replicas_max_lag)
            .count()
    }

    /// The error for a client's write, while the role or a lack of replicas forbids it.
    pub fn check_writable(&self, cx: &Context) -> Outcome {
        if self.is_replica() {
            if cx.settings.replica_read_only {
                return Err(CommandError::line("READONLY You can't write against a read only replica."));
            }
        } else if Self::needs_good_replicas(&cx.settings)
            && self.good_replica_count(cx) < cx.settings.min_replicas_to_write
        {
            return Err(CommandError::line("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }

    /// The error for a command that shows data, while that may be out of date and must not be served.
    #[inline]
    pub fn check_fresh(&self, settings: &Settings) -> Outcome {
        if !settings.replica_serve_stale_data && self.is_cut_off() {
            return Err(CommandError::line(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        Ok(())
    }
}
