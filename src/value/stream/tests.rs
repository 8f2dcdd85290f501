use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::value::defragment_fully;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

const LIMITS: NodeLimits = NodeLimits { bytes: 4096, entries: 100 };

fn pairs_of(entry: StreamEntry) -> (StreamId, Pairs) {
    (entry.id, entry.fields.map(|(name, value)| (name.text().to_vec(), value.text().to_vec())).collect())
}

fn append(stream: &mut Stream, id: StreamId, pairs: &Pairs, limits: NodeLimits) {
    let fields = pairs.iter().map(|(name, value)| (&name[..], &value[..]));
    assert_eq!(stream.log_mut().append(id, fields, limits), Ok(()));
}

/// Compacts the heap, and checks that the stream left nothing on the pages that were to be freed.
fn compact(stream: &mut Stream) {
    let pages = memory::usage().pages;
    let promised = memory::begin_compaction();
    defragment_fully(stream);
    memory::end_compaction();
    assert_eq!(memory::usage().pages, pages - promised);
    // A node without limits becomes one large block, for which the heap also counts a prefix.
    let prefix = if memory::usage().large > 0 { 64 } else { 0 };
    assert_eq!(stream.allocated(usize::MAX) + prefix, memory::allocated());
}

#[test]
fn ids_are_read_and_written() {
    for id in [StreamId::MIN, StreamId::new(7, 10), StreamId::MAX] {
        assert_eq!(StreamId::parse(&id.text(), 3), Some(id));
    }
    assert_eq!(StreamId::parse(b"007", 3), Some(StreamId::new(7, 3)));
    for text in ["", "-", "1-", "-1", "1--1", "1-2-3", "1 ", "x", "18446744073709551616"] {
        assert_eq!(StreamId::parse(text.as_bytes(), 0), None, "{text}");
    }
    assert_eq!(StreamId::new(1, u64::MAX).successor(), Some(StreamId::new(2, 0)));
    assert_eq!((StreamId::MAX.successor(), StreamId::MIN.predecessor()), (None, None));
}

#[test]
fn the_ordered_map_follows_a_model() {
    let mut rng = SmallRng::seed_from_u64(1);
    let (mut map, mut model) = (OrderedMap::<StreamId, StreamId>::default(), BTreeMap::new());
    for step in 0..120_000 {
        let key = StreamId::new(rng.random_range(0..6000), 0);
        if step / 30_000 % 2 == 1 {
            assert_eq!(map.remove(&key), model.remove(&key));
        } else if model.insert(key, key).is_none() {
            map.insert(key, key);
        }
        if step % 500 == 0 {
            assert!(map.iter().copied().eq(model.clone()));
            assert_eq!(map.rank(|&other| other < key), model.range(..key).count());
            assert!(model.keys().step_by(7).all(|key| map.get(key) == Some(key)));
            assert_eq!(map.allocated(usize::MAX), memory::allocated());
        }
    }
    model.keys().for_each(|key| assert_eq!(map.remove(key), Some(*key)));
    assert_eq!((map.len(), memory::allocated()), (0, 0));
}

fn random_pairs(rng: &mut SmallRng) -> Pairs {
    let names = [&["a", "7"][..], &["a", "7"], &["a"], &["a", "b"], &["", "x", "x"]][rng.random_range(0..5)];
    let mut value = || match rng.random_range(0..20) {
        0 => vec![b'v'; rng.random_range(0..400)],
        _ => (rng.random::<i64>() >> rng.random_range(0..64)).to_string().into_bytes(),
    };
    names.iter().map(|name| (name.as_bytes().to_vec(), value())).collect()
}

fn change_log(
    stream: &mut Stream,
    model: &mut BTreeMap<StreamId, Pairs>,
    rng: &mut SmallRng,
    limits: NodeLimits,
) {
    let last = stream.log().last_id;
    let known = model.keys().nth(rng.random_range(0..=model.len())).copied().unwrap_or(last);
    let before = model.len();
    match rng.random_range(0..200) {
        0 => {
            let count = before.saturating_sub(rng.random_range(0..30));
            (count..before).for_each(|_| _ = model.pop_first());
            assert_eq!(stream.log_mut().trim(Keep::Newest(count)), before - count);
        }
        1 => {
            let first = model.keys().nth(rng.random_range(0..30)).copied().unwrap_or(StreamId::MAX);
            *model = model.split_off(&first);
            assert_eq!(stream.log_mut().trim(Keep::From(first)), before - model.len());
        }
        2 => {
            let removed = stream.log_mut().trim_nodes(Keep::From(known), 20);
            assert!(removed <= 20 && (0..removed).all(|_| model.pop_first().unwrap().0 < known));
        }
        3..40 => assert_eq!(stream.log_mut().remove(known), model.remove(&known).is_some()),
        roll => {
            let jump = StreamId::new(last.millis + (1 << rng.random_range(0..50)), rng.random());
            let id = if roll % 3 == 0 { jump } else { last.successor().unwrap() };
            append(stream, id, model.entry(id).or_insert(random_pairs(rng)), limits);
        }
    }
}

#[test]
fn the_log_follows_a_model_and_frees_everything() {
    for (seed, (bytes, entries)) in (0..).zip([(4096, 100), (0, 1), (200, 0), (0, 0), (4096, 5)]) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut stream, mut model) = (Stream::default(), BTreeMap::new());
        for step in 0..2500 {
            change_log(&mut stream, &mut model, &mut rng, NodeLimits { bytes, entries });
            if step % 100 != 99 {
                continue;
            }
            compact(&mut stream);
            let mut pick = || model.keys().nth(rng.random_range(0..=model.len())).copied();
            let (log, first, last) =
                (stream.log(), pick().unwrap_or_default(), pick().unwrap_or(StreamId::MAX));
            let expected: Vec<_> =
                model.clone().into_iter().filter(|(id, _)| (first..=last).contains(id)).collect();
            assert!(log.range_rev(first, last).map(pairs_of).eq(expected.iter().rev().cloned()));
            assert!(log.range(first, last).map(pairs_of).eq(expected));
            assert!(log.range(StreamId::MIN, StreamId::MAX).map(pairs_of).eq(model.clone()));
            assert_eq!(
                (log.len(), log.last().map(|entry| entry.id)),
                (model.len(), model.keys().last().copied())
            );
        }
        drop(stream);
        assert_eq!(memory::allocated(), 0);
    }
}

#[test]
fn groups_follow_a_model_and_free_everything() {
    let mut rng = SmallRng::seed_from_u64(2);
    let (mut stream, mut models) = (Stream::default(), vec![BTreeMap::new(); 3]);
    (0..3).for_each(|name| assert!(stream.add_group(&[name], ConsumerGroup::new(StreamId::MIN, None))));
    for step in 0..30_000 {
        let (index, id) = (rng.random_range(0..3), StreamId::new(rng.random_range(0..3000), 1));
        let (model, (_, group)) = (&mut models[usize::from(index)], stream.group_mut(&[index]).unwrap());
        let name = format!("consumer {}", rng.random_range(0..80)).into_bytes();
        let (consumer, _) = group.find_or_add_consumer(&name, step);
        match rng.random_range(0..100) {
            0 => {
                let owned = model.extract_if(.., |_, delivery: &mut Delivery| delivery.consumer == consumer);
                assert_eq!(group.remove_consumer(&name), Some(owned.count()));
            }
            1..30 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            count => group
                .assign(id, *model.entry(id).insert_entry(Delivery { consumer, time: step, count }).get()),
        }
        if step % 1000 == 0 {
            assert!(group.pending(StreamId::MIN, StreamId::MAX).eq(model.clone()));
            for (consumer, details) in group.consumers() {
                let expected = model.range(id..).filter(|(_, delivery)| delivery.consumer == consumer);
                assert!(
                    group.pending_of(consumer, id, StreamId::MAX).eq(expected.map(|(id, held)| (*id, *held)))
                );
                assert_eq!(group.find_consumer(details.name()), Some(consumer));
            }
            compact(&mut stream);
        }
    }
    drop(stream);
    assert_eq!(memory::allocated(), 0);
}

#[test]
fn repeated_names_and_close_ids_cost_little() {
    let (mut stream, pairs) = (Stream::default(), vec![(b"temperature".to_vec(), b"21.5".to_vec())]);
    for index in 0..10_000 {
        append(&mut stream, StreamId::new(1_700_000_000_000 + index / 3, index % 3), &pairs, LIMITS);
    }
    // The value takes 5 bytes with its length.
    assert!(memory::allocated() < 10 * 10_000, "{}", memory::allocated());
}
