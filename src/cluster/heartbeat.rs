//! Pings and pongs, and the gossip about third nodes that they carry.

use rand::seq::{IndexedRandom, SliceRandom};

use super::packet::{Beat, Body, BusAddress, Gossip, Heartbeat};
use super::{Cluster, Env, LinkId, Millis, Node, NodeFlags, NodeId, TICK};

/// Each second, the one of this many random nodes that has answered least recently gets a ping.
const PING_SAMPLE: usize = 5;

/// A heartbeat tells of a tenth of the nodes, and of at least this many.
const LEAST_GOSSIP: usize = 3;

/// How far another node's clock may be ahead for its times to be believed.
const CLOCK_TOLERANCE: Millis = 500;

/// How long gossip may not bring back a forgotten node, and the most that another node may ask for.
pub(super) const BAN: Millis = 60_000;
const LONGEST_BAN_SECONDS: u64 = 24 * 3600;
/// How many bans one heartbeat passes on.
const MAX_BANS_SENT: usize = 1000;

impl Cluster {
    pub(super) fn send_pings(&mut self, env: &Env) {
        let interval = match env.settings.cluster_ping_interval {
            0 => env.node_timeout() / 2,
            interval => interval as Millis,
        };
        let mut due = Vec::new();
        let mut others = Vec::new();
        for node in self.peers.values() {
            let is_due = match node.awaited_since {
                Some(_) => env.now - node.pinged_at > interval,
                None => env.since(node.answered_at) > interval,
            };
            if is_due && self.is_connected(node) {
                due.push(node.id);
            } else if node.awaited_since.is_none() {
                others.push(node);
            }
        }
        if self.tick_count.is_multiple_of((1000 / TICK) as u64) {
            let sample = others.sample(&mut self.rng, PING_SAMPLE);
            due.extend(sample.min_by_key(|node| node.answered_at).map(|node| node.id));
        }
        for id in due {
            self.ping(env, id);
        }
    }

    pub(super) fn ping(&mut self, env: &Env, id: NodeId) {
        let Some(node) = self.peers.get_mut(&id) else { return };
        let Some(link) = node.outbound else { return };
        node.awaited_since.get_or_insert(env.now);
        node.pinged_at = env.now;
        let beat = if node.is(NodeFlags::MEET) { Beat::Meet } else { Beat::Ping };
        self.send_heartbeat(env, link, Some(id), beat);
    }

    pub(super) fn send_heartbeat(&mut self, env: &Env, link: LinkId, receiver: Option<NodeId>, beat: Beat) {
        let bans = self.forgotten.iter().filter(|&(_, &until)| until - env.now >= 1000).take(MAX_BANS_SENT);
        let heartbeat = Heartbeat {
            forgotten: bans.map(|(&id, until)| (id, (until - env.now) as u64 / 1000)).collect(),
            gossip: self.choose_gossip(env, receiver),
            hostname: self.myself.hostname.clone(),
            label: self.myself.label.clone(),
            shard: Some(self.shard_of(&self.myself)),
        };
        self.send(env, [link], Body::Heartbeat(beat, heartbeat));
    }

    /// Every node that is under suspicion, so that reports gather quickly, and some others at random.
    fn choose_gossip(&mut self, env: &Env, receiver: Option<NodeId>) -> Vec<Gossip> {
        let mut chosen = Vec::new();
        let mut others = Vec::new();
        for node in self.peers.values() {
            if node.is(NodeFlags::HANDSHAKE) || Some(node.id) == receiver {
                continue;
            }
            if node.is(NodeFlags::PFAIL) {
                chosen.push(node);
            } else if !node.is(NodeFlags::NO_ADDRESS) {
                others.push(node);
            }
        }
        let count = (self.peers.len() / 10).max(LEAST_GOSSIP);
        chosen.extend(others.partial_shuffle(&mut self.rng, count).0.iter().copied());
        let seconds = |time| (env.to_unix(time) / 1000) as u32;
        let describe = |node: &Node| Gossip {
            id: node.id,
            flags: node.flags,
            address: BusAddress::of(&node.address, env.settings.tls_cluster),
            ping_sent: seconds(node.awaited_since),
            pong_received: seconds(node.answered_at),
        };
        chosen.into_iter().map(describe).collect()
    }

    /// Takes in what a member says of itself beyond the header, and of others.
    pub(super) fn absorb_heartbeat(&mut self, env: &Env, sender: NodeId, heartbeat: Heartbeat) {
        let Some(node) = self.peers.get_mut(&sender) else { return };
        let is_voter = node.is_voter();
        let shard = heartbeat.shard.unwrap_or(node.shard);
        if node.hostname != heartbeat.hostname || node.label != heartbeat.label || node.shard != shard {
            node.hostname = heartbeat.hostname;
            node.label = heartbeat.label;
            node.shard = shard;
            self.save_soon();
        }
        for (id, seconds) in heartbeat.forgotten {
            if self.peers.contains_key(&id) && self.myself.primary != Some(id) {
                self.forgotten.insert(id, env.now + seconds.min(LONGEST_BAN_SECONDS) as Millis * 1000);
                self.remove_node(id);
            }
        }
        for gossip in heartbeat.gossip {
            if gossip.id == self.myself.id || gossip.id == sender {
                continue;
            }
            if is_voter {
                self.note_report(env, gossip.id, sender, gossip.flags.intersects(NodeFlags::FAILING));
            }
            self.absorb_gossip(env, &gossip);
        }
    }

    fn absorb_gossip(&mut self, env: &Env, gossip: &Gossip) {
        let has_address = !gossip.flags.contains(NodeFlags::NO_ADDRESS) && !gossip.address.ip.is_empty();
        let address = || gossip.address.resolve(env.settings.tls_cluster);
        let Some(node) = self.peers.get_mut(&gossip.id) else {
            if has_address && !self.forgotten.contains_key(&gossip.id) {
                self.add_node(Node::new(gossip.id, gossip.flags & NodeFlags::ROLE, address(), env.now));
            }
            return;
        };
        if gossip.flags.intersects(NodeFlags::FAILING) {
            return;
        }
        if node.is(NodeFlags::FAILING) {
            // The sender reaches a node that this one cannot, perhaps because it has moved.
            if has_address {
                self.move_node(gossip.id, address());
            }
        } else if node.awaited_since.is_none() && node.failure_reports.is_empty() {
            // An answer to another node's ping saves one of this node's, which is most of a big cluster's traffic.
            let age = env.unix_millis - i64::from(gossip.pong_received) * 1000;
            if gossip.pong_received != 0 && age >= -CLOCK_TOLERANCE {
                node.answered_at = node.answered_at.max(Some(env.now - age.max(0)));
            }
        }
    }
}
