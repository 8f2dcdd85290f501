//! Elections: a replica asks the primaries for their votes, and takes over its primary's slots in a new epoch.
//!
//! A primary votes once in an epoch and writes that down first, so no two replicas can win the same one.

use std::collections::BTreeSet;

use rand::RngExt;

use super::packet::{Body, Header, PacketFlags};
use super::{Cluster, DataState, Env, Millis, Node, NodeFlags, NodeId};

/// Time for the news of the failure to reach the voters. As much again is added at random.
const BASE_DELAY: Millis = 500;
/// Added for each other replica that has more of the primary's data.
const RANK_DELAY: Millis = 1000;
const SHORTEST_ELECTION: Millis = 2000;

pub(super) struct Election {
    /// When the votes are asked for, at rank zero; or when they were.
    starts_at: Millis,
    /// None until they have been asked for.
    epoch: Option<u64>,
    votes: BTreeSet<NodeId>,
}

impl Cluster {
    pub(super) fn advance_election(&mut self, env: &Env) {
        if !self.may_stand(env) {
            self.election.take_if(|election| election.epoch.is_none());
            return;
        }
        let length = (2 * env.node_timeout()).max(SHORTEST_ELECTION);
        // By then the voters are free to vote for this shard again.
        self.election
            .take_if(|election| election.epoch.is_some() && env.now - election.starts_at > 2 * length);
        if self.election.is_none() {
            let starts_at = env.now + BASE_DELAY + self.rng.random_range(0..BASE_DELAY);
            self.election = Some(Election { starts_at, epoch: None, votes: BTreeSet::new() });
            // The other replicas need this one's offset to know their ranks.
            let primary = self.myself.primary;
            self.announce(env, |node| node.primary == primary);
        }
        let Some(election) = &self.election else { return };
        match election.epoch {
            // There is no need to wait for a better replica when an operator has chosen this one.
            None if self.handover.is_some()
                || env.now >= election.starts_at + self.rank(env) * RANK_DELAY =>
            {
                self.request_votes(env);
            }
            Some(epoch)
                if election.votes.len() >= self.quorum() && env.now - election.starts_at <= length =>
            {
                tracing::warn!("Failover election won, in epoch {epoch}");
                self.take_over(env, epoch);
            }
            _ => {}
        }
    }

    fn may_stand(&self, env: &Env) -> bool {
        let Some(primary) = self.my_primary().filter(|primary| !primary.slots.is_empty()) else {
            return false;
        };
        if self.is_handover_ready() {
            return true;
        }
        primary.is(NodeFlags::FAIL) && !env.settings.cluster_replica_no_failover && self.is_data_recent(env)
    }

    fn is_data_recent(&self, env: &Env) -> bool {
        let factor = env.settings.cluster_replica_validity_factor as Millis;
        // Noticing the failure takes one node timeout, and a healthy link is silent for up to a ping period.
        let limit = env.node_timeout().saturating_mul(factor + 1);
        let age = env.since(self.synced_at) - env.settings.repl_ping_replica_period as Millis * 1000;
        env.data != DataState::Unusable && (factor == 0 || (self.synced_at.is_some() && age <= limit))
    }

    /// How many of the other replicas that could stand have more data.
    fn rank(&self, env: &Env) -> Millis {
        let offset = self.announced_offset(env);
        let is_ahead = |node: &&Node| {
            node.primary == self.myself.primary
                && !node.is(NodeFlags::NO_FAILOVER | NodeFlags::FAIL)
                && node.replication_offset > offset
        };
        self.peers.values().filter(is_ahead).count() as Millis
    }

    fn request_votes(&mut self, env: &Env) {
        let epoch = self.begin_epoch();
        tracing::warn!("Starting a failover election for epoch {epoch}");
        self.election = Some(Election { starts_at: env.now, epoch: Some(epoch), votes: BTreeSet::new() });
        self.broadcast(env, Body::VoteRequest);
    }

    pub(super) fn count_vote(&mut self, env: &Env, header: &Header) {
        let is_voter = self.node(header.sender).is_some_and(Node::is_voter);
        if let Some(election) = &mut self.election
            && is_voter
            && election.epoch == Some(header.current_epoch)
        {
            election.votes.insert(header.sender);
            self.advance_election(env);
        }
    }

    pub(super) fn consider_vote(&mut self, env: &Env, request: &Header) {
        if !self.myself.is_voter() {
            return;
        }
        let candidate = request.sender;
        if let Some(reason) = self.objection(env, request) {
            return tracing::warn!(
                "Refusing to vote for {candidate} in epoch {}: {reason}",
                request.current_epoch
            );
        }
        tracing::info!("Voting for {candidate} in epoch {}", self.current_epoch);
        self.last_vote_epoch = self.current_epoch;
        if let Some(primary) = request.primary.and_then(|id| self.node_mut(id)) {
            primary.voted_at = Some(env.now);
        }
        self.save_before_acting();
        self.send_to(env, candidate, Body::Vote);
    }

    fn objection(&self, env: &Env, request: &Header) -> Option<&'static str> {
        let Some(primary) = request.primary.and_then(|id| self.node(id)) else {
            return Some("it is not a replica of a known node");
        };
        let is_manual = request.flags.contains(PacketFlags::FORCE_VOTE);
        if request.current_epoch < self.current_epoch {
            Some("that epoch is over")
        } else if self.last_vote_epoch >= self.current_epoch {
            Some("this node has voted in that epoch")
        } else if !is_manual && !primary.is(NodeFlags::FAIL) {
            Some("its primary has not failed")
        } else if !is_manual && env.since(primary.voted_at) < 2 * env.node_timeout() {
            Some("this node has just voted for a replica of the same primary")
        } else if self.newer_owner(&request.slots, request.config_epoch).is_some() {
            Some("some of the slots have a newer owner")
        } else {
            None
        }
    }

    /// Makes this replica the primary of its shard.
    pub(super) fn take_over(&mut self, env: &Env, epoch: u64) {
        let Some(slots) = self.my_primary().map(|primary| primary.slots.clone()) else { return };
        self.myself.shard = self.shard_of(&self.myself);
        self.myself.make_primary();
        self.myself.config_epoch = epoch;
        self.assign(&slots, Some(self.myself.id));
        self.election = None;
        self.handover = None;
        self.synced_at = None;
        self.save_before_acting();
        self.announce(env, |_| true);
    }
}
