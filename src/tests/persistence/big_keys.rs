//! Keys that a snapshot saves in parts: what it holds of them, and what writes to them cost meanwhile.

use std::cell::RefCell;
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Node;
use crate::keyspace::{DefragWalk, Saver};
use crate::memory;
use crate::persistence::Purpose;
use crate::rdb::{Version, payload};
use crate::table::Payload;
use crate::value::rdb::{Encoder, Heading, STEP_BYTES};
use crate::value::{Hash, Type, Value, Variant, type_of};

const KEYS: [&str; 10] =
    ["hash", "set", "zset", "list", "stream", "array", "long", "medium", "short", "packed"];

/// `#` stands for a random member's number.
const MEMBER_WRITES: &[&str] = &[
    "HSET hash f# new#",
    "HSET hash new# #",
    "HDEL hash f#",
    "HINCRBY hash count 1",
    "HSETNX hash f1 x",
    "HPEXPIRE hash 3 FIELDS 2 f# f#",
    "HPERSIST hash FIELDS 1 f#",
    "HSET packed f1 #",
    "SADD set m# new#",
    "SREM set m#",
    "SPOP set 3",
    "ZADD zset # m# # new#",
    "ZINCRBY zset -# m#",
    "ZREM zset m#",
    "ZPOPMIN zset 2",
    "ZREMRANGEBYRANK zset -4 -2",
    "LPUSH list #",
    "RPUSH list #",
    "LPOP list 3",
    "RPOP list",
    "LSET list # #",
    "LTRIM list 45 -2",
    "LINSERT list BEFORE e# #",
    "LREM list -1 e#",
    "XADD stream * f #",
    "XADD stream IDMP producer # * f #",
    "XDEL stream #-1",
    "XTRIM stream MINID 30",
    "XREADGROUP GROUP g c# COUNT 3 STREAMS stream >",
    "XACK stream g #-1",
    "XCLAIM stream g c# 0 #-1",
    "XGROUP DELCONSUMER stream g c#",
    "XGROUP CREATE stream g# 0",
    "XGROUP SETID stream other #",
    "ARSET array # new",
    "ARDEL array #",
    "ARINSERT array #",
    "SETRANGE long #00 patch",
    "APPEND long #",
    "SETBIT medium #0 1",
    "BITFIELD medium INCRBY u8 # 1 SET u16 #0 7",
    "SETRANGE short #0 patch",
];

/// `@` stands for a random key.
const KEY_WRITES: &[&str] = &[
    "PEXPIRE @ 100000#",
    "PERSIST @",
    "RENAME @ renamed\nRENAME renamed @",
    "MOVE @ 1\nSELECT 1\nMOVE @ 0\nSELECT 0",
    "SWAPDB 0 2\nSWAPDB 0 2",
];
const KEY_ENDS: &[&str] =
    &["DEL @", "UNLINK @", "SET @ 1", "PEXPIRE @ 1", "RENAME @ other", "MOVE @ 3", "COPY short @ REPLACE"];

fn add_all(node: &mut Node, command: &str, count: usize, member: impl Fn(usize) -> String) {
    for start in (0..count).step_by(500) {
        let members: Vec<_> = (start..count.min(start + 500)).map(&member).collect();
        assert!(!node.run(&format!("{command} {}", members.join(" "))).starts_with('-'), "{command}");
    }
}

fn fill(node: &mut Node, count: usize) {
    let filler = "x".repeat(40);
    add_all(node, "HSET hash", count, |n| format!("f{n} {filler}"));
    add_all(node, "HSET packed", 100, |n| format!("f{n} {filler}"));
    add_all(node, "SADD set", count, |n| format!("m{n} {filler}{n}"));
    add_all(node, "ZADD zset", count, |n| format!("{} m{n} {n} {filler}{n}", n / 3));
    add_all(node, "RPUSH list", count, |n| format!("e{n} {filler}"));
    add_all(node, "ARMSET array", count, |n| format!("{n} {}", filler.repeat(1 + n % 9 / 8 * 4)));
    node.run(&(1..=count).map(|n| format!("XADD stream {n}-1 f {filler}\n")).collect::<String>());
    node.run("XGROUP CREATE stream g 0\nXGROUP CREATE stream other 0");
    let read = |n| format!("XREADGROUP GROUP g c{n} COUNT 4 STREAMS stream >\n");
    node.run(&(0..count / 5).map(read).collect::<String>());
    node.run(&format!(
        "SETRANGE long {} end\nSETRANGE medium 30000 end\nSETRANGE short 5000 end",
        count * 300
    ));
    node.check("HPEXPIRE hash 900000 FIELDS 2 f1 f2 => [1 1]\nPEXPIRE zset 900000 => 1\nDBSIZE => 10");
}

fn expand(template: &str, count: usize, rng: &mut SmallRng) -> String {
    let mut line = template.replace('@', KEYS.choose(rng).unwrap());
    while line.contains('#') {
        line = line.replacen('#', &rng.random_range(1..count).to_string(), 1);
    }
    line
}

/// What the digest leaves out: fields' deadlines, streams' groups and arrays' cursors.
fn details(node: &Node) -> Vec<Vec<u8>> {
    let mut details = Vec::new();
    for item in node.engine.cx.db.databases().iter().flat_map(|database| database.dict().iter()) {
        if let Some(hash) = item.object().and_then(Hash::of) {
            let dated = hash.iter().filter(|field| field.deadline.is_some());
            details.extend(dated.map(|field| format!("{:?} {:?}", field.name, field.deadline).into_bytes()));
        } else if type_of(item) != Type::Set {
            details.push(payload::dump(item, false));
        }
    }
    details.sort();
    details
}

fn step(node: &mut Node) {
    let engine = &mut node.engine;
    engine.persistence.snapshot_step(&mut engine.cx);
}

fn write_at_random(node: &mut Node, count: usize, ends_keys: bool, rng: &mut SmallRng) {
    let templates = match rng.random_range(0..200) {
        0..170 => MEMBER_WRITES,
        170..190 => KEY_WRITES,
        190..193 if ends_keys => KEY_ENDS,
        193 if ends_keys => {
            node.engine.cx.db.evict();
            return node.engine.after_command();
        }
        194 => {
            memory::begin_compaction();
            let mut walk = DefragWalk::default();
            while walk.step(&mut node.engine.cx.db) {}
            memory::end_compaction();
            return;
        }
        _ => return node.skip(2),
    };
    let reply = node.run(&expand(templates.choose(rng).unwrap(), count, rng));
    assert!(!reply.contains("unknown") && !reply.contains("syntax"), "{reply}");
}

fn check_seed(seed: u64) {
    const COUNT: usize = 2000;
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut node = Node::new(&[("maxmemory-policy", "allkeys-random")]);
    fill(&mut node, COUNT);
    if seed % 2 == 1 {
        // Neither a finished nor an abandoned snapshot may leave anything behind.
        node.check("BGSAVE => Background saving started");
        for _ in 0..5 {
            (0..20).for_each(|_| write_at_random(&mut node, COUNT, false, &mut rng));
            step(&mut node);
        }
        let engine = &mut node.engine;
        engine.persistence.abandon_snapshot(&mut engine.cx, Purpose::Dump);
        (0..20).for_each(|_| write_at_random(&mut node, COUNT, false, &mut rng));
    }
    node.advance(10);
    node.check("SAVE => OK");
    let millis = node.millis();
    let expected = node.fingerprint();
    let expected_details = details(&node.after_power_cut(0));

    node.check("BGSAVE => Background saving started");
    let mut steps = 0;
    while node.engine.cx.db.is_walking() {
        (0..25).for_each(|_| write_at_random(&mut node, COUNT, seed % 4 >= 2, &mut rng));
        if seed % 4 == 3 && steps == 6 {
            node.check("FLUSHALL => OK");
        }
        step(&mut node);
        steps += 1;
    }
    node.advance(0);
    assert!(steps > 10 && node.engine.persistence.snapshot.is_none(), "seed {seed}: {steps} steps");
    assert_eq!(node.engine.cx.db.kept_for_snapshot(), 0, "seed {seed}");
    assert_eq!(node.engine.cx.db.lazy_free.pending_bytes(), 0, "seed {seed}");
    let mut loaded = Node::start(&[], node.disk().after_power_cut(0), millis).unwrap();
    assert!(details(&loaded) == expected_details, "seed {seed}");
    assert_eq!(loaded.fingerprint(), expected, "seed {seed}");
}

#[test]
fn a_snapshot_holds_big_keys_as_they_were_under_random_writes() {
    (0..4).for_each(check_seed);
}

#[test]
#[ignore = "takes a minute"]
fn many_more_seeds() {
    (4..100).for_each(check_seed);
}

/// Counts the bytes that it is given.
struct Counter(Encoder);

impl Saver for Counter {
    fn save(&mut self, _: Heading, payload: Payload<&Value>) {
        match payload {
            Payload::Inline(bytes) => self.0.string(bytes),
            Payload::Compressed(compressed) => self.0.string(&compressed.expand()),
            Payload::Object(value) => {
                let cursor = value.begin_save(&mut self.0);
                value.save_step(&mut self.0, cursor, usize::MAX);
            }
        }
    }

    fn begin(&mut self, _: Heading, _: u8) {}

    fn part(&mut self) -> &mut Encoder {
        &mut self.0
    }

    fn end(&mut self) {}
}

#[test]
fn neither_a_write_nor_a_step_grows_with_its_key() {
    const COUNT: usize = 6000;
    let mut node = Node::new(&[]);
    fill(&mut node, COUNT);
    // Room to grow, since reallocating a string is the command's own cost.
    node.run("APPEND long x");
    let counter = Rc::new(RefCell::new(Counter(Encoder::new(Version::Redis8))));
    node.engine.cx.db.begin_snapshot(counter.clone(), Version::Redis8);
    let cost = |node: &mut Node| {
        node.engine.cx.db.settle_snapshot();
        node.engine.cx.db.counted_memory() + node.engine.cx.db.kept_for_snapshot() + counter.borrow().0.len()
    };
    let mut rng = SmallRng::seed_from_u64(1);
    let mut lines: Vec<_> = MEMBER_WRITES.iter().map(|template| expand(template, COUNT, &mut rng)).collect();
    for key in KEYS {
        lines.extend(KEY_WRITES.iter().map(|template| template.replace('@', key).replace('#', "0")));
    }
    lines.extend(["DEL hash", "SET set 1", "UNLINK list", "RENAME zset stream"].map(String::from));
    for line in lines {
        let before = cost(&mut node);
        node.run(&line);
        let added = cost(&mut node).saturating_sub(before);
        // An array copies the 32 blocks of a leaf.
        let most = if line.starts_with("AR") { 128 << 10 } else { 32 << 10 };
        assert!(added < most, "{line} took {added} bytes");
    }

    let mut steps = 0;
    counter.borrow_mut().0.clear();
    while node.engine.cx.db.walk() {
        let len = std::mem::replace(&mut counter.borrow_mut().0, Encoder::new(Version::Redis8)).len();
        assert!(len <= 4 * STEP_BYTES, "a step saved {len} bytes");
        steps += 1;
    }
    assert!(steps > 100, "{steps}");
}

fn node_at_its_limit() -> Node {
    let mut node =
        Node::new(&[("maxmemory", "16mb"), ("maxmemory-policy", "allkeys-lru"), ("rdbcompression", "no")]);
    node.run(&(0..2000).map(|key| format!("SETRANGE {key} 9999 x\n")).collect::<String>());
    node
}

#[test]
fn a_refill_after_a_flush_goes_at_the_pace_of_the_save() {
    let mut node = node_at_its_limit();
    let expected = node.fingerprint().1;
    node.storage.is_stalled.set(true);
    node.run("BGSAVE\nFLUSHALL");
    node.run(&(0..1000).map(|key| format!("SETRANGE new:{key} 9999 x\n")).collect::<String>());
    let mut peak = 0;
    for _ in 0..30 {
        peak = peak.max(memory::allocated());
        node.storage.catch_up();
        node.advance(0);
    }
    assert!(peak < 21 << 20, "{peak}");
    assert_eq!(node.engine.cx.db.key_count(), 1000);
    assert_eq!(node.engine.cx.db.lazy_free.pending_bytes(), 0);
    let mut loaded = Node::start(&[], node.disk().after_power_cut(0), 0).unwrap();
    assert!(loaded.fingerprint().1 == expected);
}

#[test]
fn new_deadlines_keep_no_values() {
    let mut node = node_at_its_limit();
    node.run("CONFIG SET maxmemory 0\nBGSAVE");
    node.run(&(0..2000).map(|key| format!("EXPIRE {key} 100\nSETBIT {key} 5 1\n")).collect::<String>());
    assert!(node.info_number("current_save_buffer_size") < 2000 * 1000);
}

#[test]
fn a_stalled_replica_is_dropped_at_its_share_of_the_limit() {
    let mut node = node_at_its_limit();
    let replica = node.connect();
    node.send_bytes(replica, b"REPLCONF capa eof\nPSYNC ? -1\n");
    node.advance(200);
    let value = vec![b'v'; 100_000];
    let mut written = 0;
    while !node.is_closed(replica) {
        node.call(&[b"SET", b"key", &value]);
        node.skip(1);
        written += value.len();
        assert!(written < 18 << 20);
    }
    assert!(written > 8 << 20, "{written}");
}
