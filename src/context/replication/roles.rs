//! Becoming a replica, and becoming a primary.

use super::Upstream;
use crate::config::Address;
use crate::context::{Close, Context};
use crate::resp::CommandError;

const ROLE_CHANGED: &str =
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl Context {
    /// The data stays, so that the new primary need send only what is missing, if it can.
    pub fn follow(&mut self, address: Address) {
        tracing::info!("REPLICAOF {address} enabled");
        self.close_link();
        let was_primary = !self.replication.is_replica();
        self.absorb_effects();
        if was_primary && self.effects.has_open_step() {
            // Earlier writes of this transaction will never be in the stream.
            self.forget_history();
        }
        self.settings.replicaof = Some(address.clone());
        self.replication.upstream = Some(Upstream::new(address));
        self.replication.wants_acks = false;
        self.choose_feed();
        if was_primary {
            for id in self.blocking.waiting_clients() {
                self.unblock(id, Some(CommandError::line(ROLE_CHANGED)));
                self.close_client(id, Close::AfterReplies);
            }
        }
    }

    /// Replicas of the old primary can go on from here, if they are not ahead.
    pub fn promote(&mut self) {
        if !self.replication.is_replica() {
            return;
        }
        tracing::info!("MASTER MODE enabled");
        self.close_link();
        self.close_replicas();
        (self.replication.upstream, self.settings.replicaof) = (None, None);
        self.replication.local_keys = Default::default();
        let id = self.random_id();
        self.replication.history.branch(id);
        self.choose_feed();
    }
}
