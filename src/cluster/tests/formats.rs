//! The bus's packets and `nodes.conf`.

use bytes::Bytes;

use super::network::Network;
use crate::cluster::packet::{
    BadPacket, Beat, Body, BusAddress, Claim, Gossip, Heartbeat, Message, Packet, packet_len,
};
use crate::cluster::{Cluster, DataState, Env, NodeAddress, NodeFlags, NodeId, SlotSet};
use crate::config::Settings;

fn id(letter: u8) -> NodeId {
    NodeId::parse(&[letter; 40]).unwrap()
}

fn packet(body: Body) -> Packet {
    Network::formed(1, 1, 0, 1000).act(0, |cluster, env| cluster.packet(env, body)).unwrap()
}

fn heartbeat() -> Body {
    let address = BusAddress { ip: "::1".into(), port: 1, other_port: 2, bus_port: 3 };
    let gossip = Gossip { id: id(b'a'), flags: NodeFlags::PFAIL, address, ping_sent: 4, pong_received: 5 };
    let heartbeat = Heartbeat {
        gossip: vec![gossip; 2],
        hostname: "eight.io".into(),
        label: "first".into(),
        shard: Some(id(b'b')),
        forgotten: vec![(id(b'c'), 59)],
    };
    Body::Heartbeat(Beat::Meet, heartbeat)
}

fn decode(bytes: &[u8]) -> Result<Packet, BadPacket> {
    packet_len(bytes.first_chunk().ok_or(BadPacket::Length)?, 100)?;
    Packet::decode(&Bytes::copy_from_slice(bytes))
}

#[test]
fn each_packet_has_the_length_that_redis_expects_and_reads_back() {
    let message = Message { is_sharded: true, channel: "news".into(), payload: Bytes::new() };
    for (body, len) in [
        (heartbeat(), 2256 + 2 * 104 + 24 + 16 + 56 + 48),
        (Body::Fail(id(b'a')), 2296),
        (Body::Publish(message), 2268),
        (Body::VoteRequest, 2256),
        (Body::Vote, 2256),
        (Body::Update(Claim { owner: id(b'a'), config_epoch: 7, slots: SlotSet::from_iter([1]) }), 4352),
        (Body::PauseRequest, 2256),
        (Body::Other(77), 2256),
    ] {
        let packet = packet(body);
        assert_eq!(packet.encode().len(), len);
        assert_eq!(decode(&packet.encode()), Ok(packet));
    }
}

#[test]
fn a_damaged_packet_is_refused() {
    let good = packet(heartbeat()).encode();
    let changed = |at: usize, bytes: &[u8]| {
        let mut packet = good.to_vec();
        packet[at..at + bytes.len()].copy_from_slice(bytes);
        decode(&packet)
    };
    assert_eq!(changed(0, b"*1\r\n"), Err(BadPacket::Signature));
    assert_eq!(changed(4, &[255; 4]), Err(BadPacket::TooLong(u32::MAX as usize)));
    assert_eq!(changed(4, &[0, 0, 0, 16]), Err(BadPacket::Length));
    assert_eq!(changed(8, &[0, 2]), Err(BadPacket::Version(2)));
    assert_eq!(changed(14, &[0, 9]), Err(BadPacket::Id));
    assert_eq!(changed(40, b" "), Err(BadPacket::Id));
    assert_eq!(changed(2214, &[0, 5]), Err(BadPacket::Length));
    assert_eq!(changed(2464, &[0; 4]), Err(BadPacket::Length));
    for len in 0..good.len() {
        assert!(decode(&good[..len]).is_err());
    }
    // An unknown extension is skipped, and so is a name that could break a line of nodes.conf.
    for (at, bytes) in [(2468, &[0, 99]), (2472, b"\na")] {
        let Body::Heartbeat(_, heartbeat) = changed(at, bytes).unwrap().body else {
            panic!("not a heartbeat")
        };
        assert_eq!([heartbeat.hostname, heartbeat.label], ["", "first"]);
    }
}

/// In the file, each of `A` to `D` stands for an id. Gives the cluster, and its file in the same form.
fn load(file: &str) -> Result<(Cluster, String), String> {
    let ids = ["A", "B", "C", "D"].map(|letter| (letter, letter.to_lowercase().repeat(40)));
    let file = ids.iter().fold(file.to_owned(), |file, (letter, id)| file.replace(letter, id));
    let settings = Settings { port: 7000, ..Settings::default() };
    let env =
        Env { settings: &settings, now: 0, unix_millis: 0, replication_offset: 0, data: DataState::Detached };
    let cluster = Cluster::from_nodes_file(&env, 1, file.as_bytes())?;
    let saved = ids.iter().fold(cluster.nodes_file(&env), |file, (letter, id)| file.replace(id, letter));
    Ok((cluster, saved))
}

#[test]
fn a_nodes_file_is_written_as_it_was_read() {
    let file = "A 10.0.0.1:7000@17000,,tls-port=0,shard-id=D myself,master - 0 0 3 connected 0-5 7 [7->-B] [8-<-B]\n\
        B ::1:7001@17001,b.example,nodename=two,tls-port=8001,shard-id=C master,fail - 0 0 2 disconnected 8-16383\n\
        C :0@0,,tls-port=0,shard-id=D slave,noaddr,nofailover A 0 0 3 disconnected\n\
        vars currentEpoch 9 lastVoteEpoch 8\n";
    assert_eq!(load(file).unwrap().1, file);
}

#[test]
fn older_and_newer_servers_files_are_read() {
    for (address, port, tls_port, bus_port) in [
        ("10.0.0.2:7001", 7001, 0, 17_001),
        ("10.0.0.2:7001@5", 7001, 0, 5),
        ("10.0.0.2:7001@5,,tcp-port=6,availability-zone=a", 6, 7001, 5),
    ] {
        let file =
            format!("A :0@0 myself,master - 0 0 0 connected\r\n\nB {address} master - 0 0 4 connected 1");
        let (cluster, _) = load(&file).unwrap();
        let expected = NodeAddress { ip: "10.0.0.2".into(), port, tls_port, bus_port };
        assert_eq!(cluster.owner(1).unwrap().address, expected);
        assert_eq!(cluster.current_epoch(), 4);
    }
}

#[test]
fn a_damaged_nodes_file_is_refused_with_its_line() {
    for (line, problem) in [
        ("B :1@2 master - 0 0", "line 2: it has too few fields"),
        ("B :1@2 master - 0 0 1 connected 16384", "line 2: a slot is not valid"),
        ("B :1@2 master - 0 0 1 connected 0-3", "line 2: a slot has two owners"),
        ("B :1@2 chief - 0 0 1 connected", "line 2: a flag is unknown"),
        ("A :1@2 master - 0 0 1 connected", "line 2: a node is named twice"),
        ("vars currentEpoch -1", "line 2: a number is not valid"),
        ("B :1@2 myself,master - 0 0 1 connected", "it must have one node with the flag myself"),
    ] {
        let file = format!("A :1@2 myself,master - 0 0 0 connected 3\n{line}\n");
        assert_eq!(load(&file).err().as_deref(), Some(problem));
    }
}
