use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::contender::Contender;
use crate::load::{Connection, LONG_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::report::{Figure, percentile};
use crate::support::{PATIENCE, Server};

pub const ABOUT: &str = "Nine GETs to one SET EX on KEYS/4 keys, at a light load over 16 connections and a heavy one \
    over 64. Requests leave on schedule whether or not earlier ones were answered, and are timed from when they were due. \
    The servers run side by side and take the load in turns of 60 ms, because the machine drifts by more than they differ.";

/// Requests a second, and connections.
const LOADS: [(usize, usize); 2] = [(20_000, 16), (70_000, 64)];
const TURN_MILLIS: usize = 60;
const TURNS: usize = 100;
const WARM_UP_TURNS: usize = 5;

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

pub fn measure(contenders: &[Contender], options: &Options) -> Vec<Vec<Figure>> {
    let (servers, keys): (Vec<_>, _) = (contenders.iter().map(Contender::start).collect(), options.keys / 4);
    servers.iter().for_each(|server| populate(server, keys, SMALL_VALUE, LONG_TTL));
    let mut columns: Vec<Vec<_>> = servers.iter().map(|_| Vec::new()).collect();
    for (rate, connections) in LOADS {
        let open = |server| Load::open(server, connections, keys, options.random());
        let mut loads: Vec<_> = servers.iter().map(open).collect();
        for turn in 0..WARM_UP_TURNS + TURNS {
            for load in &mut loads {
                if turn == WARM_UP_TURNS {
                    load.waits.clear();
                }
                load.run(rate * TURN_MILLIS / 1000, Duration::from_secs(1) / rate as u32);
            }
        }
        for (load, column) in loads.iter_mut().zip(&mut columns) {
            column.extend([50.0, 99.0, 99.9].map(|rank| {
                let wait = percentile(&mut load.waits, rank);
                Figure::cost(format!("p{rank} at {rate} a second, µs"), wait.as_secs_f64() * 1e6)
            }));
        }
    }
    columns
}

/// The requests to one server.
struct Load {
    connections: Vec<Timed>,
    keys: u64,
    random: SmallRng,
    waits: Vec<Duration>,
}

impl Load {
    fn open(server: &Server, connections: usize, keys: u64, random: SmallRng) -> Self {
        let open = |_| Timed {
            connection: Connection::open_nonblocking(server),
            in_flight: VecDeque::new(),
            reply_bytes: 0,
        };
        Self { connections: (0..connections).map(open).collect(), keys, random, waits: Vec::new() }
    }

    fn run(&mut self, requests: usize, interval: Duration) {
        let Self { connections, keys, random, waits } = self;
        waits.reserve(requests);
        let (answered, mut sent, mut due) = (waits.len() + requests, 0, Instant::now());
        // This spins, because waking from a sleep takes as long as a request does.
        while waits.len() < answered {
            while sent < requests && due <= Instant::now() {
                let (key, writes) = (random.random_range(0..*keys), random.random_ratio(1, 10));
                let turn = sent % connections.len();
                connections[turn].send(due, |connection| match writes {
                    true => connection.set(key, SMALL_VALUE, LONG_TTL),
                    false => connection.get(key, SMALL_VALUE),
                });
                sent += 1;
                due += interval;
            }
            connections.iter_mut().for_each(|connection| connection.collect(waits));
            thread::yield_now();
        }
    }
}
