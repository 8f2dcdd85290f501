//! Seeded runs of random commands of every family, with expiry, eviction and defragmenting.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::families::{Dialect, FAMILIES, Family, KEYS};
use super::template::expand;
use super::vocabulary::Source;
use super::{ALWAYS, Node};
use crate::clock::MICROSECOND;
use crate::keyspace::DefragWalk;
use crate::memory;
use crate::persistence::Purpose;
use crate::tests::rig::Rig;

/// What the shared templates leave out.
const UPSETS: &[&str] = &[
    "PEXPIRE key (1|2|5|20)",
    "SET str text PX (1|3|10)",
    "SWAPDB db db",
    "MOVE key db",
    "RENAME (key|'bigset|'biglist) key",
    "(SREM 'bigset|ZREM 'bigzset|HDEL 'bighash|RPUSH 'biglist) serial",
    "(DEL|UNLINK) serial",
    "SET serial text",
];
const FIELD_UPSET: &str = "HPEXPIRE hash (1|3|10) FIELDS #member";

const FILL: &str = "for i = 1, 400 do
    local long = i .. string.rep('x', 150)
    redis.call('sadd', 'bigset', i, long) redis.call('zadd', 'bigzset', i, i, i, long)
    redis.call('hset', 'bighash', i, long) redis.call('rpush', 'biglist', long) redis.call('set', i, i)
end";

pub struct Load {
    source: Source,
    family: &'static Family,
    /// Every few steps, all that can be compressed is.
    compresses: bool,
}

impl Load {
    pub fn start(seed: u64, node: &mut Rig) -> Self {
        let mut load = Self {
            source: Source::new(seed),
            family: &FAMILIES[seed as usize % FAMILIES.len()],
            compresses: false,
        };
        node.check("CONFIG SET maxmemory-policy allkeys-random list-max-listpack-size 4 => OK");
        for family in [&KEYS, load.family] {
            (0..12).for_each(|_| load.send(node, &family.builders()));
        }
        load
    }

    fn send(&mut self, node: &mut Rig, templates: &[&str]) {
        let Some(template) = templates.choose(&mut self.source.rng) else { return };
        let arguments = expand(template, &mut self.source);
        node.call(&arguments.iter().map(Vec::as_slice).collect::<Vec<_>>());
        while node.engine.clients.blocking.client_count() > 0 {
            node.skip(5);
            node.engine.cx.sync_clocks();
            node.engine.time_out_blocked_clients();
            node.run("");
        }
    }

    pub fn step(&mut self, node: &mut Rig) {
        if self.compresses && self.source.rng.random_ratio(1, 8) {
            node.engine.cx.db.compress_everything();
        }
        match self.source.rng.random_range(0..100) {
            0..50 => self.send(node, &self.family.all()),
            50..58 => self.send(node, &KEYS.all()),
            58..66 => self.send(node, &self.family.builders()),
            66..70 if self.family.name.contains("field-ttls") => self.send(node, &[FIELD_UPSET]),
            66..86 => self.send(node, UPSETS),
            86..90 => {
                node.run("MULTI");
                (0..3).for_each(|_| self.send(node, &self.family.builders()));
                node.run("EXEC");
            }
            90..96 => node.skip(2),
            96..98 => {
                node.engine.cx.db.evict();
                node.engine.after_command();
            }
            98 => defragment(node),
            _ => self.send(node, &["FLUSHDB [SYNC]", "FLUSHALL [SYNC]", "PING", "PING", "PING"]),
        }
    }
}

fn defragment(node: &mut Rig) {
    memory::begin_compaction();
    let mut walk = DefragWalk::default();
    while walk.step(&mut node.engine.cx.db) {}
    memory::end_compaction();
}

/// Runs a slice of background work, so short that a snapshot takes many.
fn run_short_slice(node: &mut Node) {
    node.time.cost_of_reading.set(150 * MICROSECOND);
    let Node { rig, .. } = node;
    rig.engine.run_jobs();
    rig.time.cost_of_reading.set(0);
    rig.pump();
}

fn snapshots_under_writes(seeds: std::ops::Range<u64>, compresses: bool) {
    for seed in seeds {
        let mut node = Node::new(&[]);
        let mut load = Load::start(seed, &mut node);
        node.call(&[b"EVAL", FILL.as_bytes(), b"0"]);
        load.compresses = compresses;
        if compresses {
            node.engine.cx.db.compress_everything();
        }
        if seed % 3 == 0 {
            node.check("BGSAVE => Background saving started");
            for _ in 0..10 {
                load.step(&mut node);
                run_short_slice(&mut node);
            }
            let engine = &mut node.engine;
            engine.persistence.abandon_snapshot(&mut engine.cx, Purpose::Dump);
            (0..10).for_each(|_| load.step(&mut node));
            node.advance(0);
        }
        let (expected, millis, mut steps) = (node.fingerprint(), node.millis(), 0);
        node.check("BGSAVE => Background saving started");
        while node.engine.persistence.snapshot.is_some() {
            (0..3).for_each(|_| load.step(&mut node));
            run_short_slice(&mut node);
            steps += 1;
        }
        assert!(steps > 1 || expected.1.len() < 100, "seed {seed}: the snapshot met no writes");
        let needs_newer_format =
            load.family.name.contains("field-ttls") || load.family.dialect == Dialect::Redis;
        assert!(needs_newer_format || node.disk().get("dump.rdb").starts_with(b"REDIS0010"));
        let mut loaded = Node::start(&[], node.disk().after_power_cut(0), millis).unwrap();
        assert_eq!(loaded.fingerprint(), expected, "seed {seed} ({})", load.family.name);
    }
}

#[test]
fn a_snapshot_under_random_writes_holds_the_data_of_its_start() {
    snapshots_under_writes(0..FAMILIES.len() as u64, false);
}

#[test]
fn so_it_does_with_everything_compressed() {
    snapshots_under_writes(0..FAMILIES.len() as u64, true);
}

fn replays(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let mut node = Node::new(ALWAYS);
        let mut load = Load::start(seed, &mut node);
        for step in 1..=300 {
            load.step(&mut node);
            if step % 10 == 0 {
                run_short_slice(&mut node);
            }
            if step == 200 {
                node.check("BGREWRITEAOF => Background append only file rewriting started");
            }
            if step % 100 == 0 {
                // Long after every short deadline, which must not matter to the replay.
                let mut replayed = node.after_power_cut(1000);
                node.advance(1000);
                replayed.advance(0);
                assert_eq!(replayed.fingerprint(), node.fingerprint(), "seed {seed} ({})", load.family.name);
            }
        }
    }
}

#[test]
fn replaying_the_effects_of_random_commands_gives_the_same_data() {
    replays(0..FAMILIES.len() as u64);
}

#[test]
#[ignore = "takes a minute"]
fn many_more_seeds() {
    snapshots_under_writes(100..300, false);
    snapshots_under_writes(300..400, true);
    replays(100..500);
}
