use std::array;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use super::in_turn;
use crate::contender::Contender;
use crate::load::{Connection, LONG_TTL, NO_TTL, Pool, SMALL_VALUE, populate};
use crate::options::Options;
use crate::process::CpuUse;
use crate::report::Figure;
use crate::support::Server;

pub const ABOUT: &str = "Server CPU per request, with 50 connections and uniformly random keys. The servers run \
    side by side and take 45 turns at each case. \"CPU\" is the median for all threads, kernel included. \
    \"Executor\" is the mean user-mode time of the thread that runs commands, which is rough, because the kernel \
    only samples it.";

pub const CONNECTIONS: usize = 50;
const TURNS: usize = 45;
/// Without a pipeline, a shared machine drifts by more than the servers differ, unless the turns are short.
const TURNS_PER_CASE_TIME: u32 = 5;

#[derive(Clone, Copy)]
enum Request {
    Get,
    Set,
    SetEx,
    Mget,
    Mset,
}

struct DataSet {
    value_size: usize,
    /// Big values get fewer keys.
    keys_divisor: u64,
    /// Requests, and the pipeline depths to send each at.
    cases: &'static [(Request, &'static [u32])],
}

const DEPTHS: &[u32] = &[1, 16, 64];
const GET_AND_SET: &[(Request, &[u32])] = &[(Request::Get, &[1]), (Request::Set, &[1])];
const DATA_SETS: [DataSet; 3] = [
    DataSet {
        value_size: SMALL_VALUE,
        keys_divisor: 1,
        // SET EX comes last, since it leaves TTLs behind.
        cases: &[
            (Request::Get, DEPTHS),
            (Request::Set, DEPTHS),
            (Request::Mget, &[1]),
            (Request::Mset, &[1]),
            (Request::SetEx, DEPTHS),
        ],
    },
    DataSet { value_size: 1_000, keys_divisor: 20, cases: GET_AND_SET },
    DataSet { value_size: 100_000, keys_divisor: 1_000, cases: GET_AND_SET },
];

impl Request {
    fn name(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Set => "SET",
            Self::SetEx => "SET EX",
            Self::Mget => "MGET of 16",
            Self::Mset => "MSET of 16",
        }
    }

    fn queue(self, connection: &mut Connection, size: usize, mut key: impl FnMut() -> u64) {
        match self {
            Self::Get => connection.get(key(), size),
            Self::Set => connection.set(key(), size, NO_TTL),
            Self::SetEx => connection.set(key(), size, LONG_TTL),
            Self::Mget => connection.mget(&array::from_fn::<_, 16, _>(|_| key()), size),
            Self::Mset => connection.mset(&array::from_fn::<_, 16, _>(|_| key()), size),
        }
    }
}

pub fn measure(contenders: &[Contender], options: &Options) -> Vec<Vec<Figure>> {
    let empty_columns = || contenders.iter().map(|_| Vec::new()).collect::<Vec<_>>();
    let (mut totals, mut executors) = (empty_columns(), empty_columns());
    let turn_time = options.case_time / TURNS_PER_CASE_TIME;
    for data in &DATA_SETS {
        let mut loads: Vec<_> =
            contenders.iter().map(|contender| Load::start(contender, data, options)).collect();
        for &(request, depths) in data.cases {
            for &depth in depths {
                let mut costs: Vec<Vec<_>> = loads.iter().map(|_| Vec::new()).collect();
                for round in 0..TURNS {
                    in_turn(loads.len(), round, |next| {
                        costs[next].push(loads[next].run(request, depth, turn_time))
                    });
                }
                let case = format!("{}, {} B, pipeline {depth}", request.name(), data.value_size);
                for (server, costs) in costs.iter_mut().enumerate() {
                    costs.sort_by(|a, b| a.total.total_cmp(&b.total));
                    totals[server].push(Figure::cost(format!("CPU ns: {case}"), costs[TURNS / 2].total));
                    let mean = costs.iter().map(|cost| cost.executor_user).sum::<f64>() / TURNS as f64;
                    executors[server].push(Figure::cost(format!("executor ns: {case}"), mean));
                }
            }
        }
    }
    totals.iter_mut().zip(executors).for_each(|(column, rest)| column.extend(rest));
    totals
}

/// One server with a data set, and its clients.
struct Load {
    pool: Pool,
    server: Server,
    keys: u64,
    value_size: usize,
    random: SmallRng,
}

impl Load {
    fn start(contender: &Contender, data: &DataSet, options: &Options) -> Self {
        let (server, keys, value_size) =
            (contender.start(), options.keys / data.keys_divisor, data.value_size);
        populate(&server, keys, value_size, NO_TTL);
        let mut pool = Pool::open(&server, CONNECTIONS);
        // Reading every key completes a rehash that the first case would otherwise pay for.
        pool.for_each(0..keys, |connection, key| connection.get(key, value_size));
        Self { pool, server, keys, value_size, random: options.random() }
    }

    /// What one request takes.
    fn run(&mut self, request: Request, depth: u32, time: Duration) -> CpuUse {
        let Self { pool, server, keys, value_size, random } = self;
        let queue =
            |connection: &mut _| request.queue(connection, *value_size, || random.random_range(0..*keys));
        let mut requests = 0.0;
        let cpu = CpuUse::during(server, || requests = saturate(pool, depth, time, queue));
        CpuUse { total: cpu.total / requests, executor_user: cpu.executor_user / requests }
    }
}

/// Returns how many requests were answered.
pub fn saturate(pool: &mut Pool, depth: u32, time: Duration, mut queue: impl FnMut(&mut Connection)) -> f64 {
    let (started, mut requests) = (Instant::now(), 0);
    pool.drive(|connection| {
        if started.elapsed() < time {
            (0..depth).for_each(|_| queue(connection));
            requests += u64::from(depth);
        }
    });
    requests as f64
}
