//! What a server's role and its links mean for clients' commands.

use crate::clock::SECOND;
use crate::context::{ClientFlags, Context};
use crate::resp::{CommandError, Outcome};

impl Context {
    pub(in crate::context) fn has_replication_rules(&self) -> bool {
        self.replication.is_replica() || self.needs_good_replicas()
    }

    pub fn needs_good_replicas(&self) -> bool {
        self.settings.min_replicas_to_write != 0 && self.settings.min_replicas_max_lag != 0
    }

    /// How many replicas have been heard from within `min-replicas-max-lag`.
    pub fn good_replica_count(&self) -> usize {
        let online = self.replication.replicas.iter().filter(|replica| replica.is_online());
        online
            .filter(|replica| {
                (self.instant - replica.heard_at) / SECOND <= self.settings.min_replicas_max_lag
            })
            .count()
    }

    /// The error for a write, while the current client may make none.
    pub(in crate::context) fn check_writable(&self) -> Outcome {
        if self.client().is(ClientFlags::PRIMARY) || self.persistence.is_unavailable() {
            return Ok(());
        }
        self.check_disk()?;
        if self.replication.is_replica() {
            if self.settings.replica_read_only {
                return Err(CommandError::line("READONLY You can't write against a read only replica."));
            }
        } else if self.needs_good_replicas()
            && self.good_replica_count() < self.settings.min_replicas_to_write
        {
            return Err(CommandError::line("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }

    /// The error for a command that shows data, while that may be out of date and must not be served.
    #[inline]
    pub(in crate::context) fn check_fresh(&self) -> Outcome {
        if !self.settings.replica_serve_stale_data && self.is_cut_off() && !self.persistence.is_unavailable()
        {
            return Err(CommandError::line(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        Ok(())
    }
}
