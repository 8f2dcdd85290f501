//! Becoming a replica, and becoming a primary.

use super::{Action, Replication, Upstream};
use crate::config::Address;
use crate::context::Context;

impl Replication {
    /// The data stays, so that the new primary need send only what is missing, if it can.
    pub fn follow(&mut self, cx: &mut Context, address: Address) {
        tracing::info!("REPLICAOF {address} enabled");
        self.close_link(cx);
        let was_primary = !self.is_replica();
        self.absorb_effects(cx);
        if was_primary && cx.effects.has_open_step() {
            // Earlier writes of this transaction will never be in the stream.
            self.forget_history(cx);
        }
        cx.settings.replicaof = Some(address.clone());
        self.upstream = Some(Upstream::new(address));
        self.wants_acks = false;
        self.choose_feed(cx);
        if was_primary {
            self.actions.push_back(Action::DismissBlockedClients);
        }
    }

    /// Replicas of the old primary can go on from here, if they are not ahead.
    pub fn promote(&mut self, cx: &mut Context) {
        if !self.is_replica() {
            return;
        }
        tracing::info!("MASTER MODE enabled");
        if let Some(halt) = self.halt.take() {
            tracing::warn!("This new primary lacks writes of the old one, because {}", halt.reason);
        }
        self.close_link(cx);
        self.close_replicas();
        self.upstream = None;
        cx.settings.replicaof = None;
        self.local_keys = Default::default();
        let id = cx.random_id();
        self.history.branch(id);
        self.choose_feed(cx);
    }
}
