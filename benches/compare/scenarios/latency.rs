use std::time::Duration;

use super::in_turn;
use crate::contender::Contender;
use crate::load::{LONG_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::paced::{Pace, PacedLoad};
use crate::report::{Figure, percentile};

pub const ABOUT: &str = "Nine GETs to one SET EX on KEYS/4 keys, at a light load over 16 connections and a heavy one \
    over 64. Requests leave on schedule whether or not earlier ones were answered, and are timed from when they were due. \
    The servers run side by side and take the load in turns of 60 ms, because the machine drifts by more than they differ.";

const PACES: [Pace; 2] = [Pace { rate: 20_000, connections: 16 }, Pace { rate: 70_000, connections: 64 }];
const TURN: Duration = Duration::from_millis(60);
const TURNS: usize = 100;
const WARM_UP_TURNS: usize = 5;

fn percentiles(waits: &mut [Duration], pace: Pace) -> [Figure; 3] {
    [50.0, 99.0, 99.9].map(|rank| {
        let micros = percentile(waits, rank).as_secs_f64() * 1e6;
        Figure::cost(format!("p{rank} at {} a second, µs", pace.rate), micros)
    })
}

pub fn measure(contenders: &[Contender], options: &Options) -> Vec<Vec<Figure>> {
    let servers: Vec<_> = contenders.iter().map(Contender::start).collect();
    let keys = options.keys / 4;
    servers.iter().for_each(|server| populate(server, keys, SMALL_VALUE, LONG_TTL));
    let mut columns: Vec<Vec<_>> = servers.iter().map(|_| Vec::new()).collect();
    for pace in PACES {
        let open = |server| (PacedLoad::open(server, pace, keys, options.random()), Vec::new());
        let mut runs: Vec<_> = servers.iter().map(open).collect();
        for turn in 0..WARM_UP_TURNS + TURNS {
            in_turn(servers.len(), turn, |next| {
                let (load, waits) = &mut runs[next];
                if turn == WARM_UP_TURNS {
                    waits.clear();
                }
                waits.extend(load.run(TURN));
            });
        }
        for ((_, waits), column) in runs.iter_mut().zip(&mut columns) {
            column.extend(percentiles(waits, pace));
        }
    }
    columns
}
