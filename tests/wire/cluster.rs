//! Cluster mode over real sockets. `tests/interop` has whole clusters, with peers and clients.

use std::net::{Ipv4Addr, SocketAddr};

use crate::support::{Client, Program, Server, free_port, wait_until};

fn node() -> (Server, u16) {
    let bus_port = free_port();
    (Server::mayfly(&["--cluster-enabled", "yes", "--cluster-port", &bus_port.to_string()]), bus_port)
}

fn text(client: &mut Client, line: &str) -> String {
    client.run(line).text()
}

#[test]
fn a_bad_packet_closes_its_own_link_and_no_other() {
    let (first, bus_port) = node();
    let (second, _) = node();
    let mut publisher = second.client();
    publisher.ok(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", first.port()));
    let mut subscriber = first.client();
    for client in [&mut publisher, &mut subscriber] {
        wait_until("the nodes have met", || text(client, "CLUSTER NODES").matches("master - ").count() == 2);
    }

    let header =
        |len: u32, kind: u8| [&b"RCmb"[..], &len.to_be_bytes(), &[0, 1, 0, 0, 0, kind, 0, 0]].concat();
    let without_sender = [header(2256, 6), vec![0; 2240]].concat();
    for bytes in [
        b"GET / HTTP/1.1\r\n\r\n".into(),
        header(8, 0),
        header(1 << 24, 0),
        header(u32::MAX, 4),
        without_sender,
    ] {
        let mut stranger = Client::connect(SocketAddr::from((Ipv4Addr::LOCALHOST, bus_port))).unwrap();
        stranger.write(bytes);
        assert_eq!(stranger.read_until_closed(), b"");
    }

    subscriber.run("SUBSCRIBE news");
    let message = "m".repeat(3 << 20);
    publisher.call(&["PUBLISH", "news", &message]);
    assert!(subscriber.read().items()[2].text() == message);
}

#[test]
fn a_node_keeps_its_id_and_slots_and_lets_no_other_use_its_file() {
    let (server, _) = node();
    server.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    let before = text(&mut server.client(), "CLUSTER MYID");
    let file = server.folder().join("nodes.conf");
    let flags =
        ["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string(), "--cluster-config-file"];
    let rival = Program::Mayfly.launch().flags(&flags).flags(&[file.to_str().unwrap()]).try_start();
    assert!(rival.err().unwrap().contains("another node is using it"));

    let server = server.restart();
    assert_eq!(text(&mut server.client(), "CLUSTER MYID"), before);
    server.client().ok("SET a 1");
}

#[test]
fn a_single_node_serves_at_once_and_names_the_address_that_it_was_reached_at() {
    let server = Server::mayfly(&["--cluster-single-node", "yes"]);
    let mut client = server.client();
    client.ok("SET a 1");
    assert_eq!(client.info("redis_mode"), "cluster");
    let nodes = text(&mut client, "CLUSTER NODES");
    assert!(
        nodes.contains(&format!(" {}@", server.address())) && nodes.ends_with("connected 0-16383\n"),
        "{nodes}"
    );
    assert!(!server.folder().join("nodes.conf").exists());
}
