use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use rand::RngExt;

use crate::contender::Contender;
use crate::load::{Connection, LONG_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::report::{Figure, percentile};
use crate::support::PATIENCE;

pub const ABOUT: &str = "20,000 requests a second over 16 connections, nine GETs to one SET EX, on KEYS/4 keys. \
    Requests leave on schedule whether or not earlier ones were answered, and are timed from when they were due.";

const INTERVAL: Duration = Duration::from_micros(50);
const CONNECTIONS: usize = 16;
const WARM_UP_REQUESTS: usize = 2_000;
const REQUESTS: usize = WARM_UP_REQUESTS + 20_000;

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
    let (server, keys, mut random) = (contender.start(), options.keys / 4, options.random());
    populate(&server, keys, SMALL_VALUE, LONG_TTL);
    let open = |_| Timed {
        connection: Connection::open_nonblocking(&server),
        in_flight: VecDeque::new(),
        reply_bytes: 0,
    };
    let mut connections: Vec<_> = (0..CONNECTIONS).map(open).collect();
    let mut waits = Vec::with_capacity(REQUESTS);
    let (mut sent, mut due) = (0, Instant::now());
    // This spins, because waking from a sleep takes as long as a request does.
    while waits.len() < REQUESTS {
        while sent < REQUESTS && due <= Instant::now() {
            let (key, writes) = (random.random_range(0..keys), random.random_ratio(1, 10));
            connections[sent % CONNECTIONS].send(due, |connection| match writes {
                true => connection.set(key, SMALL_VALUE, LONG_TTL),
                false => connection.get(key, SMALL_VALUE),
            });
            sent += 1;
            due += INTERVAL;
        }
        connections.iter_mut().for_each(|connection| connection.collect(&mut waits));
        thread::yield_now();
    }
    let figure = |rank| {
        let wait = percentile(&mut waits[WARM_UP_REQUESTS..], rank);
        Figure::cost(format!("p{rank}, µs"), wait.as_secs_f64() * 1e6)
    };
    [50.0, 99.0, 99.9].map(figure).into()
}
