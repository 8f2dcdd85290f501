//! Nodes joined in memory, by a network that can lose, delay and cut. It checks the protocol's promises as it runs.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::cluster::packet::{Body, Packet};
use crate::cluster::{Action, Cluster, DataState, Env, LinkId, Millis, NodeFlags, NodeId, SlotSet, TICK};
use crate::config::Settings;
use crate::slot::{SLOT_COUNT, Slot};

const FIRST_PORT: u16 = 7000;
const FIRST_BUS_PORT: u16 = 17_000;
const IP: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// A link, as one of its two nodes knows it.
type End = (usize, LinkId);

enum Event {
    Tick(usize),
    Connect { from: End, to: usize },
    Opened(End),
    Packet(End, Bytes),
    Closed(End),
}

pub struct Machine {
    /// None while it is down.
    pub cluster: Option<Cluster>,
    pub settings: Settings,
    /// Nodes reach each other only within a side.
    pub side: u8,
    /// How fast its clock runs, and how far its wall clock is off.
    pub clock_percent: Millis,
    pub wall_error: Millis,
    /// It handles nothing before this time.
    pub frozen_until: Millis,
    /// It crashes just before it next writes `nodes.conf`.
    pub crashes_at_save: bool,
    /// How many writes its data has.
    pub offset: u64,
    /// A replica that is stuck takes no more of them.
    pub is_stuck: bool,
    nodes_file: String,
    upstream: Option<usize>,
    data: DataState,
}

impl Machine {
    fn act<R>(&mut self, now: Millis, action: impl FnOnce(&mut Cluster, &Env) -> R) -> Option<R> {
        let cluster = self.cluster.as_mut()?;
        let now = now * self.clock_percent / 100;
        let env = Env {
            settings: &self.settings,
            now,
            unix_millis: 1_700_000_000_000 + now + self.wall_error,
            replication_offset: self.offset,
            data: self.data,
        };
        Some(action(cluster, &env))
    }
}

pub struct Network {
    pub machines: Vec<Machine>,
    pub now: Millis,
    pub rng: SmallRng,
    /// The shares of packets that are lost, and that are up to three seconds late.
    pub loss: f64,
    pub lateness: f64,
    pub packets_sent: u64,
    pub bytes_sent: u64,
    /// The published messages that have arrived, each with its node.
    pub delivered: Vec<(usize, Bytes)>,
    /// Every claim that a primary has acted on, by epoch.
    pub claims: BTreeMap<u64, BTreeMap<NodeId, SlotSet>>,
    /// The latest epoch in which each node has sent a vote.
    votes: BTreeMap<usize, u64>,
    /// For each end, the other one, and when the last packet sent from it arrives.
    links: BTreeMap<End, (End, Millis)>,
    events: BTreeMap<(Millis, u64), Event>,
    serial: u64,
}

impl Network {
    /// Primaries with equal shares of the slots, and then their replicas in turn, once all agree on that.
    pub fn formed(seed: u64, primaries: usize, replicas: usize, node_timeout: u64) -> Self {
        let mut network = Self::new(seed, primaries + replicas, node_timeout);
        for index in 0..primaries + replicas {
            let slots = (index * SLOT_COUNT / primaries..(index + 1) * SLOT_COUNT / primaries)
                .map(|slot| slot as Slot);
            network.act(index, |cluster, env| {
                cluster.set_config_epoch(index as u64 + 1).unwrap();
                if index < primaries {
                    cluster.add_slots(slots).unwrap();
                }
                if index > 0 {
                    cluster.meet(env, IP, FIRST_PORT, FIRST_BUS_PORT);
                }
            });
        }
        network.converge();
        for index in primaries..primaries + replicas {
            let primary = network.id(index % primaries);
            network.act(index, |cluster, env| cluster.replicate(env, primary.as_bytes(), false).unwrap());
        }
        network.run(1000);
        network.converge();
        network
    }

    fn new(seed: u64, count: usize, node_timeout: u64) -> Self {
        let machine = |index| Machine {
            cluster: None,
            settings: Settings {
                port: FIRST_PORT + index as u16,
                cluster_node_timeout: node_timeout,
                ..Settings::default()
            },
            side: 0,
            clock_percent: 100,
            wall_error: 0,
            frozen_until: 0,
            crashes_at_save: false,
            offset: 0,
            is_stuck: false,
            nodes_file: String::new(),
            upstream: None,
            data: DataState::Detached,
        };
        let mut network = Self {
            machines: (0..count).map(machine).collect(),
            now: 0,
            rng: SmallRng::seed_from_u64(seed),
            loss: 0.0,
            lateness: 0.0,
            packets_sent: 0,
            bytes_sent: 0,
            delivered: Vec::new(),
            claims: BTreeMap::new(),
            votes: BTreeMap::new(),
            links: BTreeMap::new(),
            events: BTreeMap::new(),
            serial: 0,
        };
        for index in 0..count {
            network.start(index);
            let phase = network.rng.random_range(0..TICK);
            network.schedule(phase, Event::Tick(index));
        }
        network
    }

    pub fn cluster(&self, index: usize) -> &Cluster {
        self.machines[index].cluster.as_ref().expect("the node is up")
    }

    pub fn id(&self, index: usize) -> NodeId {
        self.cluster(index).myself().id
    }

    pub fn is_primary(&self, index: usize) -> bool {
        self.cluster(index).myself().is(NodeFlags::PRIMARY)
    }

    pub fn running(&self) -> impl Iterator<Item = &Cluster> {
        self.machines.iter().filter_map(|machine| machine.cluster.as_ref())
    }

    /// Starts a node from its file, unless it is running.
    pub fn start(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        if machine.cluster.is_some() {
            return;
        }
        let now = self.now * machine.clock_percent / 100;
        machine.data = DataState::Detached;
        machine.upstream = None;
        let env = Env {
            settings: &machine.settings,
            now,
            unix_millis: 0,
            replication_offset: 0,
            data: machine.data,
        };
        let cluster = Cluster::from_nodes_file(&env, self.rng.random(), machine.nodes_file.as_bytes());
        machine.cluster = Some(cluster.unwrap_or_else(|error| panic!("{error}:\n{}", machine.nodes_file)));
        self.act(index, |_, _| {});
    }

    /// Half of its peers are not told that their links have ended.
    pub fn crash(&mut self, index: usize) {
        self.machines[index].cluster = None;
        self.machines[index].crashes_at_save = false;
        let ends: Vec<End> = self.links.keys().filter(|end| end.0 == index).copied().collect();
        for end in ends {
            if self.rng.random() {
                self.close(end);
            } else {
                self.links.remove(&end);
            }
        }
        self.events.retain(|_, event| match event {
            Event::Tick(_) => true,
            Event::Connect { from: end, .. }
            | Event::Opened(end)
            | Event::Packet(end, _)
            | Event::Closed(end) => end.0 != index,
        });
    }

    /// Changes a node, if it is up, and performs what it then asks for.
    pub fn act<R>(&mut self, index: usize, change: impl FnOnce(&mut Cluster, &Env) -> R) -> Option<R> {
        let (result, actions) = self.machines[index]
            .act(self.now, |cluster, env| (change(cluster, env), cluster.take_actions(env)))?;
        for action in actions {
            let machine = &mut self.machines[index];
            match action {
                Action::Save if machine.crashes_at_save => {
                    self.crash(index);
                    return Some(result);
                }
                Action::Save => {
                    machine.nodes_file = machine.act(self.now, |cluster, env| cluster.nodes_file(env))?
                }
                Action::Reroute => self.check_claim(index),
                Action::Follow(address) => {
                    machine.upstream = address.port.checked_sub(FIRST_PORT).map(usize::from);
                    machine.data = DataState::Detached;
                }
                Action::Promote => {
                    machine.upstream = None;
                    machine.data = DataState::Detached;
                }
                Action::Connect(link, address) => {
                    let to = usize::from(address.port - FIRST_BUS_PORT);
                    self.schedule(self.now + 1, Event::Connect { from: (index, link), to });
                }
                Action::Send(link, bytes) => self.send((index, link), bytes),
                Action::Close(link) => self.close((index, link)),
                Action::Deliver(message) => self.delivered.push((index, message.payload)),
            }
        }
        Some(result)
    }

    /// No two primaries ever hold a slot in the same epoch.
    fn check_claim(&mut self, index: usize) {
        let myself = self.machines[index].cluster.as_ref().unwrap().myself();
        if !myself.is_voter() {
            return;
        }
        let claims = self.claims.entry(myself.config_epoch).or_default();
        for (&other, slots) in &*claims {
            assert!(
                other == myself.id || !slots.overlaps(&myself.slots),
                "{other} and {} have both held a slot in epoch {}",
                myself.id,
                myself.config_epoch
            );
        }
        let own = claims.entry(myself.id).or_default();
        *own = own.union(&myself.slots);
    }

    /// A node votes once in an epoch, across restarts, and has written that down before anyone hears of it.
    fn check_vote(&mut self, index: usize, bytes: &Bytes) {
        if bytes[12..14] != Body::Vote.type_number().to_be_bytes() {
            return;
        }
        let epoch = Packet::decode(bytes).unwrap().header.current_epoch;
        assert!(
            self.votes.insert(index, epoch) < Some(epoch),
            "node {index} has voted twice in epoch {epoch}"
        );
        assert!(self.machines[index].nodes_file.ends_with(&format!("lastVoteEpoch {epoch}\n")));
    }

    fn schedule(&mut self, time: Millis, event: Event) {
        self.serial += 1;
        self.events.insert((time, self.serial), event);
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.machines[from].side == self.machines[to].side
    }

    /// Packets keep their order on a link, but not across links.
    fn send(&mut self, from: End, bytes: Bytes) {
        self.check_vote(from.0, &bytes);
        let Some(&(to, busy_until)) = self.links.get(&from) else { return };
        self.packets_sent += 1;
        self.bytes_sent += bytes.len() as u64;
        if !self.reaches(from.0, to.0) || self.rng.random_bool(self.loss) {
            return;
        }
        if self.links.get(&to).is_none_or(|&(other, _)| other != from) {
            // A machine that is running answers with a reset.
            if self.machines[to.0].cluster.is_some() {
                self.schedule(busy_until.max(self.now + 1), Event::Closed(from));
            }
            return;
        }
        let longest = if self.rng.random_bool(self.lateness) { 3000 } else { 1 };
        let arrival = busy_until.max(self.now + self.rng.random_range(1..=longest));
        self.links.insert(from, (to, arrival));
        self.schedule(arrival, Event::Packet(to, bytes));
    }

    fn close(&mut self, end: End) {
        if let Some((other, busy_until)) = self.links.remove(&end)
            && self.reaches(end.0, other.0)
            && self.links.get(&other).is_some_and(|&(back, _)| back == end)
        {
            self.schedule(busy_until.max(self.now + 1), Event::Closed(other));
        }
    }

    pub fn run(&mut self, duration: Millis) {
        let end = self.now + duration;
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((time, _), event) = entry.remove_entry();
            self.now = time;
            self.handle(event);
        }
        self.now = end;
    }

    fn handle(&mut self, event: Event) {
        let (Event::Tick(index)
        | Event::Connect { to: index, .. }
        | Event::Opened((index, _))
        | Event::Packet((index, _), _)
        | Event::Closed((index, _))) = event;
        if self.machines[index].frozen_until > self.now {
            return self.schedule(self.machines[index].frozen_until, event);
        }
        match event {
            Event::Tick(_) => {
                self.schedule(self.now + TICK * 100 / self.machines[index].clock_percent, Event::Tick(index));
                self.replicate(index);
                self.act(index, Cluster::tick);
            }
            Event::Connect { from, .. } if !self.reaches(from.0, index) => {}
            Event::Connect { from, .. } if self.machines[index].cluster.is_none() => {
                self.schedule(self.now + 1, Event::Closed(from));
            }
            Event::Connect { from, .. } => {
                self.serial += 1;
                let link = LinkId::Inbound(self.serial);
                self.links.insert(from, ((index, link), 0));
                self.links.insert((index, link), (from, 0));
                self.schedule(self.now + 1, Event::Opened(from));
                self.act(index, |cluster, env| cluster.link_accepted(env, link, IP, IP));
            }
            Event::Opened((_, link)) => _ = self.act(index, |cluster, env| cluster.link_opened(env, link)),
            Event::Packet((_, link), bytes) => {
                self.act(index, |cluster, env| cluster.receive(env, link, Packet::decode(&bytes).unwrap()));
            }
            Event::Closed(end) => {
                self.links.remove(&end);
                self.act(index, |cluster, _| cluster.link_closed(end.1));
            }
        }
    }

    /// A primary that serves takes a write, and a replica catches up with its primary.
    fn replicate(&mut self, index: usize) {
        let Some(cluster) = &self.machines[index].cluster else { return };
        let is_writing = cluster.myself().is_voter() && cluster.is_up() && !cluster.holds_writes();
        let source = self.machines[index].upstream.filter(|&source| self.reaches(index, source));
        let source = source.map(|source| &self.machines[source]).filter(|source| source.cluster.is_some());
        let offset = source.map(|source| source.offset);
        let machine = &mut self.machines[index];
        machine.offset =
            offset.filter(|_| !machine.is_stuck).unwrap_or(machine.offset) + u64::from(is_writing);
        machine.data = match offset {
            Some(_) => DataState::Following(self.now * machine.clock_percent / 100),
            None => DataState::Detached,
        };
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn run_until(&mut self, limit: Millis, is_done: impl Fn(&Self) -> bool) -> Millis {
        let started = self.now;
        while !is_done(self) {
            if self.now - started > limit {
                let files: Vec<_> =
                    self.machines.iter().take(12).map(|machine| &*machine.nodes_file).collect();
                panic!("nothing came of {limit} ms:\n{}", files.join("\n"));
            }
            self.run(TICK);
        }
        self.now - started
    }

    /// Runs until every node serves, suspects nobody, and knows every other as that one knows itself.
    #[track_caller]
    pub fn converge(&mut self) -> Millis {
        let knows = |observer: &Cluster, subject: &Cluster| {
            let truth = subject.myself();
            observer.node(truth.id).is_some_and(|known| {
                known.slots == truth.slots
                    && known.primary == truth.primary
                    && !known.is(NodeFlags::FAILING)
                    && observer.primary_or_self(known).is(NodeFlags::PRIMARY)
                    && (!truth.is_voter() || known.config_epoch == truth.config_epoch)
            })
        };
        let limit = 20 * self.machines[0].settings.cluster_node_timeout as Millis;
        self.run_until(limit, |network| {
            network
                .running()
                .all(|observer| observer.is_up() && network.running().all(|other| knows(observer, other)))
        })
    }
}
