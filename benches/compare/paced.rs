//! An open-loop load: requests leave on schedule whether or not earlier ones were answered.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::load::{Connection, LONG_TTL, SMALL_VALUE};
use crate::support::{PATIENCE, Server};

#[derive(Clone, Copy)]
pub struct Pace {
    /// Requests a second.
    pub rate: u32,
    pub connections: usize,
}

/// A connection that times its replies.
struct Timed {
    connection: Connection,
    /// When each unanswered request was due, and the size of its reply.
    in_flight: VecDeque<(Instant, usize)>,
    /// The sum of those sizes.
    reply_bytes: usize,
}

impl Timed {
    fn queue(&mut self, due: Instant, queue: impl FnOnce(&mut Connection)) {
        let before = self.connection.awaited();
        queue(&mut self.connection);
        let size = self.connection.awaited() - before;
        self.in_flight.push_back((due, size));
        self.reply_bytes += size;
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

/// Nine GETs to one SET EX, for one server.
pub struct PacedLoad {
    connections: Vec<Timed>,
    interval: Duration,
    keys: u64,
    random: SmallRng,
    waits: Vec<Duration>,
}

impl PacedLoad {
    pub fn open(server: &Server, pace: Pace, keys: u64, random: SmallRng) -> Self {
        let open = |_| Timed {
            connection: Connection::open_nonblocking(server),
            in_flight: VecDeque::new(),
            reply_bytes: 0,
        };
        let connections = (0..pace.connections).map(open).collect();
        Self { connections, interval: Duration::from_secs(1) / pace.rate, keys, random, waits: Vec::new() }
    }

    /// Sends for `length`, and returns how long after it was due each request was answered.
    pub fn run(&mut self, length: Duration) -> &[Duration] {
        let Self { connections, interval, keys, random, waits } = self;
        let requests = length.div_duration_f64(*interval) as usize;
        waits.clear();
        waits.reserve(requests);
        let (mut sent, mut due) = (0, Instant::now());
        // This spins, because waking from a sleep takes as long as a request does.
        while waits.len() < requests {
            let now = Instant::now();
            while sent < requests && due <= now {
                let (key, writes) = (random.random_range(0..*keys), random.random_ratio(1, 10));
                let turn = sent % connections.len();
                connections[turn].queue(due, |connection| match writes {
                    true => connection.set(key, SMALL_VALUE, LONG_TTL),
                    false => connection.get(key, SMALL_VALUE),
                });
                sent += 1;
                due += *interval;
            }
            // Overdue requests share a write. Sent one by one, they would keep the generator itself behind.
            connections.iter_mut().for_each(|timed| timed.connection.send());
            connections.iter_mut().for_each(|timed| timed.collect(waits));
            thread::yield_now();
        }
        waits
    }
}
