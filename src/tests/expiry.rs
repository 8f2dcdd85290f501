use super::rig::{Rig, START};
use crate::clock::{MICROSECOND, MILLISECOND};
use crate::keyspace::ExpireCycle;

const SAMPLING_ONLY: &[(&str, &str)] = &[("active-expire-sweep", "no")];

fn fill(rig: &mut Rig, prefix: &str, count: usize, ttl: u64) {
    rig.run(&(0..count).map(|n| format!("SET {prefix}{n} v PX {ttl}\n")).collect::<String>());
}

fn fill_databases(rig: &mut Rig, databases: usize, count: usize) {
    for database in 0..databases {
        rig.run(&format!("SELECT {database}"));
        fill(rig, "k", count, 10);
    }
}

fn sizes(rig: &Rig) -> Vec<usize> {
    rig.engine.cx.db.databases().iter().map(|database| database.dict().len()).collect()
}

#[test]
fn a_key_lives_through_its_deadline_and_no_longer() {
    let mut rig = Rig::new();
    rig.run("SET a 1 PX 100");
    rig.skip(100);
    rig.check("GET a => \"1\"\nPTTL a => 0");
    rig.skip(1);
    rig.check("DBSIZE => 1\nGET a => nil\nDBSIZE => 0");
    assert_eq!(rig.info("expired_keys_lazy"), "1");
}

#[test]
fn no_command_shows_a_dead_key() {
    for line in [
        "EXISTS a => 0",
        "TYPE a => none",
        "TTL a => -2",
        "KEYS * => []",
        "SCAN 0 => [\"0\" []]",
        "RANDOMKEY => nil",
        "DEL a => 0",
        "INCR a => 1",
        "PERSIST a => 0",
        "RENAME a b => -ERR no such key",
        "COPY a b => 0",
        "MOVE a 1 => 0",
        "SETNX a 2 => 1",
        "MEMORY USAGE a => nil",
        "OBJECT ENCODING a => nil",
    ] {
        let mut rig = Rig::new();
        rig.run("SET a 5 PX 1");
        rig.skip(2);
        rig.check(line);
    }
}

#[test]
fn which_writes_keep_a_ttl() {
    Rig::new().check(&format!(
        "SET a 1 EX 100 => OK
         INCR a => 2
         APPEND a 0 => 2
         SET a 3 KEEPTTL => OK
         RENAME a b => OK
         COPY b c => 1
         MOVE c 1 => 1
         SET b 4 => OK
         TTL b => -1
         SELECT 1 => OK
         PEXPIRETIME c => {}
         EXPIRE c 9223372036854775807 => -ERR invalid expire time in 'expire' command
         PEXPIRE c 9223372036854775807 => -ERR invalid expire time in 'pexpire' command
         SET c 9 EX 9223372036854775 => -ERR invalid expire time in 'set' command
         GET c => \"3\"
         EXPIRE c 50 GT => 0
         EXPIRE c 50 NX => 0
         EXPIRE c 50 LT XX => 1
         TTL c => 50
         PEXPIREAT c 9223372036854775807 => 1
         EXPIRETIME c => 9223372036854776
         EXPIRE c -1 => 1
         EXISTS c => 0",
        START + 100_000
    ));
}

#[test]
fn the_sweep_wakes_at_each_deadline() {
    let mut rig = Rig::with(&[("notify-keyspace-events", "Ex"), ("hz", "1")]);
    let listener = rig.connect();
    rig.run_as(listener, "SUBSCRIBE __keyevent@0__:expired");
    fill(&mut rig, "long", 2000, 3_600_000);
    rig.run("SET second v PX 47\nSET first v PX 13");
    for (wait, key) in [(13, "first"), (33, "second")] {
        rig.advance(wait);
        assert_eq!(rig.received(listener), "");
        rig.advance(1);
        assert_eq!(rig.received(listener), format!(r#"["message" "__keyevent@0__:expired" "{key}"]"#));
    }
    assert_eq!((rig.info_number("expired_keys_swept"), rig.info_number("expired_lag_max_ms")), (2, 0));
}

#[test]
fn sampling_alone_leaves_dead_keys_among_many_live_ones() {
    for (sweep, is_exact) in [("no", false), ("yes", true)] {
        let mut rig = Rig::with(&[("active-expire-sweep", sweep)]);
        fill(&mut rig, "long", 12_000, 3_600_000);
        fill(&mut rig, "short", 1000, 10);
        rig.advance(500);
        assert_eq!(sizes(&rig)[0] == 12_000, is_exact);
        assert_eq!(rig.info_number("expired_keys_sampled") == 0, is_exact);
    }
}

#[test]
fn a_sample_is_twenty_keys_and_is_repeated_while_more_than_five_were_dead() {
    // With twenty keys the sample is all of them, so the number of dead ones in it is known.
    for (live, dead, first_sample, repeats) in [(0, 100, 20, true), (14, 6, 6, true), (15, 5, 5, false)] {
        let (mut rig, mut cycle) = (Rig::with(&[("databases", "1")]), ExpireCycle::default());
        fill(&mut rig, "live", live, 1000);
        fill(&mut rig, "dead", dead, 10);
        rig.skip(11);
        rig.engine.cx.sync_clocks();
        cycle.start_tick(&rig.engine.cx.db);
        cycle.step(&mut rig.engine.cx.db);
        assert_eq!((live + dead - sizes(&rig)[0], cycle.is_running()), (first_sample, repeats));
    }
}

#[test]
fn a_tick_visits_sixteen_databases_and_the_next_goes_on_from_there() {
    let mut rig = Rig::with(&[SAMPLING_ONLY[0], ("databases", "40")]);
    fill_databases(&mut rig, 40, 3);
    for emptied in [16, 32, 40] {
        rig.advance(100);
        assert_eq!(sizes(&rig), [vec![0; emptied], vec![3; 40 - emptied]].concat());
    }
}

#[test]
fn expiry_takes_a_quarter_of_each_tick_in_short_slices() {
    for (sweep, hz, budget) in
        [("no", 10, 25 * MILLISECOND), ("no", 50, 5 * MILLISECOND), ("yes", 50, 5 * MILLISECOND)]
    {
        let mut rig = Rig::with(&[("active-expire-sweep", sweep)]);
        fill(&mut rig, "k", 10_000, 10);
        rig.run(&format!("CONFIG SET hz {hz}"));
        rig.skip(100);
        rig.time.cost_of_reading.set(100 * MICROSECOND);
        while rig.engine.stats.expire_budget_spent == 0 {
            let before = rig.engine.stats.expire_nanos;
            rig.engine.run_jobs();
            assert_eq!(rig.engine.stats.expire_nanos - before, 500 * MICROSECOND);
        }
        rig.engine.run_jobs();
        assert_eq!(rig.engine.stats.expire_nanos, budget);
        assert_eq!(
            rig.engine.next_due(),
            (100 + 1000 / hz) * MILLISECOND,
            "nothing more until the next tick"
        );
        assert_ne!(sizes(&rig)[0], 0);
    }
}

#[test]
fn a_database_that_uses_up_the_budget_does_not_starve_the_next() {
    let mut rig = Rig::with(&[SAMPLING_ONLY[0], ("hz", "100")]);
    fill_databases(&mut rig, 2, 3000);
    rig.skip(11);
    rig.time.cost_of_reading.set(100 * MICROSECOND);
    rig.advance(16);
    assert_eq!(sizes(&rig)[..2], [2500, 2500]);
}

#[test]
fn the_cycle_reports_average_ttl_and_staleness() {
    let mut rig = Rig::with(SAMPLING_ONLY);
    fill(&mut rig, "live", 15, 10_100);
    fill(&mut rig, "dead", 5, 10);
    rig.advance(100);
    assert!(rig.info("db0").starts_with("keys=15,expires=15,avg_ttl=10000"));
    rig.advance(100);
    assert!(rig.info("db0").starts_with("keys=15,expires=15,avg_ttl=9998"));
    assert_eq!(rig.info("expired_stale_perc"), "1.25");
    assert_eq!(rig.info("expired_lag_max_ms"), "89");
}

#[test]
fn debug_can_stop_active_expiry() {
    let mut rig = Rig::with(&[("enable-debug-command", "yes")]);
    rig.run("DEBUG SET-ACTIVE-EXPIRE 0\nSET a 1 PX 1");
    rig.advance(500);
    rig.check("DBSIZE => 1\nDEBUG SET-ACTIVE-EXPIRE 1 => OK");
    rig.advance(1);
    rig.check("DBSIZE => 0");
}

#[test]
fn a_step_of_the_wall_clock_moves_deadlines_but_not_idle_times() {
    let mut rig = Rig::new();
    rig.run("SET a 1 EX 3600\nSET b 1");
    rig.time.wall_at_start.set((START + 7_200_000) * 1000);
    rig.advance(100);
    rig.check("DBSIZE => 1\nOBJECT IDLETIME b => 0");
}

#[test]
fn the_sweep_looks_only_into_databases_with_dead_keys_and_follows_swaps() {
    let mut rig = Rig::with(&[("databases", "5000"), ("hz", "1")]);
    for database in 0..100 {
        rig.run(&format!("SELECT {}\nSET long v EX 100\nSET short v PX {}", database * 50, database + 1));
    }
    rig.run("SWAPDB 50 4999\nSWAPDB 0 100");
    for left in (100..200).rev() {
        rig.advance(if left == 199 { 2 } else { 1 });
        assert_eq!(rig.engine.cx.db.key_count(), left);
    }
    assert!(rig.engine.cx.db.stats.databases_swept <= 300);
}

fn give_the_job_one_step(rig: &mut Rig) {
    rig.time.cost_of_reading.set(500 * MICROSECOND);
    rig.engine.run_jobs();
    rig.time.cost_of_reading.set(0);
}

#[test]
fn writers_of_deadlines_pay_for_a_backlog_and_others_do_not() {
    for write in ["SET k# v PX 10", "HSETEX h PX 10 FIELDS 1 f# v"] {
        let mut rig = Rig::new();
        let other = rig.connect();
        rig.run("HSET h lasting v");
        for round in 0..100 {
            let numbers = round * 200..(round + 1) * 200;
            rig.run(&numbers.map(|n| write.replace('#', &n.to_string()) + "\n").collect::<String>());
            rig.skip(5);
            if round % 5 == 0 {
                give_the_job_one_step(&mut rig);
            }
            assert!((round + 1) * 200 - rig.engine.cx.db.stats.expired_in_all() <= 3000, "{write}");
        }
        rig.skip(100);
        let expired = rig.engine.cx.db.stats.expired_in_all();
        rig.run_as(other, &"SET plain v\nGET plain\n".repeat(100));
        assert_eq!(rig.engine.cx.db.stats.expired_in_all(), expired);
    }
}

#[test]
fn a_writer_pays_for_its_own_deadlines_in_slices_and_not_for_the_whole_backlog() {
    let mut rig = Rig::new();
    fill(&mut rig, "old", 20_000, 10);
    rig.skip(100);
    give_the_job_one_step(&mut rig);
    rig.engine.cx.db.stats = Default::default();
    rig.time.cost_of_reading.set(100 * MICROSECOND);
    rig.run("SET one v EX 100");
    assert!(rig.engine.cx.db.stats.expired_in_all() <= 128);
    rig.run(r#"EVAL "for n = 1, 2000 do redis.call('SET', n, n, 'EX', 100) end" 0"#);
    assert!(rig.engine.cx.db.stats.expired_in_all() <= 6 * 128);
    rig.check("PING => PONG");
    assert!((2000..2200).contains(&rig.engine.cx.db.stats.expired_in_all()));
}

#[test]
fn writers_pay_for_a_backlog_that_arises_after_the_job_has_spent_its_budget() {
    let mut rig = Rig::with(&[("hz", "1")]);
    fill(&mut rig, "first", 1, 10);
    fill(&mut rig, "later", 1000, 700);
    rig.skip(11);
    rig.time.cost_of_reading.set(300 * MILLISECOND);
    rig.engine.run_jobs();
    rig.time.cost_of_reading.set(0);
    assert_eq!([rig.info_number("expired_keys"), rig.info_number("expired_time_cap_reached_count")], [1, 1]);
    rig.skip(200);
    fill(&mut rig, "new", 400, 100_000);
    assert!((401..=401 + 128).contains(&rig.info_number("expired_keys")));
}
