use std::collections::VecDeque;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::value::defragment_fully;

const DEFAULT: ListLimits = ListLimits { bytes: 8192, elements: usize::MAX };

type Model = VecDeque<Vec<u8>>;

/// Few distinct values, so that removals find some; up to `longest` bytes, so that nodes and groups fill.
fn element(rng: &mut SmallRng, longest: usize) -> Vec<u8> {
    match rng.random_range(0..12) {
        kind @ 0..4 => (-7i64).pow(kind * 5).to_string().into_bytes(),
        kind => vec![b'a' + kind as u8; longest >> (kind - 4)],
    }
}

fn change(list: &mut List, model: &mut Model, rng: &mut SmallRng, longest: usize, limits: ListLimits) {
    let (value, index) = (element(rng, longest), rng.random_range(0..=model.len()));
    let end = if rng.random() { End::Left } else { End::Right };
    let count = if rng.random_ratio(1, 150) { index } else { rng.random_range(0..3) };
    let take = |model: &mut Model| if end == End::Left { model.pop_front() } else { model.pop_back() };
    match rng.random_range(0..12) {
        0 => {
            let mut popped = Vec::new();
            list.pop(end, count, limits, |element| popped.push(element.text().to_vec()));
            assert_eq!(popped, (0..count).map_while(|_| take(model)).collect::<Vec<_>>());
        }
        1 => {
            list.discard(end, count, limits);
            (0..count).for_each(|_| _ = take(model));
        }
        2 => {
            let mut found: Vec<_> = (0..model.len()).filter(|&at| model[at] == value).collect();
            let spared = found.len().saturating_sub(count);
            found.drain(if end == End::Left { found.len() - spared..found.len() } else { 0..spared });
            assert_eq!(list.remove(&value, end, count, limits), found.len());
            found.iter().rev().for_each(|&at| _ = model.remove(at));
        }
        3 if index < model.len() => {
            list.set(index, &value, limits);
            model[index] = value;
        }
        4..7 => {
            list.insert(index, &value, limits);
            model.insert(index, value);
        }
        _ => {
            list.push(end, &value, limits);
            model.insert(if end == End::Left { 0 } else { model.len() }, value);
        }
    }
}

fn assert_same(list: &List, model: &Model, rng: &mut SmallRng) {
    let numbered = || model.iter().map(|value| Element::new(value)).enumerate();
    for (end, mut expected) in
        [(End::Left, numbered().rev().collect::<Vec<_>>()), (End::Right, numbered().collect())]
    {
        list.search(end, |index, element| {
            assert_eq!(Some((index, element)), expected.pop());
            std::ops::ControlFlow::<()>::Continue(())
        });
        assert!(expected.is_empty());
    }
    let start = rng.random_range(0..=model.len());
    let end = rng.random_range(start..=model.len());
    let mut visited = Vec::new();
    list.visit(start..end, |element| visited.push(element.text().to_vec()));
    assert!(visited.iter().eq(model.iter().take(end).skip(start)));
    assert!(start == model.len() || list.get(start) == model[start]);
}

#[test]
fn follows_a_model_through_defragmenting_and_frees_everything() {
    let tiny = ListLimits { elements: 6, ..DEFAULT };
    for (seed, (filled, longest, limits)) in
        [(0, 8, tiny), (0, 200, DEFAULT), (0, 20_000, DEFAULT), (3000, 3000, tiny), (2000, 6000, DEFAULT)]
            .into_iter()
            .enumerate()
    {
        let (mut rng, mut list) = (SmallRng::seed_from_u64(seed as u64), List::default());
        let mut model: Model = (0..filled).map(|_| element(&mut rng, longest)).collect();
        model.iter().for_each(|value| list.push(End::Right, value, limits));
        for step in 0..4000 {
            change(&mut list, &mut model, &mut rng, longest, limits);
            assert_eq!(list.len(), model.len());
            if step % 50 == 0 {
                memory::begin_compaction();
                defragment_fully(&mut list);
                memory::end_compaction();
                // Only the prefixes of large blocks go uncounted.
                assert!(memory::allocated() - list.allocated(usize::MAX) <= memory::usage().large / 256);
                assert_same(&list.clone(), &model, &mut rng);
            }
        }
        for value in model.iter().collect::<std::collections::BTreeSet<_>>() {
            list.remove(value, End::Left, usize::MAX, limits);
        }
        assert_eq!((list.len(), list.encoding(), memory::allocated()), (0, "listpack", 0));
    }
}

#[test]
fn a_big_list_costs_little_more_than_its_elements_and_gives_pages_back() {
    let (mut kept, mut dropped) = (List::default(), List::default());
    for n in 0..100_000 {
        let value = format!("key:{n:012}");
        kept.push(End::Left, value.as_bytes(), DEFAULT);
        dropped.push(End::Left, value.as_bytes(), DEFAULT);
    }
    drop(dropped);
    assert!(memory::allocated() < 1_840_000, "{}", memory::allocated());
    let (before, promised) = (memory::usage().pages, memory::begin_compaction());
    defragment_fully(&mut kept);
    memory::end_compaction();
    assert!(promised > before / 3);
    assert_eq!(memory::usage().pages, before - promised);
}
