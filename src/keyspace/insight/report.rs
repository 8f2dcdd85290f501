//! Turns the samples into estimates: a row for each prefix, and the miss-ratio curve.

use std::collections::BTreeMap;

use super::miniature::{ACTUAL, SCALES};
use super::prefixes::Counts;
use super::{Cause, bytes_of};
use crate::keyspace::Keyspace;

/// About how many keys are looked at to tell how many each prefix has.
const CENSUS_KEYS: usize = 8192;
const LEAST_READS: u64 = 1000;
const LEAST_SAMPLED_READS: u64 = 100;
/// If this many reads have hardly met the sample, they are of a few keys, which any of the sizes would hold.
const CONCLUSIVE_READS: u64 = 100_000;

#[derive(Clone, Debug, Default)]
pub struct PrefixReport {
    /// Empty for all the keys that have no row of their own.
    pub prefix: Vec<u8>,
    pub keys: u64,
    pub bytes: u64,
    pub hits: u64,
    /// By `Cause`.
    pub causes: [u64; 4],
    /// Keys that have left, for any reason.
    pub departed: u64,
    pub evicted_unread: u64,
    pub expired_unread: u64,
}

impl PrefixReport {
    pub fn misses(&self) -> u64 {
        self.causes.iter().sum()
    }

    fn activity(&self) -> u64 {
        self.hits + self.misses() + self.departed
    }
}

#[derive(Clone, Copy, Debug)]
pub struct CurvePoint {
    /// The multiple of `maxmemory`, and that in bytes.
    pub scale: f64,
    pub limit: usize,
    pub miss_ratio: f64,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum NoCurve {
    #[error("cache-insight is off")]
    Off,
    #[error("there is no maxmemory to compare other limits with")]
    NoLimit,
    #[error("too few reads have been seen so far")]
    TooLittle,
}

/// Shares out the misses without a tombstone as the sample of keys says.
fn causes(counts: &Counts) -> [f64; 4] {
    let mut causes = counts.explained.map(|misses| misses as f64);
    let sampled: f64 = counts.sampled_causes.iter().sum();
    if sampled == 0.0 {
        causes[Cause::Unknown as usize] += counts.unexplained as f64;
        return causes;
    }
    for (misses, share) in causes.iter_mut().zip(counts.sampled_causes) {
        *misses += counts.unexplained as f64 * share / sampled;
    }
    causes
}

impl Keyspace {
    /// The prefixes, the most active first. `keys` and `bytes` take a census of the keys, and are zero without one.
    pub fn prefixes(&mut self, takes_census: bool) -> Option<Vec<PrefixReport>> {
        let census = if takes_census { self.census()? } else { BTreeMap::new() };
        let books = self.insight.books.as_ref()?;
        // The totals are known exactly, which corrects most of the error in the largest rows.
        let mut sampled = [0, 0];
        for (_, counts) in books.prefixes.iter() {
            sampled[0] += counts.hits;
            sampled[1] += counts.explained.iter().sum::<u64>() + counts.unexplained;
        }
        let hit_scale = (self.stats.hits - books.prefixes_since[0]) as f64 / sampled[0].max(1) as f64;
        let miss_scale = (self.stats.misses - books.prefixes_since[1]) as f64 / sampled[1].max(1) as f64;
        let mut rows = Vec::new();
        for (name, counts) in books.prefixes.iter() {
            let [keys, bytes] = census.get(name).copied().unwrap_or_default();
            rows.push(PrefixReport {
                prefix: name.to_vec(),
                keys: keys.round() as u64,
                bytes: bytes.round() as u64,
                hits: (counts.hits as f64 * hit_scale).round() as u64,
                causes: causes(counts).map(|misses| (misses * miss_scale).round() as u64),
                departed: counts.departed as u64,
                evicted_unread: counts.evicted_unread as u64,
                expired_unread: counts.expired_unread as u64,
            });
        }
        rows.retain(|row| row.activity() + row.keys > 0);
        rows.sort_by_key(|row| std::cmp::Reverse((row.activity(), row.keys)));
        Some(rows)
    }

    /// The keys and bytes of each row, from keys drawn at random.
    fn census(&mut self) -> Option<BTreeMap<Vec<u8>, [f64; 2]>> {
        let total = self.key_count();
        let books = self.insight.books.as_mut()?;
        let mut drawn = Vec::new();
        for dict in self.databases.iter().map(|database| &database.dict).filter(|dict| !dict.is_empty()) {
            let mut items = Vec::new();
            if total <= CENSUS_KEYS {
                items.extend(dict.iter());
            } else {
                let count = (CENSUS_KEYS * dict.len()).div_ceil(total);
                items.extend((0..count).filter_map(|_| dict.random(&mut books.rng)));
            }
            let weight = dict.len() as f64 / items.len() as f64;
            drawn.extend(items.into_iter().map(|item| (item, weight)));
        }
        // Rows may merge as they are found, so all are found before any is counted.
        books.prefixes.discover(drawn.iter().map(|(item, _)| item.key()));
        let mut census: BTreeMap<_, _> =
            books.prefixes.iter().map(|(name, _)| (name.to_vec(), [0.0; 2])).collect();
        for (item, weight) in drawn {
            let name = Some(books.prefixes.name_of(item.key())).filter(|name| census.contains_key(*name));
            let [keys, bytes] = census.get_mut(name.unwrap_or_default())?;
            *keys += weight;
            *bytes += weight * bytes_of(item) as f64;
        }
        Some(census)
    }

    /// The miss ratio that other limits would have given.
    ///
    /// It is the real ratio, plus how much more or less each miniature has missed than the one of the real size. Misses
    /// that no memory prevents cancel out, and with them the error from whether a hot key is in the sample.
    pub fn curve(&self) -> Result<Vec<CurvePoint>, NoCurve> {
        let books = self.insight.books.as_ref().ok_or(NoCurve::Off)?;
        if !books.sample.has_curve() {
            return Err(NoCurve::NoLimit);
        }
        let misses = self.stats.misses - books.curve_since[1];
        let reads = self.stats.hits - books.curve_since[0] + misses;
        if reads < LEAST_READS || (books.sample.reads < LEAST_SAMPLED_READS && reads < CONCLUSIVE_READS) {
            return Err(NoCurve::TooLittle);
        }
        let simulated = books.sample.misses();
        let point = |(scale, simulated_misses): (f64, f64)| CurvePoint {
            scale,
            limit: (books.maxmemory as f64 * scale) as usize,
            miss_ratio: ((misses as f64 + simulated_misses - simulated[ACTUAL]) / reads as f64)
                .clamp(0.0, 1.0),
        };
        Ok(SCALES.into_iter().zip(simulated).map(point).collect())
    }
}
