//! Who may connect, where, and for how long.

use std::net::{Ipv6Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;

use crate::support::{Client, Server, Value, encode, wait_until};

#[test]
fn a_unix_socket_serves_the_same_data_and_is_removed_at_exit() {
    let mut server = Server::mayfly(&["--unixsocket", "m.sock", "--unixsocketperm", "640"]);
    let path = server.folder().join("m.sock");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    Client::connect_unix(&path).unwrap().ok("SET k v");
    assert_eq!(server.client().run("GET k"), Value::bulk("v"));
    server.signal("TERM");
    server.wait_for_exit();
    assert!(!path.exists());
}

#[test]
fn a_unix_socket_is_given_to_its_group() {
    use std::os::unix::fs::MetadataExt;

    use nix::unistd::{Gid, Group, Uid};

    // Only root may choose a group that it is not in.
    let id = if Uid::effective().is_root() { Gid::from_raw(1) } else { Gid::effective() };
    if let Some(group) = Group::from_gid(id).unwrap() {
        let server = Server::mayfly(&["--unixsocket", "m.sock", "--unixsocketgroup", &group.name]);
        assert_eq!(server.folder().join("m.sock").metadata().unwrap().gid(), id.as_raw());
    }
    let flags = ["--unixsocket", "m.sock", "--unixsocketgroup", "no such group"];
    let log = crate::support::Program::Mayfly.launch().flags(&flags).try_start().err().unwrap();
    assert!(log.contains("is not a group"), "{log}");
}

#[test]
fn a_unix_socket_left_by_a_crash_is_replaced() {
    let server = Server::mayfly(&["--unixsocket", "m.sock"]).restart();
    assert_eq!(Client::connect_unix(&server.folder().join("m.sock")).unwrap().run("PING"), "+PONG\r\n");
}

#[test]
fn ipv6_loopback_is_served_where_the_machine_has_it() {
    let server = Server::mayfly(&[]);
    server.client().ok("SET k v");
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        let mut client = Client::connect((Ipv6Addr::LOCALHOST, server.port()).into()).unwrap();
        assert_eq!(client.run("GET k"), Value::bulk("v"));
    }
}

#[test]
fn requirepass_guards_commands_until_auth_or_hello() {
    const NOAUTH: &str = "-NOAUTH Authentication required.\r\n";
    let server = Server::mayfly(&["--requirepass", "s3cret"]);
    let mut client = server.client();
    assert_eq!(client.run("SET k v"), NOAUTH);
    assert_eq!(
        client.run("AUTH wrong"),
        "-WRONGPASS invalid username-password pair or user is disabled.\r\n"
    );
    client.ok("AUTH s3cret");
    assert_eq!(client.run("GET k"), "$-1\r\n");
    client.run("RESET");
    assert_eq!(client.run("GET k"), NOAUTH);
    assert!(!client.run("HELLO 3 AUTH default s3cret").is_error());
    assert_eq!(client.run("GET k"), "_\r\n");
    assert!(!server.log().contains("s3cret"));
}

#[test]
fn big_requests_need_the_password_first() {
    let server = Server::mayfly(&["--requirepass", "s3cret"]);
    for (request, what) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.write(request);
        let complaint = format!("-ERR Protocol error: unauthenticated {what} length\r\n");
        assert_eq!(String::from_utf8(client.read_until_closed()).unwrap(), complaint);
    }
    let mut client = server.client();
    let big = encode(&["SET", "k", &"v".repeat(2 << 20)]);
    client.write([b"AUTH s3cret\r\n", &big[..]].concat());
    assert_eq!([client.read(), client.read()], ["+OK\r\n"; 2]);
}

#[test]
fn maxclients_refuses_the_extra_client_until_one_leaves() {
    let server = Server::mayfly(&["--maxclients", "2"]);
    let [mut first, mut second] = [server.client(), server.client()];
    assert_eq!([first.run("PING"), second.run("PING")], ["+PONG\r\n"; 2]);
    assert_eq!(server.client().read_until_closed(), b"-ERR max number of clients reached\r\n");
    assert_eq!(first.info_number("rejected_connections"), 1);
    drop(second);
    wait_until("the client has left", || first.info_number("connected_clients") == 1);
    assert_eq!(server.client().run("PING"), "+PONG\r\n");
}

#[test]
fn timeout_closes_idle_clients_but_not_subscribers() {
    let server = Server::mayfly(&[]);
    let [mut subscriber, mut idle] = [server.client(), server.client()];
    subscriber.run("SUBSCRIBE news");
    idle.ok("CONFIG SET timeout 1");
    assert_eq!(idle.read_until_closed(), b"");
    assert_eq!(server.client().run("PUBLISH news hello").integer(), 1);
    assert_eq!(subscriber.read().items()[2], Value::bulk("hello"));
}

#[test]
fn clients_that_vanish_leave_nothing_behind() {
    let server = Server::mayfly(&[]);
    let mut observer = server.client();
    let unfinished =
        ["SUBSCRIBE news\r\n", "WATCH k\r\nMULTI\r\nSET k v\r\n", "*3\r\n$3\r\nSET\r\n$1\r\nk", ""];
    for request in unfinished.repeat(25) {
        server.client().write(request);
    }
    wait_until("all have come", || observer.info_number("total_connections_received") == 101);
    wait_until("all have left", || observer.info_number("connected_clients") == 1);
    assert_eq!([observer.run("PUBLISH news hello"), observer.run("DBSIZE")], [":0\r\n"; 2]);
}

#[test]
fn concurrent_clients_lose_no_write() {
    let server = Server::mayfly(&[]);
    std::thread::scope(|scope| {
        for mut client in (0..16).map(|_| server.client()) {
            scope.spawn(move || {
                client.write("INCR n\r\n".repeat(1000));
                assert!((0..1000).map(|_| client.read().integer()).collect::<Vec<_>>().is_sorted());
            });
        }
    });
    assert_eq!(server.client().run("GET n"), Value::bulk("16000"));
}

#[test]
fn an_idle_server_announces_expiry() {
    let server = Server::mayfly(&["--notify-keyspace-events", "Ex"]);
    let mut subscriber = server.client();
    subscriber.run("SUBSCRIBE __keyevent@0__:expired");
    server.client().ok("SET brief v PX 20");
    assert_eq!(subscriber.read().items()[2], Value::bulk("brief"));
}
