//! Many connections at a paced rate, with TTLs, eviction, compression, big collections, snapshots and abrupt
//! disconnects. Every reply is checked, and resident memory must stay flat.
//!
//!     cargo test --release --test soak -- --ignored --nocapture
//!
//! | variable | default | meaning |
//! | --- | --- | --- |
//! | `SOAK_SECONDS` | 600 | how long to run, not counting time for which the processes were stopped |
//! | `SOAK_CONNECTIONS` | 10000 | how many connections stay open |
//! | `SOAK_BINARY` | this build | the server to run |

#[path = "../support/mod.rs"]
pub mod support;

mod text;
mod user;

use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rand::rngs::StdRng;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};
use support::{Client, Program, Server, setting};
use user::User;

const MEGABYTE: usize = 1 << 20;
const ROUND: Duration = Duration::from_millis(20);
const USERS_PER_ROUND: usize = 50;
const LIMIT: usize = 32 * MEGABYTE;
const FILLER_BYTES: usize = 4000;
const QUEUE_LENGTH: usize = 5000;
const SECONDS_PER_SNAPSHOT: usize = 5;
/// A sample of resident memory may or may not fall in a save.
const SNAPSHOT_BUFFERS: usize = 4 * MEGABYTE;
const MOST_PER_IDLE_CONNECTION: usize = 8 << 10;

fn start(connections: usize) -> Server {
    let (_, descriptors) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    assert!(descriptors as usize > connections + 200, "only {descriptors} files may be open");
    setrlimit(Resource::RLIMIT_NOFILE, descriptors, descriptors).unwrap();
    // Only keys with a TTL are evicted, so the others can be checked exactly.
    let flags = ["--maxmemory", &LIMIT.to_string(), "--maxmemory-policy", "volatile-lru", "--save", ""];
    (Program::Mayfly.launch().command_line(std::env::var("SOAK_BINARY").ok().as_slice()))
        .flags(&flags)
        .flags(&["--maxclients", &(connections + 100).to_string()])
        .start()
}

fn fill_until_eviction(admin: &mut Client, rng: &mut StdRng) {
    for filler in 0..4 * LIMIT / FILLER_BYTES {
        if filler % 100 == 0 && admin.info_number("evicted_keys") > 0 {
            return;
        }
        admin.ok(&format!("SET first:{filler} {} EX 300", text::random(rng, FILLER_BYTES)));
    }
    panic!("four times the limit was written, and nothing was evicted");
}

/// Makes a big list that is left to expire or to be evicted.
fn make_queue(admin: &mut Client, rng: &mut StdRng) {
    let key = format!("queue:{}", rng.random::<u64>());
    let elements = (0..QUEUE_LENGTH).map(|_| text::random(rng, 64));
    let push: Vec<_> = ["RPUSH", &key].into_iter().chain(elements.map(|element| element as &str)).collect();
    assert_eq!(admin.call(&push), format!(":{QUEUE_LENGTH}\r\n").as_str());
    assert_eq!(admin.run(&format!("EXPIRE {key} 3")), ":1\r\n");
}

/// Has some users send their requests before any reads its replies. Returns how many were checked.
fn round(server: &Server, users: &mut [User], rng: &mut StdRng) -> usize {
    let chosen = sample(rng, users.len(), USERS_PER_ROUND.min(users.len()));
    chosen.iter().for_each(|index| users[index].send(rng));
    let checked = chosen.iter().map(|index| users[index].check()).sum();
    users[rng.random_range(0..users.len())].leave_abruptly(server, rng);
    checked
}

/// Returns the resident bytes at each second, and how many replies were checked.
fn soak(server: &Server, admin: &mut Client, users: &mut [User], rng: &mut StdRng) -> (Vec<usize>, usize) {
    let (mut resident, mut checked, mut active) = (Vec::new(), 0, Duration::ZERO);
    let seconds = setting("SOAK_SECONDS", 600);
    while active.as_secs() < seconds {
        let started = Instant::now();
        checked += round(server, users, rng);
        std::thread::sleep(ROUND.saturating_sub(started.elapsed()));
        active += started.elapsed().min(Duration::from_millis(500));
        if active.as_secs() as usize > resident.len() {
            resident.push(server.memory("VmRSS"));
            make_queue(admin, rng);
            if resident.len() % SECONDS_PER_SNAPSHOT == 1 && admin.info_number("rdb_bgsave_in_progress") == 0
            {
                assert_eq!(admin.info("rdb_last_bgsave_status"), "ok");
                assert!(!admin.run("BGSAVE").is_error());
            }
        }
    }
    (resident, checked)
}

#[test]
#[ignore = "takes ten minutes"]
fn memory_stays_flat_and_every_reply_is_right() {
    let connections = setting("SOAK_CONNECTIONS", 10_000) as usize;
    let (server, mut rng) = (start(connections), StdRng::seed_from_u64(1));
    let mut admin = server.client();
    let before = server.memory("VmRSS");
    let mut users: Vec<_> = (0..connections).map(|id| User::connect(&server, id)).collect();
    let per_connection = server.memory("VmRSS").saturating_sub(before) / connections;
    println!("{connections} idle connections hold {per_connection} resident bytes each");
    // With few connections, the first use of the server's own code is most of the growth.
    assert!(per_connection < MOST_PER_IDLE_CONNECTION + 4 * MEGABYTE / connections);

    for user in &mut users {
        user.create_keys(&mut rng);
    }
    fill_until_eviction(&mut admin, &mut rng);
    let counters = [
        "evicted_keys",
        "expired_keys",
        "rdb_saves",
        "total_connections_received",
        "total_values_compressed",
        "total_compressed_reads",
    ];
    let at_start = counters.map(|name| admin.info_number(name));
    let (resident, checked) = soak(&server, &mut admin, &mut users, &mut rng);

    println!("{checked} replies were right");
    for (name, at_start) in counters.into_iter().zip(at_start) {
        let count = admin.info_number(name) - at_start;
        println!("{name}: {count}");
        assert!(count > 0, "no {name}");
    }
    let highest = |quarter: usize| {
        *resident[resident.len() * quarter / 4..resident.len() * (quarter + 1) / 4].iter().max().unwrap()
    };
    println!("highest resident kB in each quarter: {:?}", [0, 1, 2, 3].map(|quarter| highest(quarter) >> 10));
    let most = highest(0).max(highest(1)) * 102 / 100 + MEGABYTE + SNAPSHOT_BUFFERS;
    assert!(highest(3) <= most, "resident memory grows");
    support::wait_until("those who left are forgotten", || {
        admin.info_number("connected_clients") == connections as u64 + 1
    });
    for count in ["HLEN big:hash", "ZCARD big:zset", "SCARD big:set"] {
        assert_eq!(admin.run(count), format!(":{connections}\r\n").as_str(), "{count}");
    }
    assert_eq!([admin.info_number("blocked_clients"), admin.info_number("pubsub_channels")], [0, 0]);
}
