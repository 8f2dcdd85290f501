//! The load generator. It knows the reply to each request, and checks every byte of it.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Client, PATIENCE, Server};

pub const KEY_SIZE: usize = 16;
pub const SMALL_VALUE: usize = 32;
/// A TTL that outlasts any scenario.
pub const LONG_TTL: &[&str] = &["EX", "3600"];
pub const NO_TTL: &[&str] = &[];

const BULK_CONNECTIONS: usize = 4;
const BULK_BATCH_BYTES: usize = 16 << 10;
static FILLER: [u8; 100_000] = [b'v'; 100_000];

pub fn key_name(key: u64) -> [u8; KEY_SIZE] {
    let mut name = *b"key:000000000000";
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(key).as_bytes();
    name[KEY_SIZE - digits.len()..].copy_from_slice(digits);
    name
}

/// RESP, written without allocating.
#[derive(Default)]
struct Frames(Vec<u8>);

impl Frames {
    fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn header(&mut self, kind: u8, length: usize) -> &mut Self {
        self.raw(&[kind]).raw(itoa::Buffer::new().format(length).as_bytes()).raw(b"\r\n")
    }

    fn bulk(&mut self, bytes: &[u8]) -> &mut Self {
        self.header(b'$', bytes.len()).raw(bytes).raw(b"\r\n")
    }

    fn command(&mut self, name: &str, arguments: usize) -> &mut Self {
        self.header(b'*', 1 + arguments).bulk(name.as_bytes())
    }

    fn key(&mut self, key: u64) -> &mut Self {
        self.bulk(&key_name(key))
    }

    /// A value starts with its key, so the value of another key does not pass for it.
    fn value(&mut self, key: u64, size: usize) -> &mut Self {
        self.header(b'$', size).raw(&key_name(key)).raw(&FILLER[KEY_SIZE..size]).raw(b"\r\n")
    }
}

/// Requests are queued by the methods named after commands, and leave with `send`.
pub struct Connection {
    stream: TcpStream,
    unsent: Frames,
    expected: Frames,
    /// How much of `expected` has arrived.
    matched: usize,
    scratch: Vec<u8>,
    /// Present if it sends only SETs, which may be refused: how many have been.
    refused: Option<u64>,
}

impl Connection {
    pub fn open(server: &Server) -> Self {
        let stream = server.client().socket().try_clone().expect("a spare descriptor").into();
        let (unsent, expected) = Default::default();
        Self { stream, unsent, expected, matched: 0, scratch: vec![0; 64 << 10], refused: None }
    }

    pub fn open_nonblocking(server: &Server) -> Self {
        let connection = Self::open(server);
        connection.stream.set_nonblocking(true).expect("the connection is open");
        connection
    }

    pub fn get(&mut self, key: u64, size: usize) {
        self.unsent.command("GET", 1).key(key);
        self.expected.value(key, size);
    }

    pub fn set(&mut self, key: u64, size: usize, options: &[&str]) {
        self.unsent.command("SET", 2 + options.len()).key(key).value(key, size);
        for option in options {
            self.unsent.bulk(option.as_bytes());
        }
        self.expected.raw(b"+OK\r\n");
    }

    pub fn mget(&mut self, keys: &[u64], size: usize) {
        self.unsent.command("MGET", keys.len());
        self.expected.header(b'*', keys.len());
        for &key in keys {
            self.unsent.key(key);
            self.expected.value(key, size);
        }
    }

    pub fn mset(&mut self, keys: &[u64], size: usize) {
        self.unsent.command("MSET", 2 * keys.len());
        for &key in keys {
            self.unsent.key(key).value(key, size);
        }
        self.expected.raw(b"+OK\r\n");
    }

    pub fn del(&mut self, key: u64) {
        self.unsent.command("DEL", 1).key(key);
        self.expected.raw(b":1\r\n");
    }

    pub fn send(&mut self) {
        self.stream.write_all(&self.unsent.0).expect("the server takes the requests");
        self.unsent.0.clear();
    }

    /// Bytes of replies that have yet to arrive.
    pub fn awaited(&self) -> usize {
        self.expected.0.len() - self.matched
    }

    /// Reads once, and checks what came.
    pub fn receive(&mut self) {
        let received = match self.stream.read(&mut self.scratch) {
            Ok(0) => panic!("the server closed the connection"),
            Ok(length) => &self.scratch[..length],
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => return,
            Err(error) => panic!("cannot read a reply: {error}"),
        };
        if let Some(refused) = &mut self.refused {
            // Each reply is one line, and only `-OOM` has a dash.
            let count = |wanted: u8| received.iter().filter(|&&byte| byte == wanted).count();
            *refused += count(b'-') as u64;
            self.matched += count(b'\n') * b"+OK\r\n".len();
        } else {
            let expected = &self.expected.0[self.matched..];
            assert!(expected.starts_with(received), "{}", mismatch(expected, received));
            self.matched += received.len();
        }
        if self.awaited() == 0 {
            self.expected.0.clear();
            self.matched = 0;
        }
    }

    fn receive_all(&mut self) {
        let started = Instant::now();
        while self.awaited() > 0 {
            assert!(started.elapsed() < PATIENCE, "the server does not reply");
            self.receive();
        }
    }
}

fn mismatch(expected: &[u8], received: &[u8]) -> String {
    let same = expected.iter().zip(received).take_while(|(a, b)| a == b).count();
    let excerpt = |bytes: &[u8]| bytes[same..bytes.len().min(same + 80)].escape_ascii().to_string();
    format!("wrong reply: expected \"{}\", got \"{}\"", excerpt(expected), excerpt(received))
}

/// Connections that each keep one batch of requests in flight.
pub struct Pool(Vec<Connection>);

impl Pool {
    pub fn open(server: &Server, connections: usize) -> Self {
        Self((0..connections).map(|_| Connection::open(server)).collect())
    }

    pub fn for_bulk(server: &Server) -> Self {
        Self::open(server, BULK_CONNECTIONS)
    }

    /// For SETs into a full server. Redis 8.8 refuses some of them, though it could evict.
    pub fn counting_refusals(mut self) -> Self {
        for connection in &mut self.0 {
            connection.refused = Some(0);
        }
        self
    }

    pub fn refused(&self) -> u64 {
        self.0.iter().filter_map(|connection| connection.refused).sum()
    }

    /// Has `queue_batch` refill each connection in turn, until it queues nothing.
    pub fn drive(&mut self, mut queue_batch: impl FnMut(&mut Connection)) {
        for turn in (0..self.0.len()).cycle() {
            let connection = &mut self.0[turn];
            connection.receive_all();
            queue_batch(connection);
            if connection.awaited() == 0 {
                break;
            }
            connection.send();
        }
        self.0.iter_mut().for_each(Connection::receive_all);
    }

    /// Pipelines a request for each key, as fast as the server takes them.
    pub fn for_each(&mut self, mut keys: impl Iterator<Item = u64>, queue: impl Fn(&mut Connection, u64)) {
        self.drive(|connection| {
            while connection.unsent.0.len() < BULK_BATCH_BYTES
                && let Some(key) = keys.next()
            {
                queue(connection, key);
            }
        });
    }

    pub fn store(&mut self, keys: Range<u64>, size: usize, options: &[&str]) {
        self.for_each(keys, |connection, key| connection.set(key, size, options));
    }
}

/// Fills an empty server with the keys below `keys`.
pub fn populate(server: &Server, keys: u64, size: usize, options: &[&str]) {
    Pool::for_bulk(server).store(0..keys, size, options);
    assert_eq!(key_count(&mut server.client()), keys, "the server holds what it was given");
}

pub fn key_count(client: &mut Client) -> u64 {
    client.run("DBSIZE").integer().try_into().expect("a count is not negative")
}

/// Asks for DBSIZE over and over until it is `keys`, and returns the longest wait for an answer.
pub fn worst_wait_until_count(client: &mut Client, keys: u64) -> Duration {
    let mut worst = Duration::ZERO;
    let (mut last_count, mut last_change) = (None, Instant::now());
    while last_count != Some(keys) {
        thread::sleep(Duration::from_micros(200));
        let asked = Instant::now();
        let count = key_count(client);
        worst = worst.max(asked.elapsed());
        if last_count.replace(count) != Some(count) {
            last_change = asked;
        }
        assert!(last_change.elapsed() < PATIENCE, "DBSIZE stays at {count} instead of reaching {keys}");
    }
    worst
}
