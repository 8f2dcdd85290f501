//! Loading more than `maxmemory` holds.

use super::{ALWAYS, Node};
use crate::tests::compression::record;
use crate::tests::disk::FakeDisk;

const LIMIT: (&str, &str) = ("maxmemory", "2mb");
const S3FIFO: (&str, &str) = ("maxmemory-policy", "allkeys-s3fifo");

fn fill(node: &mut Node, prefix: &str, count: usize, options: &str) {
    node.run(&(0..count).map(|n| format!("SET {prefix}{n} {n:0300} {options}\n")).collect::<String>());
}

/// The node's memory goes with it, so that the next has the heap to itself.
fn stop(node: Node) -> FakeDisk {
    node.disk().after_power_cut(0)
}

/// The node once it has loaded, and the most memory that it has counted meanwhile.
fn load(directives: &[(&'static str, &'static str)], disk: FakeDisk) -> (Node, usize) {
    // The filler would shrink to nothing.
    let mut node = Node::loading(&[&[("value-compression", "no")], directives].concat(), disk, 0);
    let mut peak = 0;
    // A slice is one step.
    node.time.cost_of_reading.set(crate::clock::SLICE);
    while node.engine.persistence.loading().is_some() {
        node.engine.run_jobs();
        peak = peak.max(node.engine.cx.db.counted_memory());
    }
    node.time.cost_of_reading.set(0);
    (node, peak)
}

fn count(node: &Node, prefix: &str) -> usize {
    let items = node.engine.cx.db.databases().iter().flat_map(|database| database.dict().iter());
    items.filter(|item| item.key().starts_with(prefix.as_bytes())).count()
}

#[test]
fn a_load_evicts_as_it_goes_if_the_policy_allows() {
    let mut node = Node::new(&[]);
    fill(&mut node, "lasting", 1000, "");
    fill(&mut node, "fleeting", 20_000, "EX 1000");
    node.check("SAVE => OK");
    let disk = stop(node);
    for policy in ["allkeys-s3fifo", "allkeys-lru", "volatile-s3fifo", "volatile-ttl", "noeviction"] {
        let (mut node, peak) = load(&[LIMIT, ("maxmemory-policy", policy)], disk.after_power_cut(0));
        assert_eq!(peak < 5 << 19, policy != "noeviction", "{policy} took {peak}");
        assert_eq!(count(&node, "lasting") == 1000, !policy.starts_with("allkeys"), "{policy}");
        assert_eq!(count(&node, "") == 21_000, policy == "noeviction");
        assert!(count(&node, "") > 5000);
        node.advance(1_001_000);
        assert_eq!(count(&node, "fleeting"), 0);
    }
}

#[test]
fn hot_keys_stay_hot_through_a_restart_even_into_less_memory() {
    let mut node = Node::new(&[S3FIFO]);
    fill(&mut node, "cold", 20_000, "");
    node.run("SELECT 1");
    fill(&mut node, "hot", 500, "");
    node.run(&(0..1000).map(|n| format!("GET hot{}\n", n % 500)).collect::<String>());
    node.check("SAVE => OK");
    let disk = stop(node);
    for limit in ["2mb", "8mb"] {
        let (mut node, _) = load(&[("maxmemory", limit), S3FIFO], disk.after_power_cut(0));
        fill(&mut node, "scan", 30_000, "");
        assert!(count(&node, "hot") == 500 && count(&node, "cold") < 50, "{limit}");
    }
}

#[test]
fn an_aof_that_does_not_fit_leaves_only_values_that_were_whole() {
    let mut node = Node::new(&[("appendonly", "yes"), ("auto-aof-rewrite-percentage", "0")]);
    for round in 0..3 {
        node.run(&(0..6000).map(|n| format!("RPUSH list{n} {round:0400}\n")).collect::<String>());
        if round == 0 {
            node.run("BGREWRITEAOF");
            node.advance(1000);
        }
    }
    node.run("SET list0 replaced");
    node.advance(2000);
    let directives = [ALWAYS, &[LIMIT, S3FIFO]].concat();
    let (mut node, peak) = load(&directives, stop(node));
    assert!(peak < 5 << 19, "{peak}");
    assert!(count(&node, "list") > 500);
    node.check("GET list0 => \"replaced\"");
    for n in 1..6000 {
        assert!(matches!(&*node.run(&format!("LLEN list{n}")), "0" | "3"), "list{n}");
    }
    // With more memory, the evicted keys do not come back.
    let fingerprint = node.fingerprint();
    assert_eq!(load(ALWAYS, stop(node)).0.fingerprint(), fingerprint);
}

#[test]
fn a_load_compresses_as_it_goes_and_keeps_every_key() {
    const COMPRESSING: [(&str, &str); 2] = [("maxmemory", "3mb"), ("value-compression", "auto")];
    for appendonly in ["no", "yes"] {
        let mut node = Node::new(&[("appendonly", appendonly), ("rdbcompression", "no")]);
        for n in 0..6000 {
            node.call(&[b"RPUSH", b"list", &record(0, n)]);
        }
        node.call(&[b"SET", b"long", &record(0, 0).repeat(700)]);
        node.set_records(0, 0..5000);
        node.check("DEBUG COMPRESS-ALL => OK\nSAVE => OK");
        node.advance(2000);
        let expected = node.fingerprint();
        let disk = stop(node);
        for policy in ["noeviction", "allkeys-s3fifo"] {
            let directives =
                [COMPRESSING, [("appendonly", appendonly), ("maxmemory-policy", policy)]].concat();
            let (mut node, peak) = load(&directives, disk.after_power_cut(0));
            assert!(node.fingerprint() == expected && peak < 9 << 19, "{policy}, AOF {appendonly}: {peak}");
        }
    }
}
