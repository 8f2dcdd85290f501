use std::collections::BTreeSet;

use super::rig::{Rig, START};
use crate::config::MemorySupply;
use crate::memory;
use crate::server::Config;

const MB: usize = 1 << 20;

/// Reads each key, and writes those that are missing. Returns the misses.
fn visit(rig: &mut Rig, keys: std::ops::Range<usize>, options: &[&[u8]]) -> usize {
    let missed = keys.map(|n| format!("{n:08}")).filter(|key| {
        rig.call(&[b"GET", key.as_bytes()]) == b"$-1\r\n"
            && rig.call(&[&[b"SET", key.as_bytes(), &[0; 200]][..], options].concat()) == b"+OK\r\n"
    });
    missed.count()
}

fn cache(policy: &str) -> Rig {
    let mut rig = Rig::with(&[("maxmemory-policy", policy)]);
    rig.run(&format!("CONFIG SET maxmemory {}", rig.engine.cx.db.counted_memory() + 250_000));
    rig
}

#[test]
fn s3fifo_keeps_the_working_set_through_a_scan_and_lru_does_not() {
    for (policy, survives) in [("allkeys-s3fifo", true), ("volatile-s3fifo", true), ("allkeys-lru", false)] {
        let mut rig = cache(policy);
        (0..3).for_each(|_| _ = visit(&mut rig, 0..500, &[b"EX", b"1000"]));
        rig.skip(10);
        visit(&mut rig, 10_000..14_000, &[b"EX", b"1000"]);
        assert_eq!(visit(&mut rig, 0..500, &[]) == 0, survives, "{policy}");
    }
}

#[test]
fn s3fifo_treats_keys_alike_whichever_database_they_are_in() {
    let mut rig = cache("allkeys-s3fifo");
    rig.run("SELECT 1");
    visit(&mut rig, 0..50, &[]);
    rig.run("SELECT 2");
    visit(&mut rig, 0..50, &[]);
    let mut hot = 1;
    for round in 0..30 {
        rig.run(&format!("SELECT {hot}"));
        assert_eq!(visit(&mut rig, 0..50, &[]), 0, "round {round}");
        // A new key there gets as long to prove itself as any other.
        assert_eq!(visit(&mut rig, 1000 + round..1001 + round, &[]), 1);
        rig.run("SELECT 0");
        visit(&mut rig, 10_000 + 200 * round..10_200 + 200 * round, &[]);
        rig.run(&format!("SELECT {hot}"));
        assert_eq!(visit(&mut rig, 1000 + round..1001 + round, &[]), 0);
        if round % 7 == 0 {
            rig.run(&format!("SWAPDB {hot} {}", hot + 3 - usize::from(hot > 10)));
            hot += 3 - usize::from(hot > 10);
        }
    }
    rig.check("SELECT 2 => OK\nDBSIZE => 0\nSELECT 0 => OK\nFLUSHDB => OK\nCONFIG SET maxmemory 1 => OK");
    rig.advance(1);
    assert_eq!(rig.engine.cx.db.key_count(), 0);
}

#[test]
fn a_key_that_returns_soon_after_eviction_skips_probation() {
    let mut rig = cache("allkeys-s3fifo");
    visit(&mut rig, 0..1400, &[]);
    assert_eq!(visit(&mut rig, 100..200, &[]), 100);
    visit(&mut rig, 10_000..14_000, &[]);
    assert!(visit(&mut rig, 100..200, &[]) < 5);
}

#[test]
fn volatile_s3fifo_follows_ttls_as_they_come_and_go() {
    let mut rig = Rig::with(&[("maxmemory-policy", "volatile-s3fifo")]);
    rig.run("SET kept 1 EX 100\nPERSIST kept\nSET late 1\nEXPIRE late 100\nSET a 1 EX 100\nRENAME a b\nSET c 1 EX 9\nMOVE c 1");
    rig.run("CONFIG SET maxmemory 1");
    rig.advance(1);
    assert_eq!((rig.run("KEYS *"), rig.engine.cx.db.key_count()), (r#"["kept"]"#.into(), 1));
}

#[test]
fn policies_can_be_switched_on_a_full_cache_and_queues_cost_nothing_afterwards() {
    let (mut rig, mut first) = (cache("allkeys-lfu"), 0);
    for policy in ["allkeys-s3fifo", "allkeys-lru", "allkeys-s3fifo", "allkeys-lfu"] {
        assert_eq!(visit(&mut rig, first..first + 1500, &[]), 1500);
        rig.run(&format!("CONFIG SET maxmemory-policy {policy}"));
        assert!(rig.engine.cx.db.key_count() > 950);
        first += 1500;
    }
    let dict = rig.engine.cx.db.dict();
    let entries: usize = dict.iter().map(|item| item.allocated()).sum();
    assert!(memory::allocated() - entries - dict.table_bytes() < 64);
}

#[test]
fn tickets_of_deleted_keys_do_not_pile_up() {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-s3fifo")]);
    rig.run(&"SET a 1\nDEL a\n".repeat(5000));
    assert!(memory::allocated() < 4000);
    visit(&mut rig, 0..5000, &[b"PX", b"10"]);
    rig.advance(200);
    assert!(memory::allocated() < 4000);
}

#[test]
fn default_ttl_reaches_new_and_replaced_keys_only() {
    let mut rig = Rig::with(&[("default-ttl", "60")]);
    rig.record_effects();
    rig.run("RPUSH list a");
    assert_eq!(
        rig.effects(),
        format!("MULTI, SELECT 0, RPUSH list a, PEXPIREAT list {}, EXEC", START + 60_000)
    );
    rig.check(
        "TTL list => 60
         SET a 1 EX 5 => OK
         TTL a => 5
         SET a 1 => OK
         TTL a => 60
         PERSIST a => 1
         INCR a => 2
         SET a 3 KEEPTTL => OK
         RENAME a b => OK
         TTL b => -1
         INCR c => 1
         APPEND d x => 1
         SADD s m => 1
         SUNIONSTORE list s => 1
         HSETEX h FXX FIELDS 1 f v => 0",
    );
    assert_eq!(rig.run("TTL c\nTTL d\nTTL list\nEXISTS h"), "60 60 60 0");
}

#[test]
fn jitter_shortens_relative_ttls_and_leaves_deadlines_alone() {
    let mut rig = Rig::with(&[("ttl-jitter", "20"), ("default-ttl", "100")]);
    for write in ["SET a 1 EX 100", "SET a 1", "PEXPIRE a 100000"] {
        let ttls: BTreeSet<u32> = (0..300)
            .map(|_| rig.run(&format!("{write}\nTTL a")).rsplit(' ').next().unwrap().parse().unwrap())
            .collect();
        assert_eq!(ttls, (80..=100).collect(), "{write}");
    }
    rig.check(&format!("PEXPIREAT a {} => 1\nPTTL a => 5000", START + 5000));
}

#[test]
fn limits_follow_the_container() {
    let resolve = |maxmemory: Option<&str>, container: Option<usize>| {
        let config =
            maxmemory.map_or(Config::default(), |value| Config::default().set("maxmemory", value).unwrap());
        let mut settings = config.into_parts().0;
        settings.resolve_limits(MemorySupply {
            ram: 8000 * MB,
            container: container.map(|limit| limit * MB),
            is_shared: false,
        });
        (settings.maxmemory.bytes / MB, settings.maxmemory_clients.bytes / MB)
    };
    assert_eq!(resolve(None, None), (0, 0));
    assert_eq!(resolve(None, Some(1 << 40)), (0, 0));
    assert_eq!(resolve(None, Some(1000)), (744, 372));
    assert_eq!(resolve(None, Some(64)), (42, 64));
    assert_eq!(resolve(Some("0"), Some(1000)), (0, 0));
    assert_eq!(resolve(Some("75%"), Some(1000)).0, 750);
    assert_eq!(resolve(Some("75%"), None).0, 6000);
    assert!(Config::default().set("maxmemory", "101%").is_err());
}

#[test]
fn an_embedded_server_takes_no_automatic_limit() {
    let supply = MemorySupply { ram: 8000 * MB, container: Some(1000 * MB), is_shared: true };
    for (value, bytes) in [("auto", 0), ("10%", 100 * MB)] {
        let mut settings = Config::default().set("maxmemory", value).unwrap().into_parts().0;
        settings.resolve_limits(supply);
        assert_eq!((settings.maxmemory.bytes, settings.spare_memory(supply)), (bytes, None));
    }
}

#[test]
fn the_largest_clients_are_closed_and_no_key_is_evicted() {
    let mut rig = Rig::with(&[
        ("maxmemory", "2mb"),
        ("maxmemory-policy", "allkeys-lru"),
        ("maxmemory-clients", "100%"),
    ]);
    visit(&mut rig, 0..1000, &[]);
    let [small, large, exempt] = [(); 3].map(|()| rig.connect());
    rig.run_as(exempt, "CLIENT NO-EVICT on");
    for (client, commands) in [(small, 10), (large, 50), (exempt, 0)] {
        rig.run_as(client, &format!("MULTI\n{}", format!("ECHO {:050000}\n", 0).repeat(commands)));
    }
    rig.advance(100);
    assert_eq!([small, large, exempt].map(|client| rig.is_closed(client)), [false, true, false]);
    assert_eq!((rig.info_number("evicted_clients"), rig.info_number("evicted_keys")), (1, 0));
}

#[test]
fn bitop_gives_a_key_that_it_replaces_the_default_ttl() {
    Rig::with(&[("default-ttl", "100")])
        .check("SET a x => OK\nSET d x EX 5 => OK\nBITOP NOT d a => 1\nTTL d => 100");
}
