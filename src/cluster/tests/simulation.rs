//! Random faults, replayed from a seed. `CLUSTER_SEEDS=0..500` tries others.

use rand::RngExt;

use super::network::Network;
use crate::cluster::{FailoverMode, Millis};

fn seeds() -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("CLUSTER_SEEDS") else { return 0..8 };
    let (first, end) = range.split_once("..").expect("CLUSTER_SEEDS is a range");
    first.parse().unwrap()..end.parse().unwrap()
}

fn skew_clocks(network: &mut Network) {
    // The monotonic clock must not go back, so the rates only rise.
    for machine in &mut network.machines {
        machine.clock_percent = network.rng.random_range(100..=110);
        machine.wall_error = network.rng.random_range(-5000..=5000);
    }
}

fn inject_fault(network: &mut Network) {
    let index = network.rng.random_range(0..network.machines.len());
    let timeout = network.machines[index].settings.cluster_node_timeout as Millis;
    match network.rng.random_range(0..12) {
        0 | 1 => network.crash(index),
        2 => network.machines[index].crashes_at_save = true,
        3 | 4 => (0..network.machines.len()).for_each(|index| network.start(index)),
        5 => {
            for machine in &mut network.machines {
                machine.side = network.rng.random_bool(0.3).into();
            }
        }
        6 => network.machines.iter_mut().for_each(|machine| machine.side = 0),
        7 => network.machines[index].side = 2,
        8 => network.machines[index].frozen_until = network.now + network.rng.random_range(0..3 * timeout),
        9 => network.machines[index].wall_error = network.rng.random_range(-3_600_000..=3_600_000),
        kind => {
            // Two at once, so that replicas of one primary compete.
            let mode = if kind == 10 { FailoverMode::Orderly } else { FailoverMode::Force };
            for index in [index, (index + network.machines.len() / 3) % network.machines.len()] {
                if network.machines[index].frozen_until <= network.now {
                    network.act(index, |cluster, env| cluster.begin_failover(env, mode));
                }
            }
        }
    }
}

/// Returns how long the cluster took to converge once the faults were over.
fn suffer(network: &mut Network, faults: usize, longest_pause: Millis) -> Millis {
    skew_clocks(network);
    network.loss = 0.03;
    network.lateness = 0.03;
    for _ in 0..faults {
        inject_fault(network);
        let pause = network.rng.random_range(0..longest_pause);
        network.run(pause);
    }
    network.loss = 0.0;
    network.lateness = 0.0;
    for index in 0..network.machines.len() {
        network.machines[index].side = 0;
        network.machines[index].crashes_at_save = false;
        network.start(index);
    }
    network.converge()
}

#[test]
fn no_slot_has_two_primaries_in_one_epoch_and_the_cluster_converges() {
    let mut elections = 0;
    for seed in seeds() {
        println!("seed {seed}");
        let mut network = Network::formed(seed, 3, 6, 2000);
        suffer(&mut network, 25, 3000);
        elections += network.claims.len() - 3;
        assert_eq!(network.cluster(0).voter_count(), 3);
    }
    assert!(elections >= seeds().count(), "only {elections} elections were won");
}

/// Prints the figures in `docs/cluster.md`.
#[test]
#[ignore = "takes minutes"]
fn two_hundred_nodes() {
    const NODES: usize = 200;
    const MEASURED_SECONDS: u64 = 30;
    let mut network = Network::formed(1, NODES / 2, NODES / 2, 15_000);
    println!("formed in {} ms", network.now);
    network.run(15_000);
    network.packets_sent = 0;
    network.bytes_sent = 0;
    network.run(MEASURED_SECONDS as Millis * 1000);
    let rate = |total: u64| total as f64 / (NODES as u64 * MEASURED_SECONDS) as f64;
    println!(
        "each node sends {:.1} packets and {:.0} bytes a second",
        rate(network.packets_sent),
        rate(network.bytes_sent)
    );

    for victim in 0..5 {
        let slot = network.cluster(victim).myself().slots.iter().next().unwrap();
        let successor = network.id(victim + NODES / 2);
        network.crash(victim);
        let time = network.run_until(60_000, |network| {
            network
                .running()
                .all(|node| node.is_up() && node.owner(slot).is_some_and(|owner| owner.id == successor))
        });
        println!("all nodes serve again {time} ms after a primary's crash");
        network.start(victim);
        network.converge();
    }
    let time = suffer(&mut network, 20, 10_000);
    println!(
        "{} elections won in all; converged {time} ms after the faults",
        network.claims.len() - NODES / 2
    );
}
