use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::value::defragment_fully;
use crate::value::rdb::{Codec, Encoder, Version, tag};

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
        let (model, (_, mut group)) = (&mut models[usize::from(index)], stream.group_mut(&[index]).unwrap());
        let name = format!("consumer {}", rng.random_range(0..80)).into_bytes();
        let (consumer, _) = group.find_or_add_consumer(&name, step);
        match rng.random_range(0..100) {
            0 => {
                let owned =
                    model.extract_if(.., |_, delivery: &mut Delivery| delivery.consumer == Some(consumer));
                assert_eq!(group.remove_consumer(&name), Some(owned.count()));
            }
            90.. => {
                group.release(id, 7);
                model.insert(id, Delivery { consumer: None, time: 0, count: 7 });
            }
            1..30 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            count => group.assign(
                id,
                *model.entry(id).insert_entry(Delivery { consumer: Some(consumer), time: step, count }).get(),
            ),
        }
        if step % 1000 == 0 {
            assert!(group.pending(StreamId::MIN, StreamId::MAX).eq(model.clone()));
            for (consumer, details) in group.consumers() {
                let expected = model.range(id..).filter(|(_, delivery)| delivery.consumer == Some(consumer));
                assert!(
                    group.pending_of(consumer, id, StreamId::MAX).eq(expected.map(|(id, held)| (*id, *held)))
                );
                assert_eq!(group.find_consumer(details.name()), Some(consumer));
            }
            let released = model.values().filter(|delivery| delivery.consumer.is_none()).count();
            assert_eq!((group.released_len(), group.claimable_from(0).count()), (released, model.len()));
            assert!(group.claimable_from(0).is_sorted_by_key(|(_, it)| (it.consumer.is_some(), it.time)));
            drop(group);
            assert_eq!(stream.0.released, stream.groups().map(|(_, group)| group.released_len()).sum());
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

#[test]
fn idempotence_follows_a_model_and_frees_everything() {
    let mut rng = SmallRng::seed_from_u64(3);
    let mut stream = Stream::default();
    let mut model: BTreeMap<u8, Vec<(u8, StreamId)>> = BTreeMap::new();
    stream.idempotence_mut().set_window(Window { seconds: 2, size: 40 });
    for now in 1..10_000 {
        let producer = rng.random_range(0..40u8).min(rng.random_range(0..40));
        let iid = rng.random_range(0..90);
        let id = StreamId::new(now - rng.random_range(0..now.min(500)), now);
        let records = model.entry(producer).or_default();
        let known = records.iter().position(|record| record.0 == iid).map(|index| records.remove(index).1);
        records.push((iid, id));
        records.drain(..records.len().saturating_sub(40));
        for records in model.values_mut() {
            records.drain(..records.iter().take_while(|(_, id)| id.millis + 2000 <= now).count());
        }
        model.retain(|_, records| !records.is_empty());

        let idempotence = stream.idempotence_mut();
        assert_eq!(idempotence.find(&[producer], &[iid]), known);
        idempotence.record(&[producer], &[iid], id);
        idempotence.forget_due(now as i64, usize::MAX);
        assert_eq!(idempotence.producer_count(), model.len());
        assert_eq!(idempotence.iid_count(), model.values().map(Vec::len).sum());
        if now % 1000 == 0 {
            compact(&mut stream);
        }
    }
    drop(stream);
    assert_eq!(memory::allocated(), 0);
}

/// The encoding, made in steps of `step` bytes, with the most bytes that one of them wrote.
fn saved(stream: &Stream, version: Version, step: usize) -> (Vec<u8>, usize) {
    let mut out = Encoder::new(version);
    let mut cursor = Some(stream.begin_save(&mut out));
    let mut longest = 0;
    while let Some(at) = cursor {
        let before = out.len();
        cursor = stream.save_step(&mut out, at, before + step);
        longest = longest.max(out.len() - before);
    }
    (out.bytes, longest)
}

#[test]
fn every_part_is_saved_in_small_steps_in_the_oldest_encoding_that_holds_it() {
    let mut stream = Stream::default();
    let check = |stream: &Stream, version, expected_tag| {
        assert_eq!((stream.least_version(), stream.tag(version)), (version, expected_tag));
        let (bytes, longest) = saved(stream, version, 1);
        assert!(longest < 64, "{longest}");
        assert_eq!(bytes, saved(stream, version, 1 << 30).0);
    };
    // Skipping the consumers that earlier steps have saved would take minutes here.
    for name in [b"g", b"h"] {
        let mut group = ConsumerGroup::new(StreamId::MIN, None);
        for number in 0..20_000u64 {
            let (consumer, _) = group.find_or_add_consumer(&number.to_be_bytes(), 5);
            if number % 100 == 0 {
                group.assign(
                    StreamId::new(number, 1),
                    Delivery { consumer: Some(consumer), time: 5, count: 1 },
                );
            }
        }
        stream.add_group(name, group);
    }
    check(&stream, Version::Common, tag::STREAM_2);
    for number in 0..100 {
        stream.group_mut(b"g").unwrap().1.release(StreamId::new(number, 1), 1);
    }
    check(&stream, Version::Redis8, tag::STREAM_5);
    stream.remove_group(b"g");
    assert_eq!(stream.least_version(), Version::Common);
    for number in 0..200 {
        stream.idempotence_mut().record(&[number % 3], &[number], StreamId::new(number.into(), 0));
    }
    check(&stream, Version::Redis8, tag::STREAM_4);
}
