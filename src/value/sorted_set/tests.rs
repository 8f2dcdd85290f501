use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::value::defragment_fully;

type Model = HashMap<Vec<u8>, f64>;

fn in_order(model: &Model) -> Vec<(&[u8], f64)> {
    let mut members: Vec<_> = model.iter().map(|(member, &score)| (&member[..], score)).collect();
    members.sort_by(|a, b| (a.1, a.0).partial_cmp(&(b.1, b.0)).unwrap());
    members
}

/// Many ties, and every way of packing a score.
fn random_score(rng: &mut SmallRng) -> f64 {
    match rng.random_range(0..10) {
        0 => [f64::INFINITY, f64::NEG_INFINITY, -0.0, 2f64.powi(63), -1e300][rng.random_range(0..5)],
        1..5 => rng.random_range(-3..3).into(),
        _ => rng.random_range(-500.0..500.0),
    }
}

fn compare(set: &SortedSet, model: &Model, rng: &mut SmallRng) {
    let expected = in_order(model);
    assert_eq!(set.iter().collect::<Vec<_>>(), expected);
    let limit = random_score(rng);
    assert_eq!(set.count_scores(|score| score < limit), expected.partition_point(|pair| pair.1 < limit));
    let start = rng.random_range(0..=expected.len());
    let end = rng.random_range(start..=expected.len());
    let mut range = set.range(start..end);
    let mut ranks = start..end;
    while !ranks.is_empty() {
        let (found, rank) =
            if rng.random() { (range.next(), ranks.next()) } else { (range.next_back(), ranks.next_back()) };
        let (rank, (member, score)) = (rank.unwrap(), found.unwrap());
        assert_eq!((member, score), expected[rank]);
        assert_eq!((set.rank(member), set.score(member)), (Some((rank, score)), Some(score)));
    }
    assert_eq!((range.next(), range.next_back()), (None, None));
}

#[test]
fn both_forms_follow_a_model_and_free_everything() {
    for (seed, entries, names) in [(1, 1000, 60), (2, 0, 12), (3, 40, 1500)] {
        let (before, limits) = (memory::allocated(), Limits { entries, value: 64 });
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut set, mut model, mut cursor) = (SortedSet::default(), Model::new(), 0);
        for step in 0..4000 {
            let member = rng.random_range(0..names).to_string().repeat(step % 3).into_bytes();
            match rng.random_range(0..100) {
                0..75 => set.update(&member, limits, |old| {
                    let score = random_score(&mut rng);
                    assert_eq!(old, model.insert(member.clone(), score));
                    Some(score)
                }),
                75..97 => assert_eq!(set.remove(&member), model.remove(&member).is_some()),
                97 => {
                    let start = rng.random_range(0..=model.len());
                    let ranks = start..model.len().min(start + rng.random_range(0..30));
                    for (member, _) in &in_order(&model.clone())[ranks.clone()] {
                        model.remove(*member);
                    }
                    set.remove_range(ranks);
                }
                _ => {
                    memory::begin_compaction();
                    cursor = set.defragment(cursor);
                    compare(&set, &model, &mut rng);
                }
            }
        }
        memory::end_compaction();
        assert_eq!(set.encoding(), if entries == 1000 { "listpack" } else { "skiplist" });
        compare(&set.clone(), &model, &mut rng);
        drop(set);
        assert_eq!(memory::allocated(), before);
    }
}

#[test]
fn defragmenting_moves_entries_and_nodes_and_keeps_the_order() {
    let members = (0..40_000).map(|number| (format!("{number:05}"), f64::from(number / 100)));
    let mut set = SortedSet::from_members(members.clone(), Limits { entries: 0, value: 0 });
    let mut model = Model::new();
    for (index, (member, score)) in members.enumerate() {
        if index % 10 == 0 {
            model.insert(member.into_bytes(), score);
        } else {
            set.remove(member.as_bytes());
        }
    }
    let gain = memory::begin_compaction();
    let before = memory::usage().empty_pages;
    defragment_fully(&mut set);
    memory::end_compaction();
    assert!(gain > 1 << 20 && memory::usage().empty_pages >= before + gain * 9 / 10);
    compare(&set, &model, &mut SmallRng::seed_from_u64(1));
}

#[test]
fn the_reported_size_is_what_was_allocated() {
    let before = memory::allocated();
    let members = (0..5000).map(|number| (number.to_string(), f64::from(number * 7919 % 5003)));
    let set = SortedSet::from_members(members, Limits { entries: 128, value: 64 });
    let used = memory::allocated() - before;
    assert!(set.allocated(usize::MAX).abs_diff(used) < used / 100);
    assert!(set.allocated(5).abs_diff(used) < used / 5);
}
