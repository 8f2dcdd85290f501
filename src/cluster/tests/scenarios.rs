use bytes::Bytes;

use super::network::Network;
use crate::cluster::packet::Message;
use crate::cluster::{Cluster, FailoverMode, NodeFlags, SlotChange};

const TIMEOUT: u64 = 2000;

fn all_down(network: &Network) -> bool {
    !network.running().any(Cluster::is_up)
}

#[test]
fn the_replica_with_the_most_data_takes_over_and_the_others_follow_it() {
    for (ahead, behind) in [(3, 6), (6, 3)] {
        let mut network = Network::formed(1, 3, 6, TIMEOUT);
        network.machines[behind].is_stuck = true;
        network.run(1000);
        network.crash(0);
        let time = network.run_until(10_000, |network| network.is_primary(ahead));
        assert!((2000..=4500).contains(&time), "{time} ms");
        network.start(0);
        network.converge();
        for follower in [0, behind] {
            assert_eq!(network.cluster(follower).myself().primary, Some(network.id(ahead)));
        }
    }
}

#[test]
fn a_minority_stops_serving_and_elects_nobody() {
    let mut network = Network::formed(2, 3, 3, TIMEOUT);
    for index in [0, 4, 5] {
        network.machines[index].side = 1;
    }
    network.run_until(3500, |network| !network.cluster(0).is_up());
    network.run(20_000);
    assert!(network.is_primary(3) && network.cluster(1).is_up());
    assert!(!network.is_primary(4) && !network.is_primary(5));
    network.machines.iter_mut().for_each(|machine| machine.side = 0);
    let offset = network.machines[0].offset;
    network.run_until(10_000, |network| {
        assert!(!network.is_primary(0) || network.machines[0].offset == offset, "it has taken a write");
        !network.is_primary(0)
    });
    network.converge();
}

#[test]
fn a_replica_that_is_out_of_date_or_told_not_to_stays_one() {
    let mut network = Network::formed(3, 3, 6, TIMEOUT);
    network.machines[3].settings.cluster_replica_no_failover = true;
    network.crash(6);
    network.crash(0);
    network.start(6);
    network.run(30_000);
    assert!(all_down(&network));
    network.act(6, |cluster, env| cluster.begin_failover(env, FailoverMode::Force).unwrap());
    network.converge();
    assert!(network.is_primary(6));
}

#[test]
fn an_orderly_failover_loses_no_write_and_is_given_up_if_it_would() {
    let mut network = Network::formed(4, 3, 3, TIMEOUT);
    network.machines[3].is_stuck = true;
    network.run(500);
    network.act(3, |cluster, env| cluster.begin_failover(env, FailoverMode::Orderly).unwrap());
    network.run(1000);
    assert!(network.cluster(0).holds_writes());
    network.run(10_000);
    assert!(!network.cluster(0).holds_writes() && network.is_primary(0) && !network.is_primary(3));

    network.machines[3].is_stuck = false;
    network.act(3, |cluster, env| cluster.begin_failover(env, FailoverMode::Orderly).unwrap());
    while !network.is_primary(3) {
        network.run(1);
        assert!(network.running().all(Cluster::is_up));
    }
    assert!(network.machines[3].offset >= network.machines[0].offset);
    network.converge();
    assert!(!network.is_primary(0));
}

#[test]
fn a_replica_that_was_asked_to_take_over_stands_as_soon_as_its_primary_has_failed() {
    let mut network = Network::formed(11, 3, 3, TIMEOUT);
    network.machines[0].frozen_until = network.now + 10_000;
    network.act(3, |cluster, env| cluster.begin_failover(env, FailoverMode::Orderly).unwrap());
    network.run_until(4000, |network| network.cluster(3).node(network.id(0)).unwrap().is(NodeFlags::FAIL));
    network.run(10);
    assert!(network.is_primary(3));
}

#[test]
fn takeovers_need_no_majority_and_their_equal_epochs_are_told_apart() {
    let mut network = Network::formed(5, 3, 3, TIMEOUT);
    network.crash(0);
    network.crash(1);
    network.run_until(10_000, all_down);
    for index in [3, 4] {
        network.act(index, |cluster, env| cluster.begin_failover(env, FailoverMode::Takeover).unwrap());
    }
    let epochs = |network: &Network| [3, 4].map(|index| network.cluster(index).myself().config_epoch);
    assert_eq!(epochs(&network), [7, 7]);
    network.start(0);
    network.start(1);
    network.converge();
    assert_eq!(epochs(&network).iter().sum::<u64>(), 15);
    assert!(!network.is_primary(0) && !network.is_primary(1));
}

#[test]
fn one_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut network = Network::formed(6, 3, 5, TIMEOUT);
    network.crash(5);
    network.run(30_000);
    let primaries = [3, 4, 6, 7].map(|index| network.cluster(index).myself().primary);
    assert_eq!(primaries.iter().filter(|&&primary| primary == Some(network.id(2))).count(), 1);
}

#[test]
fn a_moved_slot_stays_moved_when_its_old_owner_takes_a_higher_epoch() {
    let mut network = Network::formed(7, 3, 0, TIMEOUT);
    let [source, target] = [0, 1].map(|index| network.id(index));
    network.machines[2].side = 1;
    for (index, change) in [
        (1, SlotChange::ImportFrom(source.as_bytes())),
        (0, SlotChange::MigrateTo(target.as_bytes())),
        (1, SlotChange::Assign(target.as_bytes())),
    ] {
        network.act(index, |cluster, env| cluster.set_slot(env, 5, change, false).unwrap());
    }
    network.run(100);
    assert!(network.cluster(0).lost.contains(5));
    network.act(0, |cluster, _| assert!(cluster.bump_epoch()));
    // The third node hears of the higher epoch first.
    network.machines[0].side = 1;
    network.run(1500);
    assert_eq!(network.cluster(2).owner(5).unwrap().config_epoch, 5);
    network.machines.iter_mut().for_each(|machine| machine.side = 0);
    network.converge();
    assert_eq!(network.cluster(2).owner(5).unwrap().id, target);
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all() {
    let mut network = Network::formed(8, 3, 1, TIMEOUT);
    let id = network.id(3);
    network.crash(3);
    network.act(1, |cluster, env| cluster.forget(env, id.as_bytes()).unwrap());
    network.run(70_000);
    assert!(network.running().all(|cluster| cluster.node(id).is_none()));
}

#[test]
fn a_node_that_is_reset_loses_its_address_in_the_others_eyes() {
    let mut network = Network::formed(9, 3, 1, TIMEOUT);
    let id = network.id(3);
    network.act(3, |cluster, _| cluster.reset(true));
    network.run(10_000);
    assert!(network.cluster(0).node(id).unwrap().flags.contains(NodeFlags::NO_ADDRESS | NodeFlags::FAIL));
    assert_eq!(network.cluster(3).nodes().count(), 1);
}

#[test]
fn a_message_reaches_all_nodes_and_a_sharded_one_only_its_shard() {
    let mut network = Network::formed(10, 2, 4, TIMEOUT);
    for (is_sharded, expected) in [(false, &[0, 1, 3, 4, 5][..]), (true, &[0, 4])] {
        let message = Message { is_sharded, channel: Bytes::from("news"), payload: Bytes::from("hello") };
        network.act(2, |cluster, env| cluster.publish(env, message));
        network.run(10);
        network.delivered.sort();
        let expected: Vec<_> = expected.iter().map(|&index| (index, Bytes::from("hello"))).collect();
        assert_eq!(std::mem::take(&mut network.delivered), expected);
    }
}
