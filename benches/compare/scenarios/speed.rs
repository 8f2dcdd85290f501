use std::array;
use std::time::{Duration, Instant};

use rand::RngExt;

use crate::contender::Contender;
use crate::load::{Connection, LONG_TTL, NO_TTL, Pool, SMALL_VALUE, populate};
use crate::options::Options;
use crate::process::CpuUse;
use crate::report::Figure;

pub const ABOUT: &str = "Server CPU per request, with 50 connections and uniformly random keys. \"CPU\" is \
    all threads, kernel included. \"Executor\" is the user-mode time of the thread that runs commands, which \
    the kernel only samples: it is rough unless CASE_MS is some thousands.";

pub const CONNECTIONS: usize = 50;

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

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let (mut totals, mut executors) = (Vec::new(), Vec::new());
    let mut random = options.random();
    for DataSet { value_size, keys_divisor, cases } in DATA_SETS {
        let keys = options.keys / keys_divisor;
        let server = contender.start();
        populate(&server, keys, value_size, NO_TTL);
        let mut pool = Pool::open(&server, CONNECTIONS);
        // Reading every key completes a rehash that the first case would otherwise pay for.
        pool.for_each(0..keys, |connection, key| connection.get(key, value_size));
        for &(request, depths) in cases {
            for &depth in depths {
                let queue = |connection: &mut _| {
                    request.queue(connection, value_size, || random.random_range(0..keys))
                };
                let mut requests = 0.0;
                let cpu = CpuUse::during(&server, || {
                    requests = saturate(&mut pool, depth, options.case_time, queue)
                });
                let case = format!("{}, {value_size} B, pipeline {depth}", request.name());
                totals.push(Figure::cost(format!("CPU ns: {case}"), cpu.total / requests));
                executors.push(Figure::cost(format!("executor ns: {case}"), cpu.executor_user / requests));
            }
        }
    }
    totals.into_iter().chain(executors).collect()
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
