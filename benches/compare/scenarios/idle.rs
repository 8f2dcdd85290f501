use std::thread;
use std::time::{Duration, Instant};

use crate::contender::Contender;
use crate::load::{LONG_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::process::CpuUse;
use crate::report::{Figure, percentile};
use crate::support::{Client, PATIENCE};

pub const ABOUT: &str = "A server with no clients that holds KEYS/10 keys with a distant TTL; and the time from \
    launching an empty one, `taskset` and `env` included, to its first PONG.";

const STARTS: usize = 5;

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let mut starts = [contender; STARTS].map(start_up_time);
    let server = contender.start();
    populate(&server, options.keys / 10, SMALL_VALUE, LONG_TTL);
    // Work left over from loading, such as a rehash, is not idling.
    thread::sleep(Duration::from_millis(500));
    let started = Instant::now();
    let cpu = CpuUse::during(&server, || thread::sleep(Duration::from_secs(1)));
    vec![
        Figure::cost("idle CPU, µs per second", cpu.total / 1e3 / started.elapsed().as_secs_f64()),
        Figure::millis("start to first PONG", percentile(&mut starts, 50.0)),
    ]
}

fn start_up_time(contender: &Contender) -> Duration {
    let launch = contender.launch();
    let started = Instant::now();
    let mut server = launch.start_without_waiting();
    let mut client = loop {
        if let Ok(client) = Client::connect(server.address()) {
            break client;
        }
        assert!(server.is_running() && started.elapsed() < PATIENCE, "no start:\n{}", server.log());
        thread::sleep(Duration::from_micros(100));
    };
    assert_eq!(client.run("PING"), "+PONG\r\n");
    let time = started.elapsed();
    assert_eq!(client.info_number("process_id"), u64::from(server.pid()), "another process took the port");
    time
}
