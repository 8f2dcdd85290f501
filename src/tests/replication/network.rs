//! Moves bytes between engines as the server's tasks would. Node `n` listens on port `n + 1`.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::{Index, IndexMut};
use std::rc::Rc;

use crate::config::{Address, MemorySupply, SetError, Settings};
use crate::context::ClientId;
use crate::engine::{Engine, Host, Process};
use crate::replication::LinkState;
use crate::storage::Storage;
use crate::tests::disk::{FakeDisk, FakeStorage};
use crate::tests::rig::{NoHost, Rig};

/// ConnectionStats ids start here, far from the rig's own.
const FIRST_LINK: u64 = 1 << 32;

#[derive(Default)]
struct Dialer {
    disk: FakeDisk,
    calls: RefCell<Vec<(ClientId, u16)>>,
    count: Cell<u64>,
    container: Cell<Option<usize>>,
}

impl Host for Dialer {
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        NoHost.apply_settings(old, new)
    }

    fn rewrite_config(&self, settings: &Settings) -> io::Result<()> {
        NoHost.rewrite_config(settings)
    }

    fn storage(&self) -> Rc<dyn Storage> {
        Rc::new(FakeStorage::on(self.disk.clone()))
    }

    fn process(&self) -> Process {
        NoHost.process()
    }

    fn memory_supply(&self) -> MemorySupply {
        MemorySupply { container: self.container.get(), ..NoHost.memory_supply() }
    }

    fn resident_memory(&self) -> usize {
        NoHost.resident_memory()
    }

    fn open_link(&self, primary: &Address, _: &Settings) -> Option<ClientId> {
        let id = ClientId(FIRST_LINK + self.count.replace(self.count.get() + 1));
        self.calls.borrow_mut().push((id, primary.port));
        Some(id)
    }

    fn serve_others(&self, _: &mut Engine) {}
}

/// A node, its client at one end of a wire, and the bytes on their way to it.
struct End {
    node: usize,
    client: ClientId,
    arriving: Vec<u8>,
}

#[derive(Default)]
pub struct Network {
    nodes: Vec<(Rig, Rc<Dialer>)>,
    /// The replica's end, and the primary's.
    wires: Vec<[End; 2]>,
    /// Nothing reaches these nodes or leaves them, but their connections stay open.
    pub isolated: Vec<usize>,
    starts: u64,
}

impl Network {
    pub fn of(count: usize) -> Self {
        let mut network = Self::default();
        for node in 0..count {
            let started = network.start(node, FakeDisk::default(), None);
            network.nodes.push(started);
        }
        network
    }

    /// Node 0 with replicas that are in sync.
    pub fn with_replicas(count: usize) -> Self {
        let mut network = Self::of(count + 1);
        (1..=count).for_each(|node| network.follow(node, 0));
        network.settle();
        network
    }

    fn start(&mut self, node: usize, disk: FakeDisk, primary: Option<usize>) -> (Rig, Rc<Dialer>) {
        let (port, dialer) = ((node + 1).to_string(), Rc::new(Dialer { disk, ..Dialer::default() }));
        let primary = primary.map(|primary| format!("node {}", primary + 1)).unwrap_or_default();
        let directives = [
            ("port", &*port),
            ("replicaof", &primary),
            ("replica-announce-ip", "node"),
            ("save", ""),
            ("enable-debug-command", "yes"),
        ];
        self.starts += 1;
        let mut rig = Rig::on_host(&directives, dialer.clone(), self.starts);
        if let Some((old, _)) = self.nodes.get(node) {
            rig.time.wall_at_start.set(old.engine.cx.time.clock.wall_micros());
            rig.engine.cx.sync_clocks();
        }
        rig.engine.load_at_start();
        rig.engine.finish_load_now();
        assert!(rig.engine.persistence.failure.is_none());
        (rig, dialer)
    }

    /// Cuts a node's power, and starts it on what its disk holds.
    pub fn restart(&mut self, node: usize, primary: Option<usize>) {
        self.cut(node);
        self.nodes[node] = self.start(node, self.nodes[node].1.disk.after_power_cut(0), primary);
    }

    pub fn confine(&self, node: usize, bytes: usize) {
        self.nodes[node].1.container.set(Some(bytes));
    }

    pub fn follow(&mut self, node: usize, primary: usize) {
        assert!(self[node].run(&format!("REPLICAOF node {}", primary + 1)).starts_with("OK"));
    }

    /// Breaks a node's connections, and loses what was on its way.
    pub fn cut(&mut self, node: usize) {
        let ends = self.wires.extract_if(.., |wire| wire.iter().any(|end| end.node == node)).flatten();
        ends.for_each(|end| self.nodes[end.node].0.disconnect(end.client));
    }

    fn connect(&mut self) {
        for node in (0..self.nodes.len()).filter(|node| !self.isolated.contains(node)) {
            for (link, port) in self.nodes[node].1.calls.take() {
                let primary = usize::from(port) - 1;
                if primary >= self.nodes.len() || self.isolated.contains(&primary) {
                    self.nodes[node].0.engine.link_ended(link, "refused");
                } else if self.nodes[node].0.open_link(link) {
                    let ends = [(node, link), (primary, self.nodes[primary].0.connect())];
                    self.wires.push(ends.map(|(node, client)| End { node, client, arriving: Vec::new() }));
                }
            }
        }
    }

    /// Carries up to `limit` bytes each way on each wire. False if there was nothing to carry.
    pub fn carry(&mut self, limit: usize) -> bool {
        self.nodes.iter_mut().for_each(|(rig, _)| rig.advance(0));
        self.connect();
        let (nodes, mut has_moved) = (&mut self.nodes, false);
        self.wires.retain_mut(|wire| {
            if wire.iter().any(|end| self.isolated.contains(&end.node)) {
                return true;
            }
            for (own, other) in [(0, 1), (1, 0)] {
                let End { node, client, arriving } = &mut wire[own];
                let (rig, bytes) = (&mut nodes[*node].0, arriving.drain(..limit.min(arriving.len())));
                has_moved |= bytes.len() > 0;
                let output = rig.send_bytes(*client, bytes.as_slice());
                drop(bytes);
                // Left to its thread, the load would end at a moment that no seed decides.
                if rig.engine.replication.has_whole_download() {
                    rig.engine.finish_load_now();
                }
                has_moved |= !output.is_empty();
                wire[other].arriving.extend(output);
            }
            let has_ended = [(0, 1), (1, 0)].into_iter().any(|(own, other): (usize, usize)| {
                nodes[wire[own].node].0.is_closed(wire[own].client) && wire[other].arriving.is_empty()
            });
            if has_ended {
                wire.iter().for_each(|end| nodes[end.node].0.disconnect(end.client));
            }
            has_moved |= has_ended;
            !has_ended
        });
        has_moved
    }

    /// Carries bytes until there are none, while time stands still.
    pub fn settle(&mut self) {
        while self.carry(usize::MAX) || self.carry(usize::MAX) {}
    }

    /// Lets time pass on all nodes, with nothing held up on the wires.
    pub fn advance(&mut self, millis: u64) {
        for start in (0..millis).step_by(100) {
            self.settle();
            self.pass((millis - start).min(100));
        }
        self.settle();
    }

    /// Lets time pass on all nodes, while nothing is carried.
    pub fn pass(&mut self, millis: u64) {
        self.nodes.iter_mut().for_each(|(rig, _)| rig.advance(millis));
    }

    pub fn is_up(&self, node: usize) -> bool {
        self[node].engine.replication.upstream.as_ref().is_some_and(|link| link.state() == LinkState::Up)
    }

    /// How many full and partial syncs a node has served.
    pub fn syncs(&self, node: usize) -> (u64, u64) {
        (self[node].engine.replication.stats.full_syncs, self[node].engine.replication.stats.partial_syncs)
    }
}

impl Index<usize> for Network {
    type Output = Rig;

    fn index(&self, node: usize) -> &Rig {
        &self.nodes[node].0
    }
}

impl IndexMut<usize> for Network {
    fn index_mut(&mut self, node: usize) -> &mut Rig {
        &mut self.nodes[node].0
    }
}
