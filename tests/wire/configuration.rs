//! Files, flags and CONFIG, as a running server obeys them.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};

use crate::support::{Client, Program, Server, Value, free_port, wait_until};

fn setting(server: &Server, name: &str) -> String {
    server.client().call(&["CONFIG", "GET", name]).items()[1].text()
}

#[test]
fn flags_win_over_the_file_and_its_includes() {
    let server = Program::Mayfly
        .launch()
        .file("redis.conf", "\u{feff}HZ 20\r\nmaxmemory\t\"1mb\"\r\ninclude more.conf\r\n")
        .file("more.conf", "maxmemory-policy allkeys-lfu\n")
        .flags(&["--save", "", "--maxmemory", "64mb"])
        .start();
    let values = ["hz", "maxmemory", "maxmemory-policy"].map(|name| setting(&server, name));
    assert_eq!(values, ["20", "67108864", "allkeys-lfu"]);
}

#[test]
fn the_example_file_starts_a_server() {
    let server =
        Program::Mayfly.launch().file("redis.conf", include_str!("../../redis.conf.example")).start();
    server.client().ok("SET k v");
}

#[test]
fn the_logfile_takes_the_log_follows_loglevel_and_can_be_rotated() {
    let server = Server::mayfly(&["--logfile", "server.log"]);
    let read = |name: &str| fs::read_to_string(server.folder().join(name)).unwrap_or_default();
    server.client().ok("CONFIG SET loglevel verbose");
    assert_eq!(read("output.log"), "");
    assert!(read("server.log").contains("Ready") && !read("server.log").contains("Accepted"));
    fs::rename(server.folder().join("server.log"), server.folder().join("rotated")).unwrap();
    server.client().run("PING");
    wait_until("the connection is logged", || read("server.log").contains("Accepted"));
}

#[test]
fn config_set_port_moves_the_listener_and_keeps_clients() {
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    client.ok("SET k v");
    let mut ports = std::iter::repeat_with(free_port).take(5);
    let port = ports.find(|port| !client.run(&format!("CONFIG SET port {port}")).is_error()).unwrap();
    let mut moved = Client::connect((Ipv4Addr::LOCALHOST, port).into()).unwrap();
    assert_eq!([moved.run("GET k"), client.run("GET k")], ["v", "v"].map(Value::bulk));
    wait_until("the old port is free", || TcpListener::bind(server.address()).is_ok());
}

#[test]
fn config_set_to_a_taken_port_changes_nothing() {
    let server = Server::mayfly(&[]);
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let reply = server.client().run(&format!("CONFIG SET hz 77 port {}", taken.local_addr().unwrap().port()));
    assert!(reply.text().contains("Unable to listen on this port"), "{reply:?}");
    assert_eq!([setting(&server, "port"), setting(&server, "hz")], [server.port().to_string(), "10".into()]);
}

#[test]
fn config_rewrite_keeps_comments_and_survives_a_restart() {
    let server = Program::Mayfly.launch().file("redis.conf", "# Tuned for the shop\nhz 20\n").start();
    let mut client = server.client();
    client.ok("CONFIG SET hz 30 maxmemory-policy volatile-ttl");
    let password = "two words\n\"quoted\"";
    assert_eq!(client.call(&["CONFIG", "SET", "requirepass", password]), "+OK\r\n");
    client.ok("CONFIG REWRITE");
    let file = fs::read_to_string(server.folder().join("redis.conf")).unwrap();
    assert!(file.starts_with("# Tuned for the shop\nhz 30\n"), "{file}");

    let server = server.restart();
    let mut client = server.client();
    assert_eq!(client.call(&["AUTH", password]), "+OK\r\n");
    assert_eq!(client.info("maxmemory_policy"), "volatile-ttl");
}

#[test]
fn config_rewrite_needs_a_file() {
    let reply = Server::mayfly(&[]).client().run("CONFIG REWRITE");
    assert_eq!(reply, "-ERR The server is running without a config file\r\n");
}
