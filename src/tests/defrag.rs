use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;
use crate::clock::{MICROSECOND, MILLISECOND};
use crate::memory;

const MB: usize = 1 << 20;

fn heap_resident() -> usize {
    let usage = memory::usage();
    usage.pages + usage.empty_pages + usage.large
}

/// Leaves a fifth of 15,000 keys, scattered over their pages.
fn fragment(rig: &mut Rig) {
    (0..15_000).for_each(|n| _ = rig.call(&[b"SETEX", n.to_string().as_bytes(), b"1000", &[0; 450]]));
    rig.run(&(0..15_000).filter(|n| n % 5 != 0).map(|n| format!("DEL {n}\n")).collect::<String>());
}

#[test]
fn memory_goes_back_after_a_mass_delete_and_then_no_work_is_done() {
    let mut rig = Rig::new();
    fragment(&mut rig);
    assert!(heap_resident() > 4 * memory::allocated());
    rig.advance(2000);
    assert!(heap_resident() < memory::allocated() + MB, "{} for {}", heap_resident(), memory::allocated());
    let visited =
        |rig: &mut Rig| rig.info_number("active_defrag_hits") + rig.info_number("active_defrag_misses");
    let before = visited(&mut rig);
    rig.advance(5000);
    assert!(before > 3000 && visited(&mut rig) == before);
}

#[test]
fn values_are_read_only_if_moving_the_entries_is_not_enough() {
    for has_sparse_values in [false, true] {
        let mut rig = Rig::new();
        rig.run("SELECT 3");
        let keep_one_in = if has_sparse_values { 5 } else { 1 };
        (0..3000).for_each(|n| _ = rig.call(&[b"RPUSH", format!("list{n}").as_bytes(), &[0; 900]]));
        (0..3000).filter(|n| n % keep_one_in != 0).for_each(|n| _ = rig.run(&format!("DEL list{n}")));
        fragment(&mut rig);
        rig.advance(2000);
        assert!(heap_resident() < memory::allocated() + MB);
        let looked_at =
            rig.info_number("active_defrag_key_hits") + rig.info_number("active_defrag_key_misses");
        assert_eq!(looked_at > 3000 + 3000 / keep_one_in, has_sparse_values, "{looked_at}");
    }
}

#[test]
fn each_threshold_and_the_switch_can_hold_it_back() {
    for (directive, off, on) in [
        ("activedefrag", "no", "yes"),
        ("active-defrag-ignore-bytes", "10mb", "3mb"),
        ("active-defrag-threshold-lower", "500", "200"),
    ] {
        let mut rig = Rig::with(&[(directive, off)]);
        fragment(&mut rig);
        rig.advance(500);
        assert_eq!(rig.info_number("active_defrag_hits"), 0, "{directive}");
        rig.run(&format!("CONFIG SET {directive} {on}"));
        rig.advance(500);
        assert_ne!(rig.info_number("active_defrag_hits"), 0, "{directive}");
    }
}

#[test]
fn effort_rises_from_cycle_min_to_cycle_max() {
    for (upper, least, most) in [("100", 4, 4), ("700", 3, 3)] {
        let limits = [
            ("active-defrag-cycle-min", "2"),
            ("active-defrag-cycle-max", "4"),
            ("active-defrag-threshold-upper", upper),
        ];
        let mut rig = Rig::with(&limits);
        fragment(&mut rig);
        // Each step takes this long, so the tick's time is up before the pass is over.
        rig.time.cost_of_reading.set(2 * MILLISECOND);
        let started = rig.time.elapsed.get();
        rig.engine.plan_defragmenting(100 * MILLISECOND);
        while rig.engine.defragmenter.wants_slice() {
            rig.engine.defragment_slice();
        }
        assert!(
            (least..=most).contains(&rig.engine.defragmenter.effort_percent()),
            "{}",
            rig.engine.defragmenter.effort_percent()
        );
        assert!(rig.time.elapsed.get() - started < 10 * MILLISECOND);
    }
}

#[test]
fn resident_memory_follows_the_limit_as_sizes_shift_even_without_the_cron() {
    let (limit, mut rng) = (12 * MB, SmallRng::seed_from_u64(1));
    let mut rig = Rig::with(&[("maxmemory", "12mb"), ("maxmemory-policy", "allkeys-random")]);
    for size in [400, 3000, 40_000, 1000] {
        let value = vec![b'x'; size];
        for _ in 0..limit / size * 3 / 2 {
            assert_eq!(rig.call(&[b"SET", &rng.random::<u64>().to_le_bytes(), &value]), b"+OK\r\n");
            assert!(heap_resident() < limit * 110 / 100, "{} with values of {size}", heap_resident());
        }
        assert!(memory::allocated() > limit * 95 / 100);
    }
}

fn random_write(rng: &mut SmallRng, is_shrinking: bool) -> String {
    // Low key numbers get most writes, so there are big values and small ones.
    let key = rng.random_range(0..300) >> rng.random_range(0..12);
    let (n, ttl) = (rng.random_range(0..1500), rng.random_range(1000..2000));
    let member = format!("{n:0width$}", width = n % 40);
    match (rng.random_range(0..7), is_shrinking) {
        (0, false) => format!("SET s{n} {member} EX {ttl}"),
        (0, true) => format!("DEL s{n}"),
        (1, false) => format!("HSET h{key} {member} {member}"),
        (1 | 6, true) => format!("HDEL h{key} {member}"),
        (2, false) => format!("RPUSH l{key} {member}"),
        (2, true) => format!("LREM l{key} 1 {member}"),
        (3, false) => format!("SADD e{key} {member}"),
        (3, true) => format!("SREM e{key} {member}"),
        (4, false) => format!("ZADD z{key} {ttl} {member}"),
        (4, true) => format!("ZREM z{key} {member}"),
        (5, false) => format!(
            "XADD x{key} 1-* {member} v\nXGROUP CREATE x{key} g 0\nXREADGROUP GROUP g c{} STREAMS x{key} >",
            n % 3
        ),
        (5, true) => format!("XDEL x{key} 1-{n}\nXACK x{key} g 1-{n}"),
        _ => format!("HEXPIRE h{key} {ttl} FIELDS 1 {member}"),
    }
}

#[test]
fn defragmenting_in_the_middle_of_writes_changes_no_data() {
    let transcript = |seed: u64, active: &'static str| {
        // A thread has a heap, and table seeds, of its own.
        let run = move || {
            let eager = [
                ("activedefrag", active),
                ("active-defrag-ignore-bytes", "1"),
                ("active-defrag-threshold-lower", "0"),
            ];
            let (mut rig, mut rng, mut replies) =
                (Rig::with(&eager), SmallRng::seed_from_u64(seed), Vec::new());
            let mut ballast = Vec::new();
            for round in 0..200 {
                // Filling the open pages spreads the data over many, which are sparse once the ballast goes.
                if round % 10 == 0 {
                    let sizes = (20..120).step_by(8).chain([250, 500, 1000, 2000, 4000]);
                    let blocks = sizes.flat_map(|size| std::iter::repeat_n(size, (64 << 10) / size));
                    ballast
                        .extend(blocks.map(|size| memory::Vec::<u8>::with_capacity_in(size, memory::Data)));
                } else if round % 30 == 25 {
                    ballast.clear();
                }
                let writes: Vec<_> = (0..60).map(|_| random_write(&mut rng, round / 50 % 2 == 1)).collect();
                replies.push(rig.run(&writes.join("\n")));
                // Costly readings end each slice after a few steps; the clock is then put back.
                rig.time.cost_of_reading.set(50 * MICROSECOND);
                rig.engine.plan_defragmenting(100 * MILLISECOND);
                rig.engine.defragment_slice();
                rig.time.cost_of_reading.set(0);
                rig.time.elapsed.set((round + 1) * MILLISECOND);
            }
            for key in 0..300 {
                replies.push(rig.run(&format!(
                    "GET s{key}\nHGETALL h{key}\nLRANGE l{key} 0 -1\nSMEMBERS e{key}\nZRANGE z{key} 0 -1 WITHSCORES\n\
                     XINFO STREAM x{key} FULL COUNT 0\nPEXPIRETIME s{key}"
                )));
            }
            (replies, rig.info_number("active_defrag_hits"))
        };
        std::thread::spawn(run).join().unwrap()
    };
    for seed in [1, 2] {
        let ((plain, _), (defragmented, moved)) = (transcript(seed, "no"), transcript(seed, "yes"));
        assert!(plain == defragmented && moved > 200, "seed {seed}, {moved} blocks moved");
    }
}
