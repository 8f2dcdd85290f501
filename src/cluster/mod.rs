//! Redis Cluster's protocol, without I/O: who is in the cluster, who owns each slot, and who takes over from whom.
//!
//! It is given packets, ticks and operators' commands, each with an `Env`. After any of them, `take_actions` says
//! what the engine has to do.

mod election;
mod failure;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod handover;
mod heartbeat;
mod links;
mod node;
mod nodes_file;
mod operator;
mod ownership;
pub mod packet;
mod receive;
mod replica_migration;
mod routing;
mod slot_set;
#[cfg(test)]
mod tests;

pub use handover::FailoverMode;
pub use links::LinkId;
pub use node::{Node, NodeAddress, NodeFlags, NodeId};
pub use operator::SlotChange;
pub use routing::{KeyCounts, Redirect, SlotRequest};
pub use slot_set::SlotSet;

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::config::{Address, Settings};
use crate::slot::Slot;
use packet::{Message, TYPE_NAMES};

/// A time on the monotonic clock, or a duration.
pub type Millis = i64;

/// How often `Cluster::tick` is to be called.
pub const TICK: Millis = 100;

/// What the protocol needs to know of the rest of the server.
#[derive(Clone, Copy)]
pub struct Env<'a> {
    pub settings: &'a Settings,
    pub now: Millis,
    pub unix_millis: i64,
    pub replication_offset: u64,
    pub data: DataState,
}

/// How this node's data stands to its primary's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DataState {
    /// The link to the primary is up, and something last came over it at this time.
    Following(Millis),
    /// There is no link, or no primary.
    Detached,
    /// It is being loaded or replaced by a full sync, or is known to lack writes.
    Unusable,
}

impl Env<'_> {
    fn node_timeout(&self) -> Millis {
        // Far beyond any use, and small enough to multiply.
        self.settings.cluster_node_timeout.min(1 << 40) as Millis
    }

    /// The time since `time`, which is endless for what has never happened.
    fn since(&self, time: Option<Millis>) -> Millis {
        time.map_or(Millis::MAX, |time| self.now - time)
    }

    /// Unix milliseconds, or zero for what has never happened.
    pub fn to_unix(self, time: Option<Millis>) -> i64 {
        time.map_or(0, |time| self.unix_millis - (self.now - time))
    }
}

pub enum Action {
    /// Write `nodes_file` durably. It comes first, and if it fails, no other action may be performed.
    Save,
    /// Slots have changed hands, or the cluster has gone down: waiting clients may be in the wrong place.
    Reroute,
    Follow(Address),
    Promote,
    /// Open a link to this bus address, and answer with `link_opened` or `link_closed`.
    Connect(LinkId, Address),
    Send(LinkId, Bytes),
    Close(LinkId),
    /// Hand a message from another node to this one's subscribers.
    Deliver(Message),
}

/// How soon `nodes.conf` has to be written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Save {
    NotNeeded,
    /// The change is news of other nodes, which they would tell again.
    AtNextTick,
    /// It is an epoch, a vote, or this node's role or slots.
    BeforeActing,
}

#[derive(Default)]
pub struct Stats {
    /// Packets, by type.
    pub sent: [u64; TYPE_NAMES.len()],
    pub received: [u64; TYPE_NAMES.len()],
    pub links_over_limit: u64,
}

pub struct Cluster {
    myself: Node,
    peers: BTreeMap<NodeId, Node>,
    /// The highest epoch that this node has heard of.
    current_epoch: u64,
    last_vote_epoch: u64,
    /// The slots that are being moved away from this node and to it, each with the node at the other end.
    migrating: BTreeMap<Slot, NodeId>,
    importing: BTreeMap<Slot, NodeId>,
    /// Slots that their owners have stopped claiming. Any claim to one wins, whatever its epoch.
    disowned: SlotSet,
    /// Slots that another primary has taken, and whose keys the engine has yet to delete.
    pub lost: SlotSet,
    /// Nodes that gossip must not bring back before these times.
    forgotten: BTreeMap<NodeId, Millis>,
    links: links::Links,
    health: failure::Health,
    election: Option<election::Election>,
    handover: Option<handover::Handover>,
    /// When this replica last heard from its shard's primary; None if it has not been in sync with it.
    synced_at: Option<Millis>,
    /// The primary that the engine has been told to follow.
    upstream: Option<Address>,
    ticked_at: Millis,
    tick_count: u64,
    save: Save,
    must_reroute: bool,
    actions: Vec<Action>,
    rng: SmallRng,
    pub stats: Stats,
    /// DEBUG DROP-CLUSTER-PACKET-FILTER: packets of this type are ignored.
    pub dropped_type: Option<u16>,
}

impl Cluster {
    /// A primary with a new id, no slots and no peers.
    pub fn new(env: &Env, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let flags = NodeFlags::MYSELF | NodeFlags::PRIMARY;
        let mut myself = Node::new(NodeId::random(&mut rng), flags, NodeAddress::default(), env.now);
        myself.shard = NodeId::random(&mut rng);
        let mut cluster = Self {
            myself,
            peers: BTreeMap::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            disowned: SlotSet::default(),
            lost: SlotSet::default(),
            forgotten: BTreeMap::new(),
            links: links::Links::default(),
            health: failure::Health::default(),
            election: None,
            handover: None,
            synced_at: None,
            upstream: None,
            ticked_at: env.now,
            tick_count: 0,
            save: Save::BeforeActing,
            must_reroute: false,
            actions: Vec::new(),
            rng,
            stats: Stats::default(),
            dropped_type: None,
        };
        cluster.configure(env);
        cluster
    }

    /// A whole cluster of one node.
    pub fn single(env: &Env, seed: u64) -> Self {
        let mut cluster = Self::new(env, seed);
        cluster.assign(&SlotSet::all(), Some(cluster.myself.id));
        cluster.bump_epoch();
        cluster
    }

    /// Takes over what the settings say of this node.
    pub fn configure(&mut self, env: &Env) {
        let settings = env.settings;
        let announced = |port: u16, actual: u16| if port == 0 { actual } else { port };
        let mut address = NodeAddress {
            ip: settings.cluster_announce_ip.clone(),
            port: announced(settings.cluster_announce_port, settings.port),
            tls_port: announced(settings.cluster_announce_tls_port, settings.tls_port),
            bus_port: announced(settings.cluster_announce_bus_port, settings.bus_port().unwrap_or(0)),
        };
        let myself = &mut self.myself;
        // An address that peers' connections have shown stays until another is announced.
        if address.ip.is_empty() && !self.links.is_ip_announced {
            address.ip = myself.address.ip.clone();
        }
        self.links.is_ip_announced = !settings.cluster_announce_ip.is_empty();
        let is_same = myself.address == address
            && myself.hostname == settings.cluster_announce_hostname
            && myself.label == settings.cluster_announce_human_nodename
            && myself.is(NodeFlags::NO_FAILOVER) == settings.cluster_replica_no_failover;
        if is_same {
            return;
        }
        myself.address = address;
        myself.hostname = settings.cluster_announce_hostname.clone();
        myself.label = settings.cluster_announce_human_nodename.clone();
        myself.flags.set(NodeFlags::NO_FAILOVER, settings.cluster_replica_no_failover);
        self.save_soon();
        self.announce(env, |_| true);
    }

    pub fn next_tick(&self) -> Millis {
        self.ticked_at + TICK
    }

    pub fn tick(&mut self, env: &Env) {
        // After a stall of this node's own, the answers that it lacks may be waiting in its sockets.
        let has_stalled = env.now - self.ticked_at > 5 * TICK && !self.health.has_excused_stall;
        self.health.has_excused_stall = has_stalled;
        self.ticked_at = env.now;
        self.tick_count += 1;
        self.forgotten.retain(|_, until| *until > env.now);
        self.tend_links(env, has_stalled);
        self.send_pings(env);
        if !has_stalled {
            self.suspect_silent_nodes(env);
        }
        if let DataState::Following(heard_at) = env.data {
            self.synced_at = Some(heard_at);
        }
        self.leave_chain_of_replicas(env);
        self.tick_handover(env);
        self.advance_election(env);
        self.consider_migrating(env);
        if self.save == Save::AtNextTick {
            self.save = Save::BeforeActing;
        }
    }

    /// What has to be done, in this order, for all that has happened since the last call.
    pub fn take_actions(&mut self, env: &Env) -> Vec<Action> {
        self.review_health(env);
        let mut actions = Vec::new();
        if self.save == Save::BeforeActing {
            self.save = Save::NotNeeded;
            actions.push(Action::Save);
        }
        if std::mem::take(&mut self.must_reroute) {
            actions.push(Action::Reroute);
        }
        let upstream = self.my_primary().map(|primary| Address {
            host: primary.address.ip.as_str().into(),
            port: primary.address.client_port(env.settings.tls_replication),
        });
        if upstream != self.upstream {
            self.upstream = upstream.clone();
            actions.push(upstream.map_or(Action::Promote, Action::Follow));
        }
        actions.append(&mut self.actions);
        actions
    }

    fn save_soon(&mut self) {
        self.save = self.save.max(Save::AtNextTick);
    }

    fn save_before_acting(&mut self) {
        self.save = Save::BeforeActing;
    }

    #[inline]
    pub fn myself(&self) -> &Node {
        &self.myself
    }

    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    /// This node, and then the others.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        std::iter::once(&self.myself).chain(self.peers.values())
    }

    fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        std::iter::once(&mut self.myself).chain(self.peers.values_mut())
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        if id == self.myself.id { Some(&self.myself) } else { self.peers.get(&id) }
    }

    fn node_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        if id == self.myself.id { Some(&mut self.myself) } else { self.peers.get_mut(&id) }
    }

    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.nodes().find(|node| node.slots.contains(slot))
    }

    fn my_primary(&self) -> Option<&Node> {
        self.peers.get(&self.myself.primary?)
    }

    /// A replica's primary if that is known, and otherwise the node itself.
    pub fn primary_or_self<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary.and_then(|id| self.node(id)).unwrap_or(node)
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.primary == Some(primary))
    }

    /// A replica is in its primary's shard.
    pub fn shard_of(&self, node: &Node) -> NodeId {
        // While news of a failover spreads, a replica's primary may be a replica itself, or even its own replica.
        let chain = std::iter::successors(Some(node), |node| self.node(node.primary?));
        let chain: Vec<&Node> = chain.take(8).collect();
        let head = chain.iter().find(|node| node.primary.is_none_or(|id| self.node(id).is_none()));
        head.or(chain[chain.len() / 2..].iter().min_by_key(|node| node.id))
            .map_or(node.shard, |head| head.shard)
    }

    /// The offset that other nodes are told. Zero keeps clients away from a replica that has nothing to serve.
    pub fn announced_offset(&self, env: &Env) -> u64 {
        let is_usable = match env.data {
            _ if self.myself.is(NodeFlags::PRIMARY) => true,
            DataState::Following(_) => true,
            DataState::Detached => self.synced_at.is_some(),
            DataState::Unusable => false,
        };
        if is_usable { env.replication_offset } else { 0 }
    }
}
