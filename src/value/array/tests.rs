use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn random_index(rng: &mut SmallRng) -> u64 {
    match rng.random_range(0..4) {
        0 => Array::MAX_INDEX - rng.random_range(0..100),
        1 => rng.random_range(0..200) << 40,
        _ => rng.random_range(0..300),
    }
}

#[test]
fn an_array_follows_a_model_and_knows_its_size() {
    let mut rng = SmallRng::seed_from_u64(1);
    let before = memory::allocated();
    let mut array = Array::default();
    let mut model = BTreeMap::new();
    for step in 0..6000 {
        let first = random_index(&mut rng);
        let reach = if step % 200 == 0 { 1 << 46 } else { rng.random_range(0..90) };
        let indexes = first..=first.saturating_add(reach).min(Array::MAX_INDEX);
        if step % 20 == 0 {
            assert_eq!(array.remove(indexes.clone()), model.extract_if(indexes, |_, _| true).count());
            continue;
        }
        let text = match rng.random_range(0..3) {
            0 => step.to_string().into_bytes(),
            _ => vec![step as u8; rng.random_range(0..200)],
        };
        assert_eq!(array.set(first, Element::new(&text)), model.insert(first, text).is_none());
        let expected = || model.range(indexes.clone()).map(|(&index, text)| (index, Element::new(text)));
        assert!(array.range(indexes.clone()).eq(expected()));
        assert!(array.range(indexes.clone()).rev().eq(expected().rev()));
        assert_eq!(array.get(*indexes.end()), model.get(indexes.end()).map(|text| Element::new(text)));
        assert_eq!(array.count(), model.len());
        assert_eq!(array.len(), model.last_key_value().map_or(0, |(index, _)| index + 1));
    }
    crate::value::defragment_fully(&mut array);
    assert_eq!(array.allocated(usize::MAX), memory::allocated() - before);
}

#[test]
fn memory_follows_the_elements_and_not_their_indexes() {
    for (stride, most_bytes_each) in [(1, 6), (1 << 40, 52)] {
        let mut array = Array::default();
        for number in 0..10_000 {
            array.set(number * stride, Element::Integer(number as i64));
        }
        let bytes_each = array.allocated(usize::MAX) / array.count();
        assert!(bytes_each <= most_bytes_each, "{bytes_each} bytes at a stride of {stride}");
    }
}
