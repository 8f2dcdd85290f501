//! The bus's connections, and the nodes' coming and going.
//!
//! Each node opens a link to every other, on which it sends its pings and its news, and gets the pongs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::packet::{Beat, Body, BusAddress, Header, Message, Packet, PacketFlags};
use super::{Action, Cluster, Env, Millis, Node, NodeAddress, NodeFlags, NodeId};
use crate::config::Address;
use crate::slot::SLOT_COUNT;

/// More primaries than slots would be of no use.
const MAX_NODES: usize = SLOT_COUNT;

/// The least time that a handshake or a stranger's link is given.
const LEAST_PATIENCE: Millis = 1000;

/// Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    /// Opened by this node, and numbered by `Cluster`.
    Outbound(u64),
    /// Opened by another, and numbered by whoever accepts it.
    Inbound(u64),
}

pub(super) struct Link {
    /// For an inbound link, None until a known node has sent something on it.
    pub node: Option<NodeId>,
    /// The addresses of an inbound link's two ends.
    pub ends: Option<Ends>,
    pub heard_at: Millis,
    created_at: Millis,
    is_open: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub remote: IpAddr,
    pub local: IpAddr,
}

#[derive(Default)]
pub(super) struct Links {
    pub all: BTreeMap<LinkId, Link>,
    opened: u64,
    /// This node's address comes from `cluster-announce-ip`, not from its peers' connections.
    pub is_ip_announced: bool,
}

impl Cluster {
    pub fn link_accepted(&mut self, env: &Env, id: LinkId, remote: IpAddr, local: IpAddr) {
        let ends = Some(Ends { remote: remote.to_canonical(), local: local.to_canonical() });
        let link = Link { node: None, ends, heard_at: env.now, created_at: env.now, is_open: true };
        self.links.all.insert(id, link);
    }

    /// The connection that `Action::Connect` asked for is open.
    pub fn link_opened(&mut self, env: &Env, id: LinkId) {
        let Some(link) = self.links.all.get_mut(&id) else { return };
        link.is_open = true;
        if let Some(node) = link.node {
            self.ping(env, node);
        }
    }

    /// A connection has ended, or could not be opened.
    pub fn link_closed(&mut self, id: LinkId) {
        let node = self.links.all.remove(&id).and_then(|link| self.peers.get_mut(&link.node?));
        if let Some(node) = node {
            node.outbound.take_if(|link| *link == id);
            node.inbound.take_if(|link| *link == id);
        }
    }

    pub(super) fn close_link(&mut self, id: Option<LinkId>) {
        if let Some(id) = id {
            self.link_closed(id);
            self.actions.push(Action::Close(id));
        }
    }

    /// Someone has reached this node at `ip`.
    pub fn learn_own_ip(&mut self, ip: IpAddr) {
        if !self.links.is_ip_announced {
            self.myself.address.ip = ip.to_string();
            self.save_soon();
        }
    }

    /// The links of known nodes, each with its node and the time of its creation.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, NodeId, Millis)> {
        let ids = self.peers.values().flat_map(|node| [node.outbound, node.inbound]).flatten();
        ids.filter_map(|id| self.links.all.get(&id).and_then(|link| Some((id, link.node?, link.created_at))))
    }

    pub(super) fn is_connected(&self, node: &Node) -> bool {
        node.outbound.and_then(|id| self.links.all.get(&id)).is_some_and(|link| link.is_open)
    }

    /// Gives up handshakes and links that lead nowhere, and opens the links that are missing.
    pub(super) fn tend_links(&mut self, env: &Env, has_stalled: bool) {
        if !has_stalled {
            self.drop_dead_ends(env);
        }
        for node in self.peers.values_mut() {
            if node.outbound.is_some() {
                continue;
            }
            // A node that cannot even be connected to must come under suspicion too.
            node.awaited_since.get_or_insert(env.now);
            if node.is(NodeFlags::NO_ADDRESS) {
                continue;
            }
            self.links.opened += 1;
            let id = LinkId::Outbound(self.links.opened);
            let link = Link {
                node: Some(node.id),
                ends: None,
                heard_at: env.now,
                created_at: env.now,
                is_open: false,
            };
            self.links.all.insert(id, link);
            node.outbound = Some(id);
            let address = Address { host: node.address.ip.as_str().into(), port: node.address.bus_port };
            self.actions.push(Action::Connect(id, address));
        }
    }

    fn drop_dead_ends(&mut self, env: &Env) {
        let timeout = env.node_timeout();
        let patience = timeout.max(LEAST_PATIENCE);
        let is_abandoned = |node: &&Node| node.is(NodeFlags::HANDSHAKE) && env.now - node.added_at > patience;
        for id in self.peers.values().filter(is_abandoned).map(|node| node.id).collect::<Vec<_>>() {
            self.remove_node(id);
        }
        let is_dead = |id: LinkId, link: &Link| match (id, link.node) {
            // The fault may lie with the connection alone, so a new one is tried before the node is suspected.
            (LinkId::Outbound(_), Some(node)) => {
                env.now - link.created_at > timeout
                    && env.now - link.heard_at > timeout / 2
                    && self.peers[&node].awaited_since.is_some_and(|since| env.now - since > timeout / 2)
            }
            (_, Some(_)) => false,
            (_, None) => env.now - link.heard_at > 2 * patience,
        };
        let dead = self.links.all.iter().filter(|&(&id, link)| is_dead(id, link)).map(|(&id, _)| id);
        for id in dead.collect::<Vec<_>>() {
            self.close_link(Some(id));
        }
    }

    /// Adds a node of which only the address is known. Its first pong tells its id.
    pub(super) fn begin_handshake(&mut self, env: &Env, address: NodeAddress, flags: NodeFlags) {
        let is_under_way = |node: &Node| node.is(NodeFlags::HANDSHAKE) && node.address == address;
        if !self.peers.values().any(is_under_way) {
            let id = NodeId::random(&mut self.rng);
            self.add_node(Node::new(id, flags | NodeFlags::HANDSHAKE, address, env.now));
        }
    }

    /// Gives a node in handshake the id that it has answered with, which no other node has.
    pub(super) fn finish_handshake(&mut self, placeholder: NodeId, id: NodeId) {
        let Some(mut node) = self.peers.remove(&placeholder) else { return };
        node.id = id;
        node.flags -= NodeFlags::HANDSHAKE | NodeFlags::MEET;
        if let Some(link) = node.outbound.and_then(|link| self.links.all.get_mut(&link)) {
            link.node = Some(id);
        }
        tracing::info!("Node {node} has joined");
        self.forgotten.remove(&id);
        self.add_node(node);
    }

    pub(super) fn add_node(&mut self, node: Node) {
        if self.peers.len() < MAX_NODES {
            if !node.is(NodeFlags::HANDSHAKE) {
                self.save_soon();
            }
            self.peers.insert(node.id, node);
        }
    }

    /// Forgets a node and all that refers to it. It must not be this node's primary.
    pub(super) fn remove_node(&mut self, id: NodeId) {
        let Some(node) = self.peers.remove(&id) else { return };
        self.close_link(node.outbound);
        self.close_link(node.inbound);
        if node.is(NodeFlags::HANDSHAKE) {
            return;
        }
        self.disowned = self.disowned.difference(&node.slots);
        self.migrating.retain(|_, target| *target != id);
        self.importing.retain(|_, source| *source != id);
        for other in self.peers.values_mut() {
            other.failure_reports.remove(&id);
        }
        self.note_replica_left(node.primary);
        self.must_reroute |= !node.slots.is_empty();
        self.save_soon();
    }

    pub(super) fn move_node(&mut self, id: NodeId, address: NodeAddress) {
        let Some(node) = self.peers.get_mut(&id).filter(|node| node.address != address) else { return };
        node.flags.set(NodeFlags::NO_ADDRESS, address.ip.is_empty());
        node.address = address;
        if !node.is(NodeFlags::NO_ADDRESS) {
            tracing::info!("Node {id} is now at {}:{}", node.address.ip, node.address.port);
        }
        let link = node.outbound;
        self.close_link(link);
        self.save_soon();
    }

    pub(super) fn packet(&self, env: &Env, body: Body) -> Packet {
        let primary = self.primary_or_self(&self.myself);
        let mut address = BusAddress::of(&self.myself.address, env.settings.tls_cluster);
        address.ip = env.settings.cluster_announce_ip.clone();
        let mut flags = PacketFlags::EXTENSIONS;
        flags.set(PacketFlags::PAUSED, self.holds_writes());
        flags.set(PacketFlags::FORCE_VOTE, body == Body::VoteRequest && self.is_handover_ready());
        let header = Header {
            sender: self.myself.id,
            node_flags: self.myself.flags,
            address,
            primary: self.myself.primary,
            current_epoch: self.current_epoch,
            config_epoch: primary.config_epoch,
            slots: primary.slots.clone(),
            replication_offset: self.announced_offset(env),
            is_cluster_down: !self.is_up(),
            flags,
        };
        Packet { header, body }
    }

    pub(super) fn send(&mut self, env: &Env, links: impl IntoIterator<Item = LinkId>, body: Body) {
        let type_number = usize::from(body.type_number());
        let bytes = self.packet(env, body).encode();
        for link in links {
            self.stats.sent[type_number] += 1;
            self.actions.push(Action::Send(link, bytes.clone()));
        }
    }

    pub(super) fn send_to(&mut self, env: &Env, node: NodeId, body: Body) {
        self.send(env, self.peers.get(&node).and_then(|node| node.outbound), body);
    }

    pub(super) fn broadcast(&mut self, env: &Env, body: Body) {
        let links: Vec<LinkId> = self.members().filter_map(|node| node.outbound).collect();
        self.send(env, links, body);
    }

    /// Tells some nodes of a change at once, with a pong that they have not asked for.
    pub(super) fn announce(&mut self, env: &Env, is_wanted: impl Fn(&Node) -> bool) {
        let wanted = self.members().filter(|node| is_wanted(node));
        let receivers: Vec<_> = wanted.filter_map(|node| Some((node.id, node.outbound?))).collect();
        for (id, link) in receivers {
            self.send_heartbeat(env, link, Some(id), Beat::Pong);
        }
    }

    /// The other nodes whose ids are known.
    pub(super) fn members(&self) -> impl Iterator<Item = &Node> {
        self.peers.values().filter(|node| !node.is(NodeFlags::HANDSHAKE))
    }

    /// Passes a published message on: to all nodes, or to those of this shard.
    pub fn publish(&mut self, env: &Env, message: Message) {
        let primary = self.primary_or_self(&self.myself).id;
        let is_wanted =
            |node: &&Node| !message.is_sharded || node.id == primary || node.primary == Some(primary);
        let links: Vec<LinkId> = self.members().filter(is_wanted).filter_map(|node| node.outbound).collect();
        if !links.is_empty() {
            self.send(env, links, Body::Publish(message));
        }
    }
}
