use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::memory::{self, Buffer, Relocate};

/// Key to (value, is an object, deadline).
type Model = BTreeMap<Vec<u8>, (Vec<u8>, bool, Option<i64>)>;

fn key(n: usize) -> Vec<u8> {
    format!("{n:0width$}", width = if n.is_multiple_of(97) { 250 + n % 10 } else { n % 9 }).into_bytes()
}

fn put(dict: &mut Dict<Buffer>, key: &[u8], deadline: Option<i64>) {
    dict.insert(Entry::new(key, Payload::Inline(b"v"), deadline));
}

fn contents(dict: &Dict<Buffer>) -> Model {
    let describe = |entry: EntryRef<Buffer>| {
        let value = entry.object().map_or(entry.inline(), |object| object).to_vec();
        (entry.key().to_vec(), (value, entry.object().is_some(), entry.deadline()))
    };
    dict.iter().map(describe).collect()
}

fn defragment(dict: &mut Dict<Buffer>) {
    memory::begin_compaction();
    let mut cursor = dict.defragment(0, |_, object| object.relocate());
    while cursor != 0 {
        cursor = dict.defragment(cursor, |_, object| object.relocate());
    }
    memory::end_compaction();
}

#[test]
fn follows_a_model_through_growth_shrinking_expiry_and_compaction() {
    // Few distinct deadlines make runs of equal ones; many make chunks split.
    for (seed, spread) in [(1, 3), (2, 300), (3, 1_000_000)] {
        let (mut rng, mut dict, mut model) = (SmallRng::seed_from_u64(seed), Dict::default(), Model::new());
        for step in 0..60_000i64 {
            let key = key(rng.random_range(0..6000));
            let now = step / 6000 * spread / 8;
            let deadline = rng.random_ratio(3, 4).then(|| now + rng.random_range(0..=spread));
            let shrinking = step / 15_000 % 2 == 1;
            assert_eq!(dict.get(&key).is_some(), model.contains_key(&key));
            match (rng.random_range(0..if shrinking { 100 } else { 6 }), dict.find(&key)) {
                (0..=2, location) => {
                    let (value, object) = (vec![step as u8; rng.random_range(0..40)], rng.random_ratio(1, 4));
                    let payload = if object {
                        Payload::Object(Buffer::from(&value[..]))
                    } else {
                        Payload::Inline(&value)
                    };
                    match location {
                        Some(location) => drop(dict.replace(location, payload, deadline)),
                        None => _ = dict.insert(Entry::new(&key, payload, deadline)),
                    }
                    model.insert(key, (value, object, deadline));
                }
                (3, Some(location)) => {
                    dict.set_deadline(location, deadline);
                    model.get_mut(&key).unwrap().2 = deadline;
                }
                (4, Some(location)) if !model[&key].1 => {
                    let value = &mut model.get_mut(&key).unwrap().0;
                    value.resize(value.len() + rng.random_range(1..12), 0);
                    value[0] = 7;
                    dict.edit_inline(location, value.len())[0] = 7;
                }
                _ => assert_eq!(dict.remove(&key).is_some(), model.remove(&key).is_some()),
            }
            if step % 2000 == 1999 {
                defragment(&mut dict);
                check_and_expire(&mut dict, &mut model, now);
            }
        }
        check_and_expire(&mut dict, &mut model, i64::MAX);
        model.keys().for_each(|key| drop(dict.remove(key).unwrap()));
        assert_eq!(memory::allocated(), 0, "an emptied dict holds no memory");
    }
}

fn check_and_expire(dict: &mut Dict<Buffer>, model: &mut Model, now: i64) {
    assert!(contents(dict) == *model);
    assert_eq!(dict.expiring_len(), model.values().filter(|value| value.2.is_some()).count());
    let mut last = i64::MIN;
    while let due @ [_, ..] = &dict.remove_due(now)[..] {
        for entry in due {
            let deadline = model.remove(entry.view().key()).unwrap().2.unwrap();
            assert!(last <= deadline && deadline < now);
            last = deadline;
        }
    }
    let earliest = model.values().filter_map(|value| value.2).min();
    assert!(earliest.is_none_or(|deadline| deadline >= now));
    assert_eq!(dict.soonest().and_then(EntryRef::deadline), earliest);
    assert!(
        dict.earliest_deadline() <= earliest && dict.earliest_deadline().is_none_or(|bound| bound >= now)
    );
}

#[test]
fn scan_visits_lasting_keys_exactly_once_across_growth_and_shrinking() {
    for (seed, lasting) in [(1, 5), (2, 300), (3, 3000)] {
        let (mut rng, mut dict) = (SmallRng::seed_from_u64(seed), Dict::default());
        (0..lasting).for_each(|n| put(&mut dict, &key(n), None));
        let (mut seen, mut cursor, mut passing) = (BTreeSet::new(), 0, 0);
        for step in 0.. {
            if step < 4 || step % 60 == 0 {
                let target = if rng.random() { rng.random_range(0..8000) } else { 0 };
                (passing..target).for_each(|n| put(&mut dict, &key(10_000 + n), None));
                (target..passing).for_each(|n| drop(dict.remove(&key(10_000 + n))));
                passing = target;
            }
            cursor = dict.scan(cursor, |entry| assert!(seen.insert(entry.key().to_vec()), "seen twice"));
            if cursor == 0 {
                break;
            }
        }
        assert!((0..lasting).all(|n| seen.contains(&key(n))));
    }
}

#[test]
fn merging_keeps_the_keys_that_had_overflowed_their_buckets() {
    let mut dict = Dict::default();
    (0..100_000).for_each(|n| put(&mut dict, &key(n), None));
    let full = dict.table_bytes();
    // The last keys in are the likeliest to have found their bucket full, so they stay the longest.
    for n in 0..100_000 {
        assert!(dict.remove(&key(n)).is_some(), "key {n} is lost");
        assert!(n != 90_000 || dict.table_bytes() < full / 4);
    }
}

#[test]
fn random_picks_are_uniform() {
    let (mut rng, mut dict) = (SmallRng::seed_from_u64(1), Dict::default());
    (0..1500).for_each(|n| put(&mut dict, &key(n), Some(rng.random_range(0..1000))));
    for pick in [Dict::random, Dict::random_expiring] {
        let mut counts = BTreeMap::new();
        (0..75_000).for_each(|_| *counts.entry(pick(&dict, &mut rng).unwrap().key()).or_insert(0.0) += 1.0);
        let chi_squared: f64 = counts.values().map(|count: &f64| (count - 50.0).powi(2) / 50.0).sum();
        assert!(counts.len() == 1500 && chi_squared < 1750.0, "chi squared {chi_squared}");
    }
}

#[test]
fn table_bytes_per_key_hardly_depend_on_size() {
    let mut dict = Dict::default();
    for n in 1..=120_000 {
        put(&mut dict, &key(n), None);
        if n >= 30_000 && n % 5000 == 0 {
            assert!((10 * n..13 * n).contains(&dict.table_bytes()), "{} bytes for {n}", dict.table_bytes());
        }
    }
}

#[test]
fn renaming_keeps_value_deadline_and_access() {
    let entry = Entry::new(b"a", Payload::Object(Buffer::from(&b"value"[..])), Some(5));
    entry.view().set_access(9);
    let entry = entry.renamed(&[b'k'; 300]);
    let view = entry.view();
    assert_eq!(
        (view.key().len(), &**view.object().unwrap(), view.deadline(), view.access()),
        (300, &b"value"[..], Some(5), 9)
    );
}

#[test]
fn guesses_find_most_keys_and_lapse_when_an_entry_moves_or_goes() {
    let (mut dict, mut batch) = (Dict::<Buffer>::default(), PrefetchBatch::default());
    let keys: Vec<_> = (0..12_000).map(key).collect();
    keys.iter().step_by(2).for_each(|key| put(&mut dict, key, None));
    let mut confirmed = 0;
    for keys in keys.chunks(64) {
        batch.clear();
        batch.extend(keys.iter().map(|key| dict.hash(key)));
        dict.prefetch_all(&mut batch);
        for (index, key) in keys.iter().enumerate() {
            if let Some((location, entry)) = dict.confirm(&batch, index, key) {
                assert!(Some(entry) == dict.get(key) && entry == dict.at(location));
                confirmed += 1;
            }
        }
        assert!((keys.len()..64).all(|index| dict.prefetched(&batch, index).is_none()));
    }
    // The rest share a tag with an earlier entry of their bucket.
    assert!(confirmed > dict.len() * 97 / 100, "{confirmed}");

    let changes: [fn(&mut Dict<Buffer>, EntryPosition); 2] = [
        |dict, location| dict.set_deadline(location, Some(1)),
        |dict, location| drop(dict.remove_at(location)),
    ];
    for change in changes {
        dict.prefetch_all(&mut batch);
        assert!(dict.prefetched(&batch, 0).is_some() && dict.clone().prefetched(&batch, 0).is_none());
        let location = dict.find(&keys[2]).unwrap();
        change(&mut dict, location);
        assert!(dict.prefetched(&batch, 0).is_none());
    }
}
