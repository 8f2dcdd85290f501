//! From elements to registers, and from registers to a count.
//!
//! The estimator is that of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches".

use std::f64::consts::LN_2;

use super::{INDEX_BITS, Observation, REGISTERS, Registers};

/// The bits of a hash that are left after the index.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
/// Part of the format: sketches with different seeds cannot be merged.
const SEED: u64 = 0xadc8_3b19;

pub fn observe(element: &[u8]) -> Observation {
    let hash = murmur64a(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS).trailing_zeros().min(RANK_BITS as u32) as u8 + 1)
}

fn murmur64a(bytes: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let spread = |word: u64| word.wrapping_mul(FACTOR);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ spread(bytes.len() as u64);
    for &word in words {
        hash = spread(hash ^ spread(fold(spread(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        hash = spread(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(spread(fold(hash)))
}

pub fn count_of(registers: &Registers) -> i64 {
    let mut histogram = [0u32; 256];
    // Most registers of a small set are zero, and counting them one by one is a chain of dependent stores.
    for group in registers.as_chunks::<8>().0 {
        match group {
            [0, 0, 0, 0, 0, 0, 0, 0] => histogram[0] += 8,
            _ => group.iter().for_each(|&value| histogram[usize::from(value)] += 1),
        }
    }
    let total = REGISTERS as f64;
    let share = |value: usize| f64::from(histogram[value]) / total;
    let saturated = total * tau(1.0 - share(RANK_BITS + 1));
    let sum =
        histogram[1..=RANK_BITS].iter().rev().fold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
    (0.5 / LN_2 * total * total / (sum + total * sigma(share(0)))).round() as i64
}

/// Adds terms to `sum` until they no longer change it.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    while let next = sum + next_term()
        && next != sum
    {
        sum = next;
    }
    sum
}

/// The correction for registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let mut power = share;
    let mut weight = 0.5;
    converge(share, || {
        power *= power;
        weight *= 2.0;
        power * weight
    })
}

/// The correction for registers that can go no higher; `share` is that of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let mut root = share;
    let mut weight = 1.0;
    let sum = converge(1.0 - share, || {
        root = root.sqrt();
        weight /= 2.0;
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}
