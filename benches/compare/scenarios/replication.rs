use std::thread;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::speed::{CONNECTIONS, saturate};
use crate::contender::Contender;
use crate::load::{LONG_TTL, Pool, SMALL_VALUE, key_count, populate};
use crate::options::Options;
use crate::process::CpuUse;
use crate::report::Figure;
use crate::support::{PATIENCE, Server};

pub const ABOUT: &str = "A replica of the same kind attaches to a primary with KEYS keys that have a TTL, with no \
    sync delay and the fastest form of loading. The two share a core. Then 50 connections send SET EX on random \
    keys; CPU is per request, all threads, kernel included.";

const DEPTHS: [u32; 2] = [1, 16];

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let flags = ["--repl-diskless-sync-delay", "0", "--repl-diskless-load", "swapdb"];
    let [primary, replica] = [(); 2].map(|()| contender.launch().flags(&flags).start());
    populate(&primary, options.keys, SMALL_VALUE, LONG_TTL);
    let mut pool = Pool::open(&primary, CONNECTIONS);
    // Reading every key completes a rehash that the first case would otherwise pay for.
    pool.for_each(0..options.keys, |connection, key| connection.get(key, SMALL_VALUE));
    let mut write = |depth| {
        let mut random = options.random();
        saturate(&mut pool, depth, options.case_time, |connection| {
            connection.set(random.random_range(0..options.keys), SMALL_VALUE, LONG_TTL);
        })
    };
    let alone = DEPTHS.map(|depth| {
        let mut requests = 0.0;
        CpuUse::during(&primary, || requests = write(depth)).total / requests
    });
    let mut figures =
        vec![Figure::millis("time of a full sync", full_sync(&primary, &replica, options.keys))];
    for (depth, alone) in DEPTHS.into_iter().zip(alone) {
        let (mut requests, mut on_primary) = (0.0, 0.0);
        let on_replica = CpuUse::during(&replica, || {
            let work = || {
                requests = write(depth);
                await_replica(&primary);
            };
            on_primary = CpuUse::during(&primary, work).total;
        });
        let figure = |what, nanos| Figure::cost(format!("CPU ns, pipeline {depth}: {what}"), nanos);
        figures.push(figure("primary alone", alone));
        figures.push(figure("primary with a replica", on_primary / requests));
        figures.push(figure("the replica", on_replica.total / requests));
    }
    assert_eq!(primary.client().info("sync_full"), "1", "the replica fell behind, and synced again");
    figures
}

fn full_sync(primary: &Server, replica: &Server, keys: u64) -> Duration {
    let (mut client, started) = (replica.client(), Instant::now());
    client.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    while !client.run("INFO replication").text().contains("master_link_status:up") {
        assert!(started.elapsed() < 10 * PATIENCE, "the sync does not end");
        thread::sleep(Duration::from_millis(2));
    }
    let time = started.elapsed();
    assert_eq!(key_count(&mut client), keys);
    await_replica(primary);
    time
}

fn await_replica(primary: &Server) {
    let mut client = primary.client();
    client.ok("SET fence 1");
    assert_eq!(client.run("WAIT 1 0").integer(), 1);
}
