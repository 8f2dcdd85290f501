//! A primary and two replicas under random writes, cut links, restarts, promotions and skewed clocks.

use std::ops::Range;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::network::Network;
use crate::tests::persistence::random::Load;

const NODES: usize = 3;

struct Simulation {
    seed: u64,
    network: Network,
    rng: SmallRng,
    load: Load,
    primary: usize,
    /// Whom each node should follow.
    parents: [Option<usize>; NODES],
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut network = Network::of(NODES);
        let load = Load::start(seed, &mut network[0]);
        let rng = SmallRng::seed_from_u64(seed);
        let mut simulation = Self { seed, network, rng, load, primary: 0, parents: [None; NODES] };
        simulation.repoint();
        simulation
    }

    /// Has the others follow the primary, side by side or in a chain.
    fn repoint(&mut self) {
        let (first, second) = ((self.primary + 1) % NODES, (self.primary + 2) % NODES);
        self.parents[self.primary] = None;
        self.parents[first] = Some(self.primary);
        self.parents[second] = Some(if self.rng.random() { first } else { self.primary });
        for node in [first, second] {
            self.network.follow(node, self.parents[node].unwrap());
        }
    }

    fn step(&mut self) {
        let (node, network) = (self.rng.random_range(0..NODES), &mut self.network);
        match self.rng.random_range(0..200) {
            0..100 => self.load.step(&mut network[self.primary]),
            100..160 => _ = network.carry(*[7, 60, 900, 50_000].choose(&mut self.rng).unwrap()),
            160..168 => network.pass(self.rng.random_range(1..120)),
            168..180 => network.advance(60),
            180..184 => network.cut(node),
            184..187 => _ = network[node].run("BGSAVE"),
            187..190 => {
                let skew = *[-2000, -1, 1, 2000].choose(&mut self.rng).unwrap() * 1_000_000;
                network[node].time.wall_at_start.update(|wall| wall + skew);
            }
            190..193 => {
                let changes = ["repl-backlog-size 1", "repl-diskless-sync no", "default-ttl 5 ttl-jitter 50"];
                network[node].check(&format!("CONFIG SET {} => OK", changes.choose(&mut self.rng).unwrap()));
            }
            193..196 => network.restart(node, self.parents[node]),
            196..199 => self.promote(node),
            _ => self.fail_over(),
        }
    }

    fn promote(&mut self, node: usize) {
        if self.network[node].run("REPLICAOF NO ONE") == "OK" {
            // The old primary may not have heard.
            for _ in 0..self.rng.random_range(0..2) {
                self.load.step(&mut self.network[self.primary]);
            }
            self.primary = node;
            self.repoint();
        }
    }

    fn fail_over(&mut self) {
        self.converge();
        self.network[self.primary].check("FAILOVER => OK");
        self.network.settle();
        let primaries: Vec<_> =
            (0..NODES).filter(|&node| !self.network[node].engine.replication.is_replica()).collect();
        assert!(primaries.len() == 1 && primaries[0] != self.primary, "seed {}: {primaries:?}", self.seed);
        self.primary = primaries[0];
        self.repoint();
    }

    fn position(&self, node: usize) -> Option<(&str, u64)> {
        let engine = &self.network[node].engine;
        let history = &engine.replication.history;
        history.backlog.as_ref().map(|_| (&*history.id, engine.replication.offset(&engine.cx)))
    }

    /// Nodes at the same place in the same stream hold the same data, at any moment.
    fn check(&mut self) {
        for (node, next) in (0..NODES).map(|node| (node, (node + 1) % NODES)) {
            if self.position(node).is_some() && self.position(node) == self.position(next) {
                let expected = self.network[node].fingerprint();
                assert_eq!(self.network[next].fingerprint(), expected, "seed {}", self.seed);
            }
            assert_eq!(self.network[node].engine.stats.failed_primary_commands, 0, "seed {}", self.seed);
        }
    }

    fn converge(&mut self) {
        for _ in 0..150 {
            self.network.advance(100);
            let is_level =
                |node| self.network.is_up(node) && self.position(node) == self.position(self.primary);
            if (0..NODES).all(|node| node == self.primary || is_level(node)) {
                return self.check();
            }
        }
        panic!("seed {}: the replicas have not caught up", self.seed);
    }
}

fn simulate(seeds: Range<u64>) {
    let mut syncs = (0, 0);
    for seed in seeds {
        let mut simulation = Simulation::new(seed);
        for step in 1..=500 {
            simulation.step();
            if step % 25 == 0 {
                simulation.check();
            }
        }
        simulation.converge();
        for (full, partial) in (0..NODES).map(|node| simulation.network.syncs(node)) {
            syncs = (syncs.0 + full, syncs.1 + partial);
        }
    }
    assert!(syncs.0 > 0 && syncs.1 > 0, "{syncs:?}");
}

#[test]
fn a_primary_and_two_replicas_always_converge() {
    simulate(0..12);
}

#[test]
#[ignore = "takes a minute"]
fn they_converge_on_many_more_seeds() {
    simulate(100..600);
}
