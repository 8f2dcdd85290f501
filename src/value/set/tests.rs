use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;
use crate::value::defragment_fully;

const LIMITS: SetLimits = SetLimits { integers: 60, packed_members: 40, packed_member_len: 24 };

#[test]
fn follows_a_model_through_defragmenting_and_frees_everything() {
    let mut encodings = BTreeSet::new();
    for seed in 0..24 {
        let (mut rng, mut set, mut model) = (SmallRng::seed_from_u64(seed), Set::default(), BTreeSet::new());
        let (variety, text_share) = ([8, 30, 1500][seed as usize % 3], [0, 1, 100, 0][seed as usize % 4]);
        for step in 0..1500 {
            let n: i64 = rng.random_range(0..variety) - variety / 2;
            let member = if rng.random_ratio(text_share, 200) {
                format!("0{n}")
            } else {
                (n << ((n & 3) * 14)).to_string()
            };
            assert_eq!(set.contains(member.as_bytes()), model.contains(&member));
            if rng.random_ratio(2, 3) {
                assert_eq!(set.insert(member.as_bytes(), LIMITS), model.insert(member));
            } else {
                assert_eq!(set.remove(member.as_bytes()), model.remove(&member));
            }
            assert_eq!(set.len(), model.len());
            if step % 100 == 0 {
                memory::begin_compaction();
                defragment_fully(&mut set);
                memory::end_compaction();
                let mut members: Vec<_> = set.clone().iter().map(|member| member.text().to_vec()).collect();
                members.sort();
                assert!(members.iter().eq(model.iter().map(String::as_bytes)));
                encodings.insert(set.encoding());
            }
        }
        if let Encoding::Integers(integers) = &set.0 {
            assert!(integers.iter().is_sorted());
        }
        drop(set);
        assert_eq!(memory::allocated(), 0);
    }
    assert_eq!(encodings.len(), 3);
}
