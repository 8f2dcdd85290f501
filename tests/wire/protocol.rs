//! Framing: what the server makes of the bytes it is sent.

use crate::support::{Server, Value, encode, wait_until};

#[test]
fn a_pipeline_may_be_split_at_any_byte() {
    let server = Server::mayfly(&[]);
    let (mut client, mut other) = (server.client(), server.client());
    let request =
        [&encode(&["SET", "k", "a\r\nb"])[..], b"ECHO \"x y\"\r\n", &encode(&["GET", "k"])].concat();
    for cut in 1..request.len() {
        client.write(&request[..cut]);
        // A round trip on another connection lets the server read the first part alone.
        other.run("PING");
        client.write(&request[cut..]);
        let replies = [client.read(), client.read(), client.read()];
        assert_eq!(replies, ["+OK\r\n", "$3\r\nx y\r\n", "$4\r\na\r\nb\r\n"], "cut at {cut}");
    }
}

#[test]
fn a_request_may_come_a_byte_at_a_time() {
    let server = Server::mayfly(&[]);
    let (mut client, mut other) = (server.client(), server.client());
    for byte in encode(&["ECHO", "one byte at a time"]) {
        other.run("PING");
        client.write([byte]);
    }
    assert_eq!(client.read(), Value::bulk("one byte at a time"));
}

#[test]
fn inline_commands_take_quotes_and_empty_requests_are_skipped() {
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    client.write("\r\n\n*0\r\n*-1\r\n  set \t'a b'  \"\\x41\\n\"\nGET \"a b\"\r\n");
    assert_eq!([client.read(), client.read()], ["+OK\r\n", "$2\r\nA\n\r\n"]);
}

#[test]
fn keys_and_values_hold_any_bytes() {
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    let every_byte: Vec<u8> = (0..=255).collect();
    for bytes in [&every_byte[..], b"", b"\r\n", b"\0"] {
        assert_eq!(client.call(&[b"SET".as_slice(), bytes, bytes]), "+OK\r\n");
        assert_eq!(client.call(&[b"GET".as_slice(), bytes]), Value::bulk(bytes));
    }
    assert_eq!(client.run("DBSIZE").integer(), 4);
}

#[test]
fn big_values_keep_their_place_among_small_replies() {
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    for size in [4095, 16 << 10, (64 << 10) + 1, 1 << 20, 20 << 20] {
        let value: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(size / 251 + 1)[..size].to_vec();
        client.write([&encode(&[&b"SET"[..], b"k", &value])[..], b"GET k\nPING\nGET k\nSET k x\n"].concat());
        assert_eq!(client.read(), "+OK\r\n");
        assert_eq!(client.read(), Value::bulk(&value));
        assert_eq!(client.read(), "+PONG\r\n");
        assert_eq!(client.read(), Value::bulk(&value));
        assert_eq!(client.read(), "+OK\r\n");
    }
}

#[test]
fn hello_switches_protocol_in_the_middle_of_a_pipeline() {
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    client.write("GET k\nHELLO 3\nGET k\nRESET\nGET k\n");
    assert_eq!(client.read(), "$-1\r\n");
    let hello = client.read();
    assert!(hello.raw().starts_with(b"%"), "{hello:?}");
    assert_eq!(hello.items()[..4], ["server", "redis", "version", "8.8.0"].map(Value::bulk));
    assert_eq!([client.read(), client.read(), client.read()], ["_\r\n", "+RESET\r\n", "$-1\r\n"]);
}

#[test]
fn a_malformed_frame_closes_only_its_connection() {
    let server = Server::mayfly(&[]);
    let mut bystander = server.client();
    let endless = "1".repeat((64 << 10) + 1);
    for (request, complaint) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n$99999999999999999999\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("ECHO \"open\r\n", "unbalanced quotes in request"),
        (&endless, "too big inline request"),
        (&format!("*{}", &endless[1..]), "too big mbulk count string"),
        (&format!("*1\r\n${}", &endless[1..]), "too big bulk count string"),
    ] {
        let mut client = server.client();
        client.write(format!("PING\r\n{request}"));
        let replies = String::from_utf8(client.read_until_closed()).unwrap();
        assert_eq!(replies, format!("+PONG\r\n-ERR Protocol error: {complaint}\r\n"));
        assert_eq!(bystander.run("PING"), "+PONG\r\n");
    }
}

#[test]
fn commands_behind_a_malformed_frame_or_quit_do_not_run() {
    let server = Server::mayfly(&[]);
    for stop in ["*x\r\n", "QUIT\r\n", "POST / HTTP/1.1\r\n", "Host: localhost\r\n"] {
        let mut client = server.client();
        client.write(format!("{stop}SET k v\r\n"));
        client.read_until_closed();
        assert_eq!(server.client().run("EXISTS k").integer(), 0, "{stop}");
    }
}

#[test]
fn announced_sizes_allocate_nothing() {
    let server = Server::mayfly(&[]);
    let mut observer = server.client();
    let memory = ["used_memory", "used_memory_rss"];
    let before = memory.map(|field| observer.info_number(field));
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    for client in &mut clients {
        client.write("PING\r\n*2000000000\r\n$500000000\r\nsome");
        assert_eq!(client.read(), "+PONG\r\n");
        client.write("more");
    }
    wait_until("all are counted", || observer.info_number("connected_clients") == 21);
    for (field, before) in memory.into_iter().zip(before) {
        let after = observer.info_number(field);
        assert!(after < before + (16 << 20), "{field} went from {before} to {after}");
    }
}

#[test]
fn a_half_closed_connection_gets_all_its_replies() {
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    let value = vec![b'v'; 100_000];
    client.call(&[&b"SET"[..], b"k", &value]);
    client.write("GET k\r\n".repeat(200) + "*2\r\n$3\r\nDEL\r\n$1\r\n");
    client.finish_writing();
    assert!(client.read_until_closed() == Value::bulk(&value).raw().repeat(200));
    assert_eq!(server.client().run("EXISTS k").integer(), 1);
}
