//! What a value compresses itself with. `keyspace/compression` decides which values do, and when.

mod samples;

pub use samples::{Samples, Series};

use std::sync::Arc;

use crate::memory::compressed::{Compressed, Dictionary, Holdings, Packer, PreparedDictionary};
use crate::table::{Dict, EntryPosition, Payload};

/// A shorter value would save too little to pay for its header and its expanding.
pub const MIN_COMPRESSED_LEN: usize = 64;

/// After this many values of about one length have failed to shrink, only one in as many is tried.
const PATIENCE: u8 = 16;

/// What a visit to a value is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Goal {
    /// Compress all that gains by it.
    #[default]
    All,
    /// The same, but not the members that have been used since the last visit.
    Unused,
    /// Only take samples.
    Samples,
    /// Only compress anew what has the retiring dictionary.
    Renewal,
    /// Compress all that can be, whatever it gains. For tests.
    Forced,
}

/// Bytes before and after.
#[derive(Clone, Copy, Default)]
pub struct Shrinkage {
    pub plain: usize,
    pub stored: usize,
}

/// It holds no memory until a value looks worth trying.
#[derive(Default)]
pub struct Compressor {
    pub goal: Goal,
    /// How many nodes stay plain at each end of a list, if more than one.
    pub list_depth: usize,
    /// The visit has left something for a later one.
    pub has_skipped: bool,
    /// Rises with all work that leads to saving memory.
    pub useful_steps: u64,
    pub samples: Samples,
    /// Of all that has been offered since this was last taken, other than noise.
    pub shrinkage: Shrinkage,
    /// How many values have been compressed, and how many have failed to shrink.
    pub successes: u64,
    pub failures: u64,
    /// Failures in a row, by the logarithm of the length.
    failure_runs: [u8; 16],
    has_failed: bool,
    tools: Option<Tools>,
    /// Earlier dictionaries that values still need.
    former: Vec<Arc<Dictionary>>,
    retiring: Option<Arc<Dictionary>>,
}

struct Tools {
    packer: Packer,
    current: PreparedDictionary,
}

impl Default for Tools {
    fn default() -> Self {
        let current = PreparedDictionary::new(&[]).expect("an empty dictionary is sound");
        Self { packer: Packer::default(), current }
    }
}

/// Whether compressing has saved enough to be kept.
pub(super) fn is_worthwhile(plain: usize, stored: usize) -> bool {
    stored + (plain / 8).max(16) <= plain
}

/// Whether a sample of the bytes is about as varied as random ones. It takes a fiftieth of the time of trying.
fn looks_like_noise(bytes: &[u8]) -> bool {
    let count = bytes.len().min(128);
    let mut seen = [false; 256];
    for &byte in bytes.iter().step_by(bytes.len() / count).take(count) {
        seen[usize::from(byte)] = true;
    }
    let distinct: u8 = seen.iter().map(|&is_seen| u8::from(is_seen)).sum();
    // Random bytes give 57 distinct values in 64, and 101 in 128. Text gives half as many.
    usize::from(distinct) > 12 + count * 37 / 64
}

impl Compressor {
    /// The compressed form of up to `PIECE_BYTES`, if the goal calls for one and it is worth having.
    pub fn compress(&mut self, plain: &[u8]) -> Option<Compressed<'_>> {
        if self.goal == Goal::Forced {
            return Some(self.compress_anyway(plain));
        }
        if self.goal == Goal::Renewal || plain.len() < MIN_COMPRESSED_LEN || looks_like_noise(plain) {
            return None;
        }
        self.samples.offer(plain);
        if self.goal == Goal::Samples {
            self.has_skipped = true;
            self.useful_steps += 1;
            return None;
        }
        self.shrinkage.plain += plain.len();
        let run = &mut self.failure_runs[plain.len().ilog2() as usize];
        *run = if *run == 2 * PATIENCE - 1 { PATIENCE } else { *run + 1 };
        if *run <= PATIENCE {
            let Tools { packer, current } = self.tools.get_or_insert_default();
            let compressed = packer.compress(current, plain);
            if is_worthwhile(plain.len(), compressed.stored().len()) {
                *run = 0;
                self.successes += 1;
                self.useful_steps += 1;
                self.shrinkage.stored += compressed.stored().len();
                return Some(compressed);
            }
        }
        self.failures += 1;
        self.has_failed = true;
        self.shrinkage.stored += plain.len();
        None
    }

    /// For the further pieces of a value whose first has shrunk.
    pub(super) fn compress_anyway(&mut self, plain: &[u8]) -> Compressed<'_> {
        self.useful_steps += 1;
        let Tools { packer, current } = self.tools.get_or_insert_default();
        packer.compress(current, plain)
    }

    /// The same bytes with the current dictionary, if they have the retiring one and the goal is renewal.
    pub(super) fn renew(&mut self, old: Compressed) -> Option<Compressed<'_>> {
        (self.goal == Goal::Renewal && self.is_retiring(old)).then(|| self.compress_anyway(&old.expand()))
    }

    pub fn is_retiring(&self, compressed: Compressed) -> bool {
        self.retiring.as_deref().is_some_and(|retiring| std::ptr::eq(retiring, compressed.dictionary()))
    }

    /// Visits the value that lies in an entry.
    pub fn visit_inline<V>(&mut self, dict: &mut Dict<V>, position: EntryPosition) {
        let compressed = match dict.at(position).payload() {
            Payload::Inline(plain) => self.compress(plain),
            Payload::Compressed(old) => self.renew(old),
            Payload::Object(_) => None,
        };
        if let Some(compressed) = compressed {
            dict.recode(position, Payload::Compressed(compressed));
        }
    }

    /// Makes a trained dictionary the current one, if it does clearly better on `test`. False if it does not.
    pub fn adopt(&mut self, content: &[u8], test: &Series) -> bool {
        let Some(candidate) = PreparedDictionary::new(content) else { return false };
        let Tools { packer, current } = self.tools.get_or_insert_default();
        let mut size_with = |dictionary: &PreparedDictionary| -> usize {
            test.iter().map(|value| packer.compress(dictionary, value).stored().len().min(value.len())).sum()
        };
        if size_with(&candidate) * 100 > size_with(current) * 95 {
            return false;
        }
        let old = Arc::clone(std::mem::replace(current, candidate).dictionary());
        if old.is_empty() {
            self.retiring = Some(Arc::clone(&old));
        }
        self.former.push(old);
        self.failure_runs = Default::default();
        self.has_failed = false;
        self.drop_unused_dictionaries();
        true
    }

    /// Whether a value has failed to shrink with the current dictionary.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// From now on each value is compressed alone, if at all.
    pub fn stop_using_dictionary(&mut self) {
        self.samples = Samples::default();
        self.retiring = None;
        self.former.extend(self.tools.take().map(|tools| Arc::clone(tools.current.dictionary())));
    }

    pub fn drop_unused_dictionaries(&mut self) {
        let is_unused = |dictionary: &Dictionary| dictionary.holdings().stored_bytes == 0;
        self.former.retain(|dictionary| !is_unused(dictionary));
        self.retiring.take_if(|dictionary| is_unused(dictionary));
    }

    /// Has renewal free the former dictionary that the fewest bytes need, unless one is retiring already.
    pub fn retire_one(&mut self) {
        if self.retiring.is_none() {
            self.retiring = self.former.iter().min_by_key(|former| former.holdings().plain_bytes).cloned();
        }
    }

    pub fn has_retiring_dictionary(&self) -> bool {
        self.retiring.is_some()
    }

    fn dictionaries(&self) -> impl Iterator<Item = &Arc<Dictionary>> {
        self.former.iter().chain(self.tools.as_ref().map(|tools| tools.current.dictionary()))
    }

    /// How many trained dictionaries are in use.
    pub fn dictionary_count(&self) -> usize {
        self.dictionaries().filter(|dictionary| !dictionary.is_empty()).count()
    }

    /// Bytes of the dictionaries and of what it compresses with. They count as data.
    pub fn allocated(&self) -> usize {
        let tools =
            self.tools.as_ref().map_or(0, |tools| tools.packer.allocated() + tools.current.allocated());
        tools + self.dictionaries().map(|dictionary| dictionary.allocated()).sum::<usize>()
    }

    /// All that is compressed now.
    pub fn holdings(&self) -> Holdings {
        let mut total = Holdings::default();
        for holdings in self.dictionaries().map(|dictionary| dictionary.holdings()) {
            total.values += holdings.values;
            total.plain_bytes += holdings.plain_bytes;
            total.stored_bytes += holdings.stored_bytes;
        }
        total
    }
}

/// Makes the value that lies in an entry plain.
pub fn expand_inline<V>(dict: &mut Dict<V>, position: EntryPosition) {
    if let Payload::Compressed(compressed) = dict.at(position).payload() {
        let plain = compressed.expand();
        dict.recode(position, Payload::Inline(&plain));
    }
}
