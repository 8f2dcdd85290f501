//! The fuzz target for what a node takes from outside: the bus's bytes, and `nodes.conf`.

use std::net::Ipv4Addr;

use bytes::Bytes;

use super::packet::{Beat, Body, Claim, Message, Packet, packet_len};
use super::{Action, Cluster, DataState, Env, LinkId, NodeId, SlotSet};
use crate::config::Settings;

/// Two primaries with a replica each.
fn nodes_file(myself: usize) -> String {
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|letter| letter.repeat(NodeId::LEN));
    let mark = |index| if index == myself { "myself," } else { "" };
    format!(
        "{a} 10.0.0.1:1@11,a.example,nodename=a,tls-port=0,shard-id={c} {}master - 0 0 1 connected 0-8191\n\
         {b} 10.0.0.2:2@12 {}master - 0 0 2 connected 8192-16383\n\
         {c} 10.0.0.3:3@13 {}slave {a} 0 0 1 connected\n\
         {d} 10.0.0.4:4@14 {}slave {b} 0 0 2 connected\n\
         vars currentEpoch 2 lastVoteEpoch 0\n",
        mark(0),
        mark(1),
        mark(2),
        mark(3),
    )
}

fn env(settings: &Settings, now: i64) -> Env<'_> {
    Env {
        settings,
        now,
        unix_millis: 1_700_000_000_000 + now,
        replication_offset: 1,
        data: DataState::Following(now),
    }
}

/// The input is packets if it starts like one, and otherwise a nodes file. Whatever a node accepts, it can go on,
/// all that it sends is valid, and it can start again from the file that it writes.
pub fn bus(input: &[u8]) {
    let settings = Settings { cluster_node_timeout: 1000, ..Settings::default() };
    if !input.starts_with(b"R") {
        if let Ok(cluster) = Cluster::from_nodes_file(&env(&settings, 0), 1, input) {
            exercise(cluster, &settings, &[]);
        }
        return;
    }
    let mut rest = Bytes::copy_from_slice(input);
    let mut packets = Vec::new();
    while let Some(Ok(len)) = rest.first_chunk().map(|prefix| packet_len(prefix, 1 << 20))
        && len <= rest.len()
        && let Ok(packet) = Packet::decode(&rest.split_to(len))
    {
        assert_eq!(Packet::decode(&packet.encode()).as_ref(), Ok(&packet));
        packets.push(packet);
    }
    // As a primary, and as a replica.
    for myself in [0, 2].into_iter().filter(|_| !packets.is_empty()) {
        let cluster = Cluster::from_nodes_file(&env(&settings, 0), 1, nodes_file(myself).as_bytes());
        exercise(cluster.unwrap(), &settings, &packets);
    }
}

fn exercise(mut cluster: Cluster, settings: &Settings, packets: &[Packet]) {
    let ip = Ipv4Addr::LOCALHOST.into();
    for step in 0..packets.len() + 4 {
        let env = env(settings, step as i64 * 400);
        cluster.tick(&env);
        if let Some(packet) = packets.get(step) {
            let inbound = LinkId::Inbound(step as u64);
            cluster.link_accepted(&env, inbound, ip, ip);
            let outbound = cluster.node(packet.header.sender).and_then(|node| node.outbound);
            let is_answer = matches!(packet.body, Body::Heartbeat(Beat::Pong, _));
            cluster.receive(&env, outbound.filter(|_| is_answer).unwrap_or(inbound), packet.clone());
        }
        for action in cluster.take_actions(&env) {
            match action {
                Action::Connect(link, _) => cluster.link_opened(&env, link),
                Action::Send(_, bytes) => drop(Packet::decode(&bytes).unwrap()),
                _ => {}
            }
        }
    }
    let file = cluster.nodes_file(&env(settings, 0));
    if let Err(error) = Cluster::from_nodes_file(&env(settings, 0), 1, file.as_bytes()) {
        panic!("{error}:\n{file}");
    }
}

/// Nodes files, and pairs of packets from each node.
pub fn seeds() -> Vec<Vec<u8>> {
    let settings = Settings::default();
    let env = env(&settings, 0);
    let mut seeds = Vec::new();
    for myself in 0..4 {
        let mut cluster = Cluster::from_nodes_file(&env, 1, nodes_file(myself).as_bytes()).unwrap();
        cluster.send_heartbeat(&env, LinkId::Inbound(0), None, Beat::Pong);
        let Some(Action::Send(_, pong)) = cluster.actions.pop() else { unreachable!("it has sent a pong") };
        let Body::Heartbeat(_, mut heartbeat) = Packet::decode(&pong).unwrap().body else {
            unreachable!("it is one")
        };
        let subject = heartbeat.gossip[0].id;
        let ping = Body::Heartbeat(Beat::Ping, heartbeat.clone());
        heartbeat.forgotten.push((subject, 60));
        for body in [
            ping,
            Body::Heartbeat(Beat::Meet, heartbeat),
            Body::Fail(subject),
            Body::Publish(Message { is_sharded: false, channel: "news".into(), payload: "hello".into() }),
            Body::VoteRequest,
            Body::Vote,
            Body::Update(Claim { owner: subject, config_epoch: 9, slots: SlotSet::all() }),
            Body::PauseRequest,
        ] {
            seeds.push([cluster.packet(&env, body).encode(), pong.clone()].concat());
        }
        seeds.push(nodes_file(myself).into());
    }
    seeds
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn damaged_seeds_do_no_harm() {
        let seeds = seeds();
        let mut rng = SmallRng::seed_from_u64(1);
        let rounds = std::env::var("CLUSTER_MUTATIONS").map_or(150, |count| count.parse().unwrap());
        for _ in 0..rounds {
            let mut input: Vec<u8> =
                (0..rng.random_range(1..4)).flat_map(|_| seeds.choose(&mut rng).unwrap().clone()).collect();
            for _ in 0..rng.random_range(1..6) {
                // Most of a packet is its slots, so other places are preferred.
                let place = *[0..80, 2128..2700, 0..input.len()]
                    .map(|range| rng.random_range(range))
                    .choose(&mut rng)
                    .unwrap();
                let place = place % input.len();
                input[place] = *[0, 1, 255, b'a', b'1', b' ', rng.random()].choose(&mut rng).unwrap();
            }
            bus(&input);
        }
    }
}
