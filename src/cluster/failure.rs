//! Failure detection, and whether the cluster as a whole may serve.

use super::packet::Body;
use super::{Cluster, Env, Millis, Node, NodeFlags, NodeId};
use crate::slot::SLOT_COUNT;

/// A primary that has restarted or been cut off waits before it serves, in case it has been replaced.
const START_DELAY: Millis = 2000;
const SHORTEST_REJOIN_DELAY: Millis = 500;
const LONGEST_REJOIN_DELAY: Millis = 5000;

#[derive(Default)]
pub(super) struct Health {
    is_up: bool,
    /// A primary does not come up before this time.
    serves_from: Millis,
    /// The last tick followed a stall, and so suspected nobody.
    pub has_excused_stall: bool,
}

impl Cluster {
    /// `cluster_state:ok`.
    #[inline]
    pub fn is_up(&self) -> bool {
        self.health.is_up
    }

    pub fn voter_count(&self) -> usize {
        self.nodes().filter(|node| node.is_voter()).count()
    }

    pub(super) fn quorum(&self) -> usize {
        self.voter_count() / 2 + 1
    }

    /// Follows a restart, once the data is loaded.
    pub(super) fn delay_serving(&mut self, env: &Env) {
        if !self.peers.is_empty() {
            self.health.serves_from = env.now + START_DELAY;
        }
    }

    pub(super) fn review_health(&mut self, env: &Env) {
        let mut voters = 0;
        let mut reachable = 0;
        let mut served_slots = 0;
        for node in self.nodes().filter(|node| node.is_voter()) {
            voters += 1;
            reachable += usize::from(!node.is(NodeFlags::FAILING));
            served_slots += if node.is(NodeFlags::FAIL) { 0 } else { node.slots.len() };
        }
        let has_majority = reachable > voters / 2;
        if !has_majority && voters > 0 {
            let delay = env.node_timeout().clamp(SHORTEST_REJOIN_DELAY, LONGEST_REJOIN_DELAY);
            self.health.serves_from = env.now + delay;
        }
        let is_covered = served_slots == SLOT_COUNT || !env.settings.cluster_require_full_coverage;
        let is_waiting = self.myself.is(NodeFlags::PRIMARY) && env.now < self.health.serves_from;
        let is_up = has_majority && is_covered && (self.health.is_up || !is_waiting);
        if is_up == self.health.is_up {
            return;
        }
        self.health.is_up = is_up;
        self.must_reroute = true;
        if is_up {
            tracing::info!("Cluster state changed: ok");
        } else {
            tracing::warn!(
                "Cluster state changed: fail ({reachable} of {voters} primaries answer, {served_slots} slots are served)"
            );
        }
    }

    pub(super) fn suspect_silent_nodes(&mut self, env: &Env) {
        let timeout = env.node_timeout();
        let mut suspects = Vec::new();
        for node in self.peers.values_mut() {
            node.failure_reports.retain(|_, reported_at| env.now - *reported_at <= 2 * timeout);
            // Any packet shows that it lives: its pong may be stuck behind published messages.
            let is_silent = node.awaited_since.is_some_and(|since| env.now - since > timeout)
                && env.since(node.heard_at) > timeout;
            if is_silent && !node.is(NodeFlags::FAILING | NodeFlags::HANDSHAKE) {
                tracing::debug!("Node {node} does not answer");
                node.flags |= NodeFlags::PFAIL;
                suspects.push(node.id);
            }
        }
        for &id in &suspects {
            self.fail_if_agreed(env, id);
        }
        if self.myself.is_voter() && !suspects.is_empty() {
            // Those who would take over get the report now, and not with a ping up to half a timeout later.
            self.announce(env, |node| node.primary.is_some_and(|primary| suspects.contains(&primary)));
        }
    }

    /// A voter has said whether it can reach a node.
    pub(super) fn note_report(&mut self, env: &Env, id: NodeId, reporter: NodeId, is_failing: bool) {
        let Some(node) = self.peers.get_mut(&id) else { return };
        if is_failing {
            node.failure_reports.insert(reporter, env.now);
            self.fail_if_agreed(env, id);
        } else {
            node.failure_reports.remove(&reporter);
        }
    }

    pub fn failure_report_count(&self, env: &Env, node: &Node) -> usize {
        let counts = |(&reporter, &reported_at): (&NodeId, &Millis)| {
            env.now - reported_at <= 2 * env.node_timeout() && self.node(reporter).is_some_and(Node::is_voter)
        };
        node.failure_reports.iter().filter(|&report| counts(report)).count()
    }

    fn fail_if_agreed(&mut self, env: &Env, id: NodeId) {
        let Some(node) = self.peers.get(&id).filter(|node| node.is(NodeFlags::PFAIL)) else { return };
        if self.failure_report_count(env, node) + usize::from(self.myself.is_voter()) >= self.quorum() {
            // The voters must hear of the failure before any request for their votes.
            self.broadcast(env, Body::Fail(id));
            self.mark_failed(env, id);
        }
    }

    pub(super) fn mark_failed(&mut self, env: &Env, id: NodeId) {
        let Some(node) = self.peers.get_mut(&id).filter(|node| !node.is(NodeFlags::FAIL)) else { return };
        tracing::warn!("Node {node} has failed, as a majority of the primaries agrees");
        node.flags = (node.flags - NodeFlags::PFAIL) | NodeFlags::FAIL;
        node.failed_at = env.now;
        self.save_soon();
        self.advance_election(env);
    }

    /// A node has answered a ping.
    pub(super) fn note_answer(&mut self, env: &Env, id: NodeId) {
        let Some(node) = self.peers.get_mut(&id) else { return };
        node.answered_at = Some(env.now);
        node.awaited_since = None;
        node.flags -= NodeFlags::PFAIL;
        // A primary with slots stays failed for a while, so that an election that has begun can finish.
        if node.is(NodeFlags::FAIL) && (!node.is_voter() || env.now - node.failed_at > 2 * env.node_timeout())
        {
            tracing::info!("Node {node} is reachable again");
            node.flags -= NodeFlags::FAIL;
            self.save_soon();
        }
    }
}
