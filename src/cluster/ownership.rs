//! Who owns which slots, and who replicates whom. Of two claims to a slot, the one with the higher epoch wins.

use super::packet::{Body, Claim, Header};
use super::{Cluster, Env, LinkId, Node, NodeFlags, NodeId, SlotSet};

impl Cluster {
    /// The one place where slots change hands.
    pub(super) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        let has_replicas = self.nodes().any(|node| node.is(NodeFlags::REPLICA));
        if owner == Some(self.myself.id) || self.myself.slots.overlaps(slots) {
            self.save_before_acting();
        }
        for node in self.nodes_mut() {
            if Some(node.id) == owner {
                // A new primary is to have replicas if the others have.
                if node.slots.is_empty() && has_replicas {
                    node.flags |= NodeFlags::WANTS_REPLICAS;
                }
                node.slots = node.slots.union(slots);
            } else if node.slots.overlaps(slots) {
                node.slots = node.slots.difference(slots);
            }
        }
        self.disowned = self.disowned.difference(slots);
        self.migrating.retain(|&slot, _| self.myself.slots.contains(slot));
        self.must_reroute = true;
        self.save_soon();
    }

    /// Raises the current epoch by one, and returns it.
    pub(super) fn begin_epoch(&mut self) -> u64 {
        let highest = self.nodes().map(|node| node.config_epoch).fold(self.current_epoch, u64::max);
        self.current_epoch = highest.saturating_add(1);
        self.save_before_acting();
        self.current_epoch
    }

    /// Makes this node's claim beat all that it knows of, without a vote. False if it does so already.
    pub fn bump_epoch(&mut self) -> bool {
        let own = self.myself.config_epoch;
        let is_highest =
            own != 0 && own >= self.current_epoch && self.members().all(|node| node.config_epoch <= own);
        if !is_highest {
            self.myself.config_epoch = self.begin_epoch();
        }
        !is_highest
    }

    /// A node that holds any of `slots` by a claim that is newer than `epoch`.
    pub(super) fn newer_owner(&self, slots: &SlotSet, epoch: u64) -> Option<&Node> {
        let contested = slots.difference(&self.disowned);
        self.nodes().find(|node| node.config_epoch > epoch && node.slots.overlaps(&contested))
    }

    /// Takes in what a member's heartbeat says of its role and its slots, and corrects it if that is out of date.
    pub(super) fn absorb_role_and_slots(&mut self, env: &Env, link: LinkId, header: &Header) {
        match header.primary {
            Some(primary) => self.absorb_replica(env, header, primary),
            None => self.absorb_primary(env, header),
        }
        let claimant = self.node(header.primary.unwrap_or(header.sender));
        if claimant.is_none_or(|node| node.slots != header.slots)
            && let Some(owner) = self.newer_owner(&header.slots, header.config_epoch)
        {
            let slots = owner.slots.difference(&self.disowned);
            let claim = Claim { owner: owner.id, config_epoch: owner.config_epoch, slots };
            self.send(env, [link], Body::Update(claim));
        }
    }

    fn absorb_primary(&mut self, env: &Env, header: &Header) {
        self.absorb_claim(env, header.sender, header.config_epoch, &header.slots);
        // Two primaries must not share an epoch, or neither's claim could win. The lower id moves on.
        if self.myself.is(NodeFlags::PRIMARY)
            && self.myself.config_epoch == header.config_epoch
            && self.myself.id < header.sender
        {
            self.myself.config_epoch = self.begin_epoch();
            tracing::debug!("Leaving the epoch of node {} for epoch {}", header.sender, self.current_epoch);
        }
    }

    fn absorb_replica(&mut self, env: &Env, header: &Header, primary: NodeId) {
        let Some(sender) = self.peers.get(&header.sender) else { return };
        if sender.primary == Some(primary) {
            return;
        }
        if sender.is_voter()
            && let Some(successor) = self.node(primary).filter(|node| node.slots.is_empty())
        {
            if header.config_epoch < sender.config_epoch && self.shard_of(successor) == sender.shard {
                // It sent this before it won an election, on the other of the two links.
                return;
            }
            if header.config_epoch > sender.config_epoch.max(successor.config_epoch) {
                // It has been replaced. Waiting to hear that from its successor would leave its slots unserved.
                let slots = header.slots.intersection(&sender.slots);
                self.absorb_claim(env, primary, header.config_epoch, &slots);
            }
        }
        let Some(sender) = self.peers.get_mut(&header.sender) else { return };
        let former = sender.primary;
        let slots = sender.slots.clone();
        sender.make_replica(primary);
        if !slots.is_empty() {
            self.assign(&slots, None);
        }
        self.note_replica_left(former);
        self.note_replica_joined(primary);
        self.save_soon();
    }

    pub(super) fn receive_update(&mut self, env: &Env, claim: &Claim) {
        if self.peers.get(&claim.owner).is_some_and(|owner| owner.config_epoch < claim.config_epoch) {
            self.absorb_claim(env, claim.owner, claim.config_epoch, &claim.slots);
        }
    }

    /// Another node is a primary, and claims exactly these slots.
    fn absorb_claim(&mut self, env: &Env, id: NodeId, epoch: u64, claimed: &SlotSet) {
        let Some(claimant) = self.peers.get_mut(&id) else { return };
        let is_current = epoch >= claimant.config_epoch;
        if epoch > claimant.config_epoch || !claimant.is(NodeFlags::PRIMARY) {
            claimant.config_epoch = claimant.config_epoch.max(epoch);
            claimant.make_primary();
            self.save_soon();
        }
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.save_before_acting();
        }
        let held = &self.peers[&id].slots;
        if is_current && (held != claimed || held.overlaps(&self.disowned)) {
            self.disowned = self.disowned.difference(held).union(&held.difference(claimed));
        }
        if held == claimed {
            return;
        }
        let mut won = claimed.difference(held);
        for owner in self.nodes().filter(|node| node.config_epoch >= epoch) {
            if owner.slots.overlaps(&won) {
                won = won.difference(&owner.slots.difference(&self.disowned));
            }
        }
        // The operator who is moving a slot here also says when it has arrived.
        for &slot in self.importing.keys() {
            won.remove(slot);
        }
        if !won.is_empty() {
            self.yield_slots(env, id, &won, claimed.len());
        }
    }

    /// Gives slots to a claimant. If they were the last of this node's shard, this node follows them.
    fn yield_slots(&mut self, env: &Env, id: NodeId, won: &SlotSet, claimed_count: usize) {
        let primary = self.primary_or_self(&self.myself);
        let taken = primary.slots.intersection(won);
        let is_emptied = !taken.is_empty() && taken.len() == primary.slots.len();
        let is_failover = taken.len() == claimed_count || self.peers[&id].shard == primary.shard;
        self.assign(won, Some(id));
        if is_emptied && (is_failover || env.settings.cluster_allow_replica_migration) {
            let synced_at = self.synced_at.filter(|_| is_failover);
            self.follow(env, id);
            self.synced_at = synced_at;
        } else if self.myself.is(NodeFlags::PRIMARY) {
            self.lost = self.lost.union(&taken);
        }
    }

    /// Makes this node a replica of another. It must have no slots.
    pub(super) fn follow(&mut self, env: &Env, primary: NodeId) {
        let former = self.myself.primary;
        if former == Some(primary) {
            return;
        }
        tracing::warn!("Becoming a replica of {}", self.peers[&primary]);
        self.myself.make_replica(primary);
        self.note_replica_left(former);
        self.note_replica_joined(primary);
        self.importing.clear();
        self.lost = SlotSet::default();
        self.election = None;
        self.handover = None;
        self.synced_at = None;
        self.must_reroute = true;
        self.save_before_acting();
        self.announce(env, |_| true);
    }

    /// A replica whose primary has become a replica follows that one's primary.
    pub(super) fn leave_chain_of_replicas(&mut self, env: &Env) {
        let head = self.my_primary().and_then(|primary| self.peers.get(&primary.primary?));
        if let Some(head) = head.filter(|head| head.is(NodeFlags::PRIMARY)) {
            self.follow(env, head.id);
        }
    }
}
