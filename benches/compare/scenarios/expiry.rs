use std::collections::HashMap;
use std::ops::Range;
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::contender::Contender;
use crate::load::{LONG_TTL, Pool, SMALL_VALUE, key_count, key_name, populate, worst_wait_until_count};
use crate::options::Options;
use crate::report::{Figure, percentile};
use crate::support::{PATIENCE, Server};

pub const ABOUT: &str = "Nothing reads the keys, so only active expiry removes them. Dead keys: KEYS/12 share \
    a deadline, among KEYS long-lived ones. Events: 1000 keys expire over a quarter of a second in an \
    otherwise empty server. Mass expiry: KEYS share a deadline, while a client polls DBSIZE.";

const EVENTS: u64 = 1_000;

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let mut figures = vec![dead_keys(contender, options)];
    figures.extend(event_lag(contender));
    figures.extend(mass_expiry(contender, options));
    figures
}

fn dead_keys(contender: &Contender, options: &Options) -> Figure {
    let server = contender.start();
    let deadline = store_mixed_lifetimes(&server, options.keys);
    sleep_until(deadline + Duration::from_millis(500));
    Figure::cost("dead keys in DBSIZE after 0.5 s", count_dead(&server, options.keys))
}

fn event_lag(contender: &Contender) -> [Figure; 2] {
    let server = contender.launch().flags(&["--notify-keyspace-events", "Ex"]).start();
    let mut subscriber = server.client();
    assert!(!subscriber.run("SUBSCRIBE __keyevent@0__:expired").is_error());
    let first = whole_millis_from_now(Duration::from_millis(150));
    let deadline = |key| first + Duration::from_millis(key / 4);
    Pool::for_bulk(&server).for_each(0..EVENTS, |connection, key| {
        connection.set(key, SMALL_VALUE, &["PXAT", &unix_millis(deadline(key)).to_string()]);
    });
    let mut awaited: HashMap<_, _> = (0..EVENTS).map(|key| (key_name(key).to_vec(), deadline(key))).collect();
    let mut lags = Vec::new();
    while !awaited.is_empty() {
        let event = subscriber.read();
        let deadline = event.items().last().and_then(|key| awaited.remove(key.bytes()));
        let deadline = deadline.unwrap_or_else(|| panic!("unexpected event {event:?}"));
        lags.push(deadline.elapsed().expect("no key expires early"));
    }
    [50.0, 99.0]
        .map(|rank| Figure::millis(&format!("`expired` event lag p{rank}"), percentile(&mut lags, rank)))
}

fn mass_expiry(contender: &Contender, options: &Options) -> [Figure; 2] {
    let server = contender.start();
    let mut client = server.client();
    let deadline = store_with_one_deadline(&server, 0..options.keys);
    sleep_until(deadline - Duration::from_millis(10));
    let worst = worst_wait_until_count(&mut client, 0);
    let reclaimed = deadline.elapsed().expect("no key expires early");
    [
        Figure::millis("mass expiry: worst wait", worst),
        Figure::millis("mass expiry: all gone after", reclaimed),
    ]
}

/// Stores long-lived keys and a twelfth as many short-lived ones, and returns the deadline of those.
pub fn store_mixed_lifetimes(server: &Server, long_lived: u64) -> SystemTime {
    populate(server, long_lived, SMALL_VALUE, LONG_TTL);
    store_with_one_deadline(server, long_lived..long_lived + long_lived / 12)
}

pub fn count_dead(server: &Server, long_lived: u64) -> f64 {
    key_count(&mut server.client()).checked_sub(long_lived).expect("the long-lived keys are there") as f64
}

/// Adds `keys` to a server that holds all lower ones, and returns before their deadline.
fn store_with_one_deadline(server: &Server, keys: Range<u64>) -> SystemTime {
    // The deadline is chosen before the time to load is known. If it proves too near, load again.
    let mut lead = Duration::from_millis(200) + Duration::from_micros(2 * (keys.end - keys.start));
    loop {
        let deadline = whole_millis_from_now(lead);
        Pool::for_bulk(server).store(
            keys.clone(),
            SMALL_VALUE,
            &["PXAT", &unix_millis(deadline).to_string()],
        );
        let count = key_count(&mut server.client());
        if SystemTime::now() + Duration::from_millis(50) < deadline {
            assert_eq!(count, keys.end, "no key expires early");
            return deadline;
        }
        assert!(lead < 60 * PATIENCE, "the server is too slow to load");
        lead *= 2;
    }
}

fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).expect("the clock is set").as_millis() as u64
}

fn whole_millis_from_now(lead: Duration) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(unix_millis(SystemTime::now() + lead))
}

pub fn sleep_until(time: SystemTime) {
    thread::sleep(time.duration_since(SystemTime::now()).unwrap_or_default());
}
