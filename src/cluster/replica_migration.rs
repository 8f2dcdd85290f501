//! Replica migration: a spare replica moves to a primary that has lost all of its own.

use std::collections::BTreeMap;

use super::{Cluster, Env, Millis, NodeFlags, NodeId};

/// Time for the replicas of a primary that has just taken over to turn to it.
const DELAY: Millis = 5000;

impl Cluster {
    pub(super) fn note_replica_joined(&mut self, primary: NodeId) {
        if let Some(primary) = self.node_mut(primary) {
            primary.flags |= NodeFlags::WANTS_REPLICAS;
        }
    }

    /// A primary whose last replica was sent elsewhere, or forgotten, is meant to have none.
    pub(super) fn note_replica_left(&mut self, primary: Option<NodeId>) {
        let deserted = primary.filter(|&id| self.replicas_of(id).next().is_none());
        if let Some(primary) = deserted.and_then(|id| self.node_mut(id)) {
            primary.flags -= NodeFlags::WANTS_REPLICAS;
        }
    }

    pub(super) fn consider_migrating(&mut self, env: &Env) {
        if !self.myself.is(NodeFlags::REPLICA) || !env.settings.cluster_allow_replica_migration {
            return;
        }
        // For each primary, how many working replicas it has, and the lowest of their ids.
        let mut working: BTreeMap<NodeId, (usize, NodeId)> = BTreeMap::new();
        for node in self.nodes().filter(|node| !node.is(NodeFlags::FAILING)) {
            if let Some(primary) = node.primary {
                let (count, lowest) = working.entry(primary).or_insert((0, node.id));
                *count += 1;
                *lowest = node.id.min(*lowest);
            }
        }
        let mut orphan = None;
        for node in self.peers.values_mut() {
            let is_orphan = node.is_voter()
                && node.is(NodeFlags::WANTS_REPLICAS)
                && !node.is(NodeFlags::FAIL)
                && !working.contains_key(&node.id);
            if !is_orphan {
                node.orphaned_at = None;
            } else if env.now - *node.orphaned_at.get_or_insert(env.now) > DELAY {
                orphan.get_or_insert(node.id);
            }
        }
        let Some(orphan) = orphan.filter(|_| self.is_up()) else { return };
        // All replicas work out the same one to move: the lowest id among those of the best-served primaries.
        let spare = working.values().min_by_key(|&&(count, lowest)| (std::cmp::Reverse(count), lowest));
        if spare.is_some_and(|&(count, id)| {
            id == self.myself.id && count > env.settings.cluster_migration_barrier
        }) {
            tracing::warn!("Migrating to primary {orphan}, which has no working replica");
            self.follow(env, orphan);
        }
    }
}
