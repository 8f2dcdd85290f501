use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;
use crate::keyspace::{Cause, Event, Keyspace, PrefixReport};

/// An application that fills the cache after each miss. It skips the protocol, which would take most of the time.
struct Application {
    rig: Rig,
    rng: SmallRng,
}

impl Application {
    fn new(policy: &str, room: usize) -> Self {
        let mut rig = Rig::with(&[("maxmemory-policy", policy), ("value-compression", "no")]);
        // Other threads' memory would otherwise count as this server's.
        rig.engine.cx.db.limit.startup = 0;
        rig.run(&format!("CONFIG SET maxmemory {room}"));
        Self { rig, rng: SmallRng::seed_from_u64(7) }
    }

    fn db(&mut self) -> &mut Keyspace {
        &mut self.rig.engine.cx.db
    }

    fn pass(&mut self, millis: u64) {
        self.rig.skip(millis);
        self.rig.engine.cx.sync_clocks();
        while self.db().sweep() {}
    }

    fn write(&mut self, key: &str, ttl: Option<i64>) {
        let db = self.db();
        while db.is_over_memory_limit() && db.evict() {}
        let deadline = ttl.map(|ttl| db.now() + ttl);
        let mut guard = db.edit(key.as_bytes());
        guard.set_string(&[0; 400], deadline);
        guard.changed(Event::generic("set"));
    }

    /// True for a miss.
    fn read(&mut self, key: &str, ttl: Option<i64>) -> bool {
        let is_miss = self.db().item(key.as_bytes()).is_none();
        if is_miss {
            self.write(key, ttl);
        }
        is_miss
    }

    /// Close to Zipf's law with an exponent of 0.75.
    fn popular(&mut self, keys: u32) -> u32 {
        (self.rng.random::<f64>().powi(4) * f64::from(keys)) as u32
    }

    fn row(&mut self, prefix: &str) -> PrefixReport {
        self.db()
            .prefixes(true)
            .unwrap()
            .into_iter()
            .find(|row| row.prefix == prefix.as_bytes())
            .expect(prefix)
    }
}

#[track_caller]
fn assert_near(estimate: u64, truth: u64, percent: u64) {
    assert!(
        estimate.abs_diff(truth) * 100 <= truth * percent,
        "{estimate} is not within {percent}% of {truth}"
    );
}

#[test]
fn planted_causes_are_found_and_counted() {
    let mut app = Application::new("allkeys-s3fifo", 2 << 20);
    let mut misses = [0; 2];
    for step in 0..15_000 {
        for _ in 0..6 {
            let key = format!("product:{}", app.popular(12_000));
            misses[0] += u64::from(app.read(&key, None));
        }
        let key = format!("session:{}", app.rng.random_range(0..1000));
        misses[1] += u64::from(app.read(&key, Some(20)));
        app.db().item(format!("flag:{}", step % 700).as_bytes());
        app.write(&format!("search:{step}"), None);
        app.pass(1);
    }
    for (prefix, misses, cause) in [
        ("product:", misses[0], Cause::Evicted),
        ("session:", misses[1], Cause::Expired),
        ("flag:", 15_000, Cause::Unknown),
    ] {
        let row = app.row(prefix);
        assert_near(row.misses(), misses, 10);
        assert!(row.causes[cause as usize] * 2 > misses, "{row:?}");
    }
    let held = app.db().dict().iter().filter(|item| item.key().starts_with(b"product:")).count() as u64;
    assert_near(app.row("product:").keys, held, 10);
    assert_near(app.row("product:").hits, 90_000 - misses[0], 10);
    assert_near(app.row("search:").evicted_unread, 15_000, 20);
    assert!(app.db().insight.allocated() <= 256 << 10);

    let advice = app.rig.run("CACHE DOCTOR").replace('\\', "");
    assert!(advice.starts_with(r#""Keys under "product:" are evicted"#), "{advice}");
    for finding in
        [r#""session:" expire"#, r#""flag:" are asked for and never"#, r#""search:" are written"#, "Twice"]
    {
        assert!(advice.contains(finding), "{advice}");
    }
}

/// The miss ratio of the later requests, and the curve of those.
fn run(policy: &str, room: usize, ttl: Option<i64>) -> (f64, Vec<f64>) {
    const REQUESTS: u32 = 120_000;
    let mut app = Application::new(policy, room);
    let mut misses = 0;
    for request in 0..REQUESTS {
        if request == REQUESTS / 3 {
            app.rig.run("CONFIG RESETSTAT");
            misses = 0;
        }
        let key = format!("item:{}", app.popular(40_000));
        misses += u32::from(app.read(&key, ttl));
        if request % 10 == 0 {
            app.pass(10);
        }
    }
    let curve = app.db().curve().unwrap().iter().map(|point| point.miss_ratio).collect();
    (f64::from(misses) / f64::from(REQUESTS / 3 * 2), curve)
}

fn check_curve(policy: &str, ttl: Option<i64>) {
    const ROOM: usize = 2 << 20;
    let (_, curve) = run(policy, ROOM, ttl);
    for (foretold, room) in [(curve[0], ROOM / 4), (curve[4], ROOM * 4)] {
        let (met, _) = run(policy, room, ttl);
        println!("{policy} at {room}: foretold {foretold:.3}, met {met:.3}");
        assert!((foretold - met).abs() < 0.04, "{policy} at {room}: foretold {foretold:.3}, met {met:.3}");
    }
}

#[test]
fn the_curve_foretells_s3fifo() {
    check_curve("allkeys-s3fifo", None);
}

#[test]
fn the_curve_foretells_lfu() {
    check_curve("allkeys-lfu", None);
}

#[test]
fn the_curve_foretells_lru_where_ttls_limit_what_memory_can_do() {
    check_curve("volatile-lru", Some(15_000));
}

#[test]
fn the_sample_stays_in_its_budget_however_many_keys_and_prefixes_there_are() {
    let mut app = Application::new("allkeys-lru", 20 << 20);
    for n in 0..170_000_u32 {
        let name: String = (0..3).map(|place| char::from(b'g' + (n >> (4 * place) & 15) as u8)).collect();
        app.read(&format!("{}:{n}", name.repeat(7)), None);
    }
    assert!((200 << 10..=256 << 10).contains(&app.db().insight.allocated()));
    let rows = app.db().prefixes(true).unwrap();
    assert!(rows.len() <= 256);
    assert_near(rows.iter().map(PrefixReport::misses).sum(), 170_000, 1);
    app.rig.check("SWAPDB 0 1 => OK\nFLUSHALL => OK\nCONFIG SET cache-insight no => OK");
    assert_eq!(app.db().insight.allocated(), 0);
}

#[test]
fn small_counts_are_exact_and_a_reset_keeps_what_is_known_about_keys() {
    let mut rig = Rig::new();
    rig.check("CACHE PREFIXES => []\nCACHE CURVE => -ERR there is no maxmemory to compare other limits with");
    rig.check("CONFIG SET maxmemory 1gb => OK\nCACHE CURVE => -ERR too few reads have been seen so far");
    rig.run("SET a:1 v\nSET a:2 v PX 5\nSET a:3 v\nDEL a:3\nGET a:1\nGET a:9");
    rig.advance(100);
    rig.run("CONFIG RESETSTAT\nGET a:1\nGET a:1\nGET a:2\nGET a:3\nGET a:3\nGET a:4");
    assert_eq!(
        rig.run("CACHE PREFIXES").replace('"', ""),
        "[[prefix a: keys 1 bytes 32 hits 2 misses 4 misses-evicted 0 misses-expired 1 misses-deleted 2 \
         misses-unknown 1 evicted-unread 0]]"
    );
    rig.check("CONFIG SET cache-insight no => OK\nCACHE PREFIXES => -ERR cache-insight is off");
}

#[test]
fn a_hot_key_has_the_highest_frequency_under_s3fifo() {
    let mut app = Application::new("allkeys-s3fifo", 8 << 20);
    for n in 0..20_000 {
        app.read(&format!("item:{}", if n % 10 == 0 { 77 } else { n % 500 }), None);
    }
    let frequency = |n: &u32| app.rig.run(&format!("OBJECT FREQ item:{n}")).parse::<u8>().ok();
    assert_eq!((0..500).max_by_key(frequency), Some(77));
}
