//! Values that compress to about half, so that a full cache both compresses and evicts.

use std::sync::LazyLock;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Far longer than a dictionary, which could otherwise learn it by heart.
const LENGTH: usize = 4 << 20;

static RECORDS: LazyLock<String> = LazyLock::new(|| {
    let mut rng = StdRng::seed_from_u64(2);
    let mut records = String::new();
    while records.len() < LENGTH {
        let (id, token): (u32, u128) = rng.random();
        records += &format!(r#"{{"id":{id},"token":"{token:032x}","active":true}},"#);
    }
    records
});

/// Holds no spaces.
pub fn random(rng: &mut StdRng, len: usize) -> &'static str {
    &RECORDS[rng.random_range(0..LENGTH - len)..][..len]
}
