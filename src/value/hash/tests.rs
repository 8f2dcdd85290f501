use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::server::Config;
use crate::value::defragment_fully;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

fn contents<'a>(fields: impl Iterator<Item = Field<'a>>) -> Model {
    fields.map(|field| (field.name.text().to_vec(), (field.value.text().to_vec(), field.deadline))).collect()
}

fn defragment(hash: &mut Hash) {
    memory::begin_compaction();
    defragment_fully(hash);
    memory::end_compaction();
}

fn compare(hash: &Hash, model: &Model, now: i64) {
    assert_eq!(&contents(hash.iter()), model);
    let mut live = model.clone();
    live.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
    let view = LiveFields::new(hash, now);
    assert_eq!((view.len(), hash.is_dead(now)), (live.len(), live.is_empty() && !model.is_empty()));
    assert_eq!(contents(view.iter()), live);
    let earliest = model.values().filter_map(|(_, deadline)| *deadline).min();
    assert!(hash.earliest_deadline() <= earliest && hash.earliest_deadline().is_some() == earliest.is_some());
}

#[test]
fn follows_a_model_in_every_encoding() {
    let settings = Config::default().into_parts().0;
    for (seed, names, longest, share_dated, encoding) in [
        (1, 40, 64, 0.0, "listpack"),
        (2, 300, 64, 0.7, "listpackex"),
        (3, 5, 64, 1.0, "listpackex"),
        (4, 3000, 64, 1.0, "hashtable"),
        (5, 40, 2 * MAX_INLINE, 0.5, "hashtable"),
    ] {
        let (mut rng, mut hash, mut model) = (SmallRng::seed_from_u64(seed), Hash::default(), Model::new());
        for now in 0..5000 {
            let name = format!("{}{}", ["", "f"][rng.random_range(0..2)], rng.random_range(0..names / 2 + 1))
                .into_bytes();
            let deadline = rng.random_bool(share_dated).then(|| now + rng.random_range(0..names));
            match rng.random_range(0..100) {
                0..65 => {
                    let value = vec![rng.random_range(b'0'..=b';'); rng.random_range(0..=longest)];
                    assert_eq!(hash.set(&name, &value, deadline, &settings), !model.contains_key(&name));
                    model.insert(name, (value, deadline));
                }
                65..80 => {
                    hash.set_deadline(&name, deadline);
                    model.entry(name).and_modify(|field| field.1 = deadline);
                }
                80..98 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                98 => {
                    let due = hash.remove_due(now).names;
                    assert!(!due.is_empty() || !hash.may_have_dead(now));
                    assert!(due.iter().all(|name| model.remove(name).unwrap().1.unwrap() < now));
                }
                _ => {
                    defragment(&mut hash);
                    compare(&hash.clone(), &model, now);
                    compare(&hash, &model, now + rng.random_range(0..names * 3 / 2));
                }
            }
        }
        assert_eq!(hash.encoding(), encoding);
        assert!(hash.allocated(usize::MAX).abs_diff(memory::allocated()) <= memory::allocated() / 20);
        drop(hash);
        assert_eq!(memory::allocated(), 0);
    }
}
