//! The Rust API: a server inside another program.

use std::io;
use std::net::TcpListener;
use std::path::Path;

use mayfly::{Config, Server};

use crate::support::{Client, Value, wait_until};

/// A program may configure jemalloc itself. This would not link if the library did so too.
#[expect(unsafe_code, reason = "jemalloc looks for this symbol")]
#[unsafe(export_name = "_rjem_malloc_conf")]
static JEMALLOC_OPTIONS: &[u8; 10] = b"narenas:4\0";

fn start_on(port: u16, folder: &Path) -> io::Result<Server> {
    let config = Config::default().set("port", port.to_string()).unwrap();
    Server::start(config.set("dir", folder.to_str().unwrap()).unwrap())
}

fn start(folder: &Path) -> (Server, Client) {
    let config = Config::default().on_free_port().set("dir", folder.to_str().unwrap()).unwrap();
    let server = Server::start(config.set("io-threads", "2").unwrap()).unwrap();
    let client = Client::connect(server.addresses()[0]).unwrap();
    (server, client)
}

#[test]
fn servers_in_one_process_are_independent() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [(first, mut first_client), (_second, mut second_client)] =
        folders.each_ref().map(|folder| start(folder.path()));
    first_client.ok("SET k first");
    second_client.ok("SET k second NX");
    first.stop().unwrap();
    assert_eq!(first_client.read_until_closed(), b"");
    assert_eq!(second_client.run("GET k"), Value::bulk("second"));
}

#[test]
fn dropping_a_server_closes_its_clients_and_frees_its_port() {
    let folder = tempfile::tempdir().unwrap();
    let (server, mut client) = start(folder.path());
    let address = server.addresses()[0];
    client.ok("SET k v");
    drop(server);
    assert_eq!(client.read_until_closed(), b"");
    wait_until("the port is free", || TcpListener::bind(address).is_ok());
}

#[test]
fn shutdown_stops_the_server_but_not_the_program() {
    let folder = tempfile::tempdir().unwrap();
    let (server, mut client) = start(folder.path());
    client.write("SHUTDOWN NOSAVE\r\n");
    assert_eq!(client.read_until_closed(), b"");
    server.stop().unwrap();
}

#[test]
fn failures_come_back_as_errors() {
    let folder = tempfile::tempdir().unwrap();
    let (server, _) = start(folder.path());
    let error = start_on(server.addresses()[0].port(), folder.path()).err().unwrap();
    assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
    assert!(Config::default().set("hz", "often").unwrap_err().to_string().contains("hz"));
}
