use std::time::Duration;

use crate::contender::Contender;
use crate::load::{LONG_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::paced::{Pace, PacedLoad};
use crate::report::{Figure, percentile};
use crate::support::Server;
use crate::witness::Witness;

use super::in_turn;

pub const ABOUT: &str = "Nine GETs to one SET EX on KEYS/4 keys, at a light load over 16 connections and a heavy one \
    over 64. Requests leave on schedule whether or not earlier ones were answered, and are timed from when they were due. \
    The servers run side by side and take the load in turns of 60 ms, because the machine drifts by more than they differ.";

pub const ABOUT_CALM: &str = "The loads of `latency`, without the machine's own stalls, which otherwise set the tail. \
    A thread of the lowest priority fills the server's core, and each 4 ms in which either core lost time to another \
    process or to the host is left out. A server's own pauses stay in.";

const PACES: [Pace; 2] = [Pace { rate: 20_000, connections: 16 }, Pace { rate: 70_000, connections: 64 }];
const TURN: Duration = Duration::from_millis(60);
const STRETCHES_PER_TURN: u32 = 15;
const TURNS: usize = 100;
const WARM_UP_TURNS: usize = 5;

/// What one server's turns have brought.
#[derive(Default)]
struct Record {
    waits: Vec<Duration>,
    left_out: usize,
}

impl Record {
    fn percentiles(&mut self, pace: Pace) -> Vec<Figure> {
        assert!(!self.waits.is_empty(), "the machine was never calm");
        let figure = |rank| {
            let micros = percentile(&mut self.waits, rank).as_secs_f64() * 1e6;
            Figure::cost(format!("p{rank} at {} a second, µs", pace.rate), micros)
        };
        [50.0, 99.0, 99.9].map(figure).into()
    }
}

pub fn measure(contenders: &[Contender], options: &Options) -> Vec<Vec<Figure>> {
    compare(contenders, options, |_, load, record| record.waits.extend(load.run(TURN)), Record::percentiles)
}

pub fn measure_calm(contenders: &[Contender], options: &Options) -> Vec<Vec<Figure>> {
    let Some(witness) = contenders[0].core.and_then(Witness::start) else {
        println!("Not measured: that takes `taskset`, `chrt` and two cores.\n");
        return contenders.iter().map(|_| Vec::new()).collect();
    };
    let take_turn = |server: &Server, load: &mut PacedLoad, record: &mut Record| {
        // The caches are still full of the last server.
        load.run(TURN / STRETCHES_PER_TURN);
        let mut last = witness.read(server);
        for _ in 1..STRETCHES_PER_TURN {
            let (waits, reading) = (load.run(TURN / STRETCHES_PER_TURN), witness.read(server));
            match reading.is_calm_since(std::mem::replace(&mut last, reading)) {
                true => record.waits.extend(waits),
                false => record.left_out += waits.len(),
            }
        }
    };
    compare(contenders, options, take_turn, |record, pace| {
        let percent = 100.0 * record.left_out as f64 / (record.left_out + record.waits.len()) as f64;
        let mut figures = record.percentiles(pace);
        figures.push(Figure::fact("% of requests left out", percent));
        figures
    })
}

fn compare(
    contenders: &[Contender],
    options: &Options,
    take_turn: impl Fn(&Server, &mut PacedLoad, &mut Record),
    sum_up: impl Fn(&mut Record, Pace) -> Vec<Figure>,
) -> Vec<Vec<Figure>> {
    let (servers, keys): (Vec<_>, _) = (contenders.iter().map(Contender::start).collect(), options.keys / 4);
    servers.iter().for_each(|server| populate(server, keys, SMALL_VALUE, LONG_TTL));
    let mut columns: Vec<Vec<_>> = servers.iter().map(|_| Vec::new()).collect();
    for pace in PACES {
        let open = |server| (PacedLoad::open(server, pace, keys, options.random()), Record::default());
        let mut runs: Vec<_> = servers.iter().map(open).collect();
        for turn in 0..WARM_UP_TURNS + TURNS {
            in_turn(servers.len(), turn, |next| {
                let (load, record) = &mut runs[next];
                if turn == WARM_UP_TURNS {
                    *record = Record::default();
                }
                take_turn(&servers[next], load, record);
            });
        }
        for ((_, record), column) in runs.iter_mut().zip(&mut columns) {
            column.extend(sum_up(record, pace));
        }
    }
    columns
}
