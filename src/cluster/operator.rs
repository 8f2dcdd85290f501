//! The changes that an operator asks for with CLUSTER's subcommands.

use std::net::IpAddr;

use super::heartbeat::BAN;
use super::packet::BusAddress;
use super::{Cluster, Env, Node, NodeFlags, NodeId, SlotSet};
use crate::resp::{CommandError, Outcome};
use crate::slot::Slot;

/// What CLUSTER SETSLOT does. A node is named as the client named it.
#[derive(Clone, Copy)]
pub enum SlotChange<'a> {
    MigrateTo(&'a [u8]),
    ImportFrom(&'a [u8]),
    Stable,
    Assign(&'a [u8]),
}

fn error<T>(message: String) -> Outcome<T> {
    Err(CommandError::line(format!("ERR {message}")))
}

impl Cluster {
    /// The node that a client has named.
    pub fn named(&self, name: &[u8]) -> Outcome<&Node> {
        let node = NodeId::parse(name).and_then(|id| self.node(id));
        node.ok_or_else(|| CommandError::quoting("ERR Unknown node ", name, ""))
    }

    pub fn meet(&mut self, env: &Env, ip: IpAddr, port: u16, bus_port: u16) {
        let address = BusAddress { ip: ip.to_string(), port, other_port: 0, bus_port };
        self.begin_handshake(env, address.resolve(env.settings.tls_cluster), NodeFlags::MEET);
    }

    pub fn forget(&mut self, env: &Env, name: &[u8]) -> Outcome {
        // Gossip may have brought the ban here before the operator did.
        if NodeId::parse(name).is_some_and(|id| self.forgotten.contains_key(&id)) {
            return Ok(());
        }
        let id = self.named(name)?.id;
        if id == self.myself.id {
            return Err(CommandError::Message("I tried hard but I can't forget myself..."));
        }
        if self.myself.primary == Some(id) {
            return Err(CommandError::Message("Can't forget my master!"));
        }
        self.forgotten.insert(id, env.now + BAN);
        self.remove_node(id);
        self.save_before_acting();
        Ok(())
    }

    pub fn replicate(&mut self, env: &Env, name: &[u8], has_keys: bool) -> Outcome {
        let primary = self.named(name)?;
        if primary.is(NodeFlags::MYSELF) {
            return Err(CommandError::Message("Can't replicate myself"));
        }
        if primary.is(NodeFlags::REPLICA | NodeFlags::HANDSHAKE) {
            return Err(CommandError::Message("I can only replicate a master, not a replica."));
        }
        if self.myself.is(NodeFlags::PRIMARY) && (has_keys || !self.myself.slots.is_empty()) {
            return Err(CommandError::Message(
                "To set a master the node must be empty and without assigned slots.",
            ));
        }
        self.follow(env, primary.id);
        Ok(())
    }

    /// `slots` may have repeats, which are an error.
    pub fn add_slots(&mut self, slots: impl Iterator<Item = Slot>) -> Outcome {
        let assigned = self.assigned_slots();
        let slots = distinct(slots, |slot| assigned.contains(slot).then_some("busy"))?;
        if self.myself.is(NodeFlags::REPLICA) {
            return Err(CommandError::Message("Please use ADDSLOTS only with masters."));
        }
        self.importing.retain(|&slot, _| !slots.contains(slot));
        self.assign(&slots, Some(self.myself.id));
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: impl Iterator<Item = Slot>) -> Outcome {
        let assigned = self.assigned_slots();
        let slots = distinct(slots, |slot| (!assigned.contains(slot)).then_some("unassigned"))?;
        self.assign(&slots, None);
        Ok(())
    }

    pub fn flush_slots(&mut self) {
        self.assign(&self.myself.slots.clone(), None);
    }

    fn assigned_slots(&self) -> SlotSet {
        let owners = self.nodes().filter(|node| !node.slots.is_empty());
        owners.fold(SlotSet::default(), |all, node| all.union(&node.slots))
    }

    /// `has_keys` says whether this node has any in the slot.
    pub fn set_slot(&mut self, env: &Env, slot: Slot, change: SlotChange, has_keys: bool) -> Outcome {
        let is_mine = self.myself.slots.contains(slot);
        let unknown = |name| CommandError::quoting("ERR I don't know about node ", name, "");
        match change {
            SlotChange::MigrateTo(_) if !is_mine => {
                return error(format!("I'm not the owner of hash slot {slot}"));
            }
            SlotChange::ImportFrom(_) if is_mine => {
                return error(format!("I'm already the owner of hash slot {slot}"));
            }
            SlotChange::MigrateTo(name) => {
                let target = as_primary(self.named(name).map_err(|_| unknown(name))?)?;
                self.migrating.insert(slot, target);
            }
            SlotChange::ImportFrom(name) => {
                let source = as_primary(self.named(name).map_err(|_| unknown(name))?)?;
                self.importing.insert(slot, source);
            }
            SlotChange::Stable => {
                self.migrating.remove(&slot);
                self.importing.remove(&slot);
                self.must_reroute = true;
            }
            SlotChange::Assign(name) => {
                let owner = as_primary(self.named(name)?)?;
                if is_mine && owner != self.myself.id && has_keys {
                    return error(format!(
                        "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
                    ));
                }
                self.finish_move(env, slot, owner, has_keys);
                return Ok(());
            }
        }
        self.save_before_acting();
        Ok(())
    }

    fn finish_move(&mut self, env: &Env, slot: Slot, owner: NodeId, has_keys: bool) {
        let was_mine = self.myself.slots.contains(slot);
        if !has_keys {
            self.migrating.remove(&slot);
        }
        self.assign(&SlotSet::from_iter([slot]), Some(owner));
        if owner == self.myself.id {
            if self.importing.remove(&slot).is_some() {
                self.bump_epoch();
                self.announce(env, |_| true);
            }
        } else if was_mine && self.myself.slots.is_empty() && env.settings.cluster_allow_replica_migration {
            self.follow(env, owner);
        }
    }

    pub fn set_config_epoch(&mut self, epoch: u64) -> Outcome {
        if !self.peers.is_empty() {
            return Err(CommandError::Message(
                "The user can assign a config epoch only when the node does not know any other node.",
            ));
        }
        if self.myself.config_epoch != 0 {
            return Err(CommandError::Message("Node config epoch is already non-zero"));
        }
        self.myself.config_epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.save_before_acting();
        Ok(())
    }

    /// Leaves the cluster, as a primary without slots. A hard reset also takes a new id and forgets the epochs.
    pub fn reset(&mut self, is_hard: bool) {
        if is_hard || self.myself.is(NodeFlags::REPLICA) {
            self.myself.shard = NodeId::random(&mut self.rng);
        }
        self.myself.make_primary();
        self.flush_slots();
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            self.remove_node(id);
        }
        self.myself.flags -= NodeFlags::WANTS_REPLICAS;
        self.importing.clear();
        self.forgotten.clear();
        self.election = None;
        self.handover = None;
        self.synced_at = None;
        self.health = Default::default();
        if is_hard {
            self.myself.id = NodeId::random(&mut self.rng);
            self.myself.config_epoch = 0;
            self.current_epoch = 0;
            self.last_vote_epoch = 0;
        }
        tracing::warn!("This node has left its cluster, and is now {}", self.myself.id);
        self.save_before_acting();
    }

    /// Follows the load at the start. Keys in a slot that is not this primary's must stay within reach, so it takes
    /// a slot that nobody has, and marks another's as being imported, for `redis-cli --cluster fix` to settle.
    pub fn adopt_loaded_keys(&mut self, env: &Env, occupied: &SlotSet) {
        self.delay_serving(env);
        if self.myself.is(NodeFlags::REPLICA) {
            return;
        }
        let strays = occupied.difference(&self.myself.slots).difference(&self.lost);
        let unowned = strays.difference(&self.assigned_slots());
        if !unowned.is_empty() {
            tracing::warn!("Taking {} slots that have keys here and no owner", unowned.len());
            self.assign(&unowned, Some(self.myself.id));
        }
        for slot in strays.difference(&unowned).iter() {
            if let Some(owner) = self.owner(slot).map(|owner| owner.id)
                && !self.importing.contains_key(&slot)
            {
                tracing::warn!(
                    "Slot {slot} has keys here but belongs to {owner}, so it is marked as importing"
                );
                self.importing.insert(slot, owner);
                self.save_before_acting();
            }
        }
    }
}

fn as_primary(node: &Node) -> Outcome<NodeId> {
    if node.is(NodeFlags::REPLICA | NodeFlags::HANDSHAKE) {
        return Err(CommandError::Message("Target node is not a master"));
    }
    Ok(node.id)
}

/// `objection` says what a slot is already, if that rules it out.
fn distinct(
    slots: impl Iterator<Item = Slot>,
    objection: impl Fn(Slot) -> Option<&'static str>,
) -> Outcome<SlotSet> {
    let mut set = SlotSet::default();
    for slot in slots {
        if let Some(state) = objection(slot) {
            return error(format!("Slot {slot} is already {state}"));
        }
        if !set.insert(slot) {
            return error(format!("Slot {slot} specified multiple times"));
        }
    }
    Ok(set)
}
