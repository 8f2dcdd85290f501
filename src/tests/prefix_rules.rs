use std::collections::BTreeSet;

use super::rig::{Rig, START};

fn with_rules(policy: &str, rules: &str) -> Rig {
    let mut rig = Rig::with(&[("maxmemory-policy", policy), ("prefix-rule", rules)]);
    rig.run(&format!("CONFIG SET maxmemory {}", rig.engine.cx.db.counted_memory() + 300_000));
    rig
}

/// Writes keys whose values do not compress, and counts those that are refused.
fn fill(rig: &mut Rig, prefix: &str, count: usize, ttl: &str) -> usize {
    let refused = (0..count).filter(|n| {
        let value: [u8; 200] = rand::RngExt::random(&mut rig.engine.cx.db.rng);
        rig.call(&[b"SET", format!("{prefix}{n}").as_bytes(), &value, b"EX", ttl.as_bytes()])
            .starts_with(b"-OOM")
    });
    refused.count()
}

fn count(rig: &Rig, prefix: &str) -> usize {
    rig.engine.cx.db.dict().iter().filter(|item| item.key().starts_with(prefix.as_bytes())).count()
}

#[test]
fn protected_keys_outlast_every_policy_and_writes_are_refused_only_when_no_others_are_left() {
    for policy in
        ["allkeys-s3fifo", "volatile-s3fifo", "allkeys-lru", "volatile-lfu", "allkeys-random", "volatile-ttl"]
    {
        let mut rig = with_rules(policy, "queue: no-evict queue:spare: default-ttl 0");
        assert_eq!(fill(&mut rig, "queue:spare:", 50, "100") + fill(&mut rig, "queue:a", 500, "100"), 0);
        assert_eq!(fill(&mut rig, "page:", 2000, "1000"), 0, "{policy}");
        assert_eq!(count(&rig, "queue:a"), 500, "{policy}");

        let refused = fill(&mut rig, "queue:b", 1000, "100");
        assert!(refused > 0, "{policy}");
        assert_eq!((count(&rig, "queue:"), count(&rig, "page:")), (1500 - refused, 0), "{policy}");
        assert!(rig.run("MEMORY DOCTOR").contains(&format!("{refused} writes were refused")));

        for n in 0..200 {
            rig.run(&format!("DEL queue:a{n}"));
        }
        assert_eq!(fill(&mut rig, "page:", 500, "1000"), 0, "{policy}");
        assert!(fill(&mut rig, "queue:c", 500, "100") > 0);
        rig.check("CONFIG SET prefix-rule \"\" => OK");
        assert_eq!(fill(&mut rig, "queue:d", 500, "100"), 0, "{policy}");
    }
}

#[test]
fn the_longest_prefix_decides_on_ttls_and_the_directives_fill_in() {
    let rules =
        "lock: default-ttl 0 ttl-jitter 0 page: default-ttl 1000 page:home: default-ttl 5 ttl-jitter 0";
    let mut rig = Rig::with(&[("default-ttl", "60"), ("ttl-jitter", "10"), ("prefix-rule", rules)]);
    let mut ttls = |commands: &str| -> BTreeSet<i64> {
        (0..50).map(|_| rig.run(commands).rsplit(' ').next().unwrap().parse().unwrap()).collect()
    };
    assert_eq!(ttls("SET lock:a 1\nPTTL lock:a"), [-1].into());
    assert_eq!(ttls("SET page:home:a 1\nPTTL page:home:a"), [5000].into());
    for command in ["SET lock:a 1 EX 9", "SETEX lock:a 9 1", "EXPIRE lock:a 9", "MSETEX 2 b 1 lock:a 1 EX 9"]
    {
        assert_eq!(ttls(&format!("{command}\nPTTL lock:a")), [9000].into(), "{command}");
    }
    for (key, most) in [("page:index", 1_000_000), ("page:a", 1_000_000), ("pag", 60_000)] {
        let ttls = ttls(&format!("SET {key} 1\nPTTL {key}"));
        assert!(ttls.len() > 20 && ttls.iter().all(|ttl| (most / 10 * 9..=most).contains(ttl)), "{key}");
    }
}

#[test]
fn each_use_renews_a_sliding_ttl_and_a_mere_look_does_not() {
    let mut rig = Rig::with(&[("prefix-rule", "s: sliding-ttl 10")]);
    rig.run("SET s:string 1 EX 1000\nHSET s:hash a 1\nSET other 1");
    for (command, key) in [
        ("GET s:string", "s:string"),
        ("HGET s:hash a", "s:hash"),
        ("MGET other s:string", "s:string"),
        ("HSET s:hash a 2", "s:hash"),
        ("SETNX s:string 2", "s:string"),
    ] {
        rig.advance(4000);
        assert_ne!(rig.run(&format!("PTTL {key}")), "10000");
        rig.run(command);
        assert_eq!(rig.run(&format!("PTTL {key}")), "10000", "{command}");
    }
    rig.advance(10_001);
    rig.check("KEYS * => [\"other\"]");
}

#[test]
fn replicas_hear_of_few_renewals_and_never_have_the_earlier_deadline() {
    let mut rig = Rig::with(&[("prefix-rule", "s: sliding-ttl 16")]);
    rig.record_effects();
    rig.run("SET s:a 1");
    assert_eq!(rig.effects(), format!("MULTI, SELECT 0, SET s:a 1, PEXPIREAT s:a {}, EXEC", START + 17_000));
    let mut theirs = START + 17_000;
    let mut renewals = 0;
    for _ in 0..1000 {
        rig.skip(10);
        rig.run("GET s:a\nGET s:a");
        if let effects = rig.effects()
            && !effects.is_empty()
        {
            theirs = effects.strip_prefix("PEXPIREAT s:a ").unwrap().parse().unwrap();
            renewals += 1;
        }
        let own: i64 = rig.run("PEXPIRETIME s:a").parse().unwrap();
        assert!((own..=own + 1000).contains(&theirs));
    }
    assert_eq!(renewals, 10);
    rig.run("CLIENT PAUSE 5000 WRITE");
    rig.skip(2000);
    rig.check("GET s:a => \"1\"\nPTTL s:a => 14000");
    assert_eq!(rig.effects(), "");
}

#[test]
fn rules_read_back_as_they_were_set_and_bad_ones_change_nothing() {
    let mut rig = Rig::new();
    let rules = r#""a\x20b\xff" no-evict "no-evict" ttl-jitter 5 q: no-evict sliding-ttl 9"#;
    assert_eq!(rig.call(&[b"CONFIG", b"SET", b"prefix-rule", rules.as_bytes()]), b"+OK\r\n");
    for bad in ["q:", "q: evict", "q: default-ttl", "q: ttl-jitter 100", "q: sliding-ttl 0", "\"q no-evict"] {
        assert!(
            rig.call(&[b"CONFIG", b"SET", b"prefix-rule", bad.as_bytes()])
                .starts_with(b"-ERR CONFIG SET failed")
        );
    }
    assert!(rig.call(&[b"CONFIG", b"GET", b"prefix-rule"]).ends_with(format!("\n{rules}\r\n").as_bytes()));
    assert!(rig.engine.cx.settings.prefix_rule.protects(b"a b\xff1"));
}
