use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use rand::RngExt;

use crate::contender::Contender;
use crate::load::{Connection, LONG_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::report::{Figure, percentile};
use crate::support::{PATIENCE, Server};

pub const ABOUT: &str = "Nine GETs to one SET EX on KEYS/4 keys, at a light load over 16 connections and a heavy one \
    over 64. Requests leave on schedule whether or not earlier ones were answered, and are timed from when they were due.";

/// Requests a second, and connections.
const LOADS: [(usize, usize); 2] = [(20_000, 16), (70_000, 64)];
const SECONDS: usize = 2;

/// A connection that times its replies.
struct Timed {
    connection: Connection,
    /// When each unanswered request was due, and the size of its reply.
    in_flight: VecDeque<(Instant, usize)>,
    /// The sum of those sizes.
    reply_bytes: usize,
}

impl Timed {
    fn send(&mut self, due: Instant, queue: impl FnOnce(&mut Connection)) {
        let before = self.connection.awaited();
        queue(&mut self.connection);
        let size = self.connection.awaited() - before;
        self.in_flight.push_back((due, size));
        self.reply_bytes += size;
        self.connection.send();
    }

    fn collect(&mut self, waits: &mut Vec<Duration>) {
        let Some((oldest, _)) = self.in_flight.front() else { return };
        assert!(oldest.elapsed() < PATIENCE, "the server does not reply");
        self.connection.receive();
        while let Some(&(due, size)) = self.in_flight.front()
            && self.reply_bytes - self.connection.awaited() >= size
        {
            waits.push(due.elapsed());
            self.in_flight.pop_front();
            self.reply_bytes -= size;
        }
    }
}

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let (server, keys) = (contender.start(), options.keys / 4);
    populate(&server, keys, SMALL_VALUE, LONG_TTL);
    LOADS.into_iter().flat_map(|load| under_load(&server, keys, load, options)).collect()
}

fn under_load(
    server: &Server,
    keys: u64,
    (rate, connections): (usize, usize),
    options: &Options,
) -> [Figure; 3] {
    let (warm_up, interval, mut random) = (rate / 5, Duration::from_secs(1) / rate as u32, options.random());
    let requests = warm_up + rate * SECONDS;
    let open = |_| Timed {
        connection: Connection::open_nonblocking(server),
        in_flight: VecDeque::new(),
        reply_bytes: 0,
    };
    let mut connections: Vec<_> = (0..connections).map(open).collect();
    let mut waits = Vec::with_capacity(requests);
    let (mut sent, mut due) = (0, Instant::now());
    // This spins, because waking from a sleep takes as long as a request does.
    while waits.len() < requests {
        while sent < requests && due <= Instant::now() {
            let (key, writes) = (random.random_range(0..keys), random.random_ratio(1, 10));
            let turn = sent % connections.len();
            connections[turn].send(due, |connection| match writes {
                true => connection.set(key, SMALL_VALUE, LONG_TTL),
                false => connection.get(key, SMALL_VALUE),
            });
            sent += 1;
            due += interval;
        }
        connections.iter_mut().for_each(|connection| connection.collect(&mut waits));
        thread::yield_now();
    }
    let figure = |rank| {
        let wait = percentile(&mut waits[warm_up..], rank);
        Figure::cost(format!("p{rank} at {rate} a second, µs"), wait.as_secs_f64() * 1e6)
    };
    [50.0, 99.0, 99.9].map(figure)
}
