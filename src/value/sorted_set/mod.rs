//! Sorted sets: members ordered by score, then by their bytes.

mod packed;
mod rdb;
mod table;
#[cfg(test)]
mod tests;

use std::ops::Range;

use super::Object;
use super::pack::MAX_PACKED_BYTES;
use crate::config::Settings;
use crate::memory::{self, Relocate};
use crate::resp::number;
use crate::table::{Dict, Ranked, RankedRange};
use crate::value::Digest;
use packed::{Packed, Pairs};
use table::RankedTable;

/// How many members, and how long a member, a packed set may have.
#[derive(Clone, Copy)]
pub struct Limits {
    entries: usize,
    value: usize,
}

impl Limits {
    #[inline]
    pub fn of(settings: &Settings) -> Self {
        Self { entries: settings.zset_max_listpack_entries, value: settings.zset_max_listpack_value }
    }
}

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Ranked(memory::Box<RankedTable>),
}

/// No score may be NaN, and every range of ranks must lie within the set.
#[derive(Clone)]
pub struct SortedSet(Form);

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl SortedSet {
    /// A set of distinct members. Quickest if they come in order.
    pub fn from_members<M: AsRef<[u8]>>(members: impl IntoIterator<Item = (M, f64)>, limits: Limits) -> Self {
        let mut set = Self::default();
        let members = members.into_iter();
        set.expect(members.size_hint().0, limits);
        for (member, score) in members {
            set.add_new(member.as_ref(), score, limits);
        }
        set
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Ranked(ranked) => ranked.dict().len(),
        }
    }

    /// The members of a set that is not packed. `Ranked::score_in` reads their scores.
    pub fn dict(&self) -> Option<&Dict<()>> {
        match &self.0 {
            Form::Packed(_) => None,
            Form::Ranked(ranked) => Some(ranked.dict()),
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member).map(|place| place.score),
            Form::Ranked(ranked) => ranked.dict().get(member).map(Ranked::score_in),
        }
    }

    /// A member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member).map(|place| (place.rank, place.score)),
            Form::Ranked(ranked) => ranked.rank(member),
        }
    }

    /// How many scores pass a test that holds up to some rank.
    pub fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.iter().take_while(|&(_, score)| is_before(score)).count(),
            Form::Ranked(ranked) => ranked.count_scores(is_before),
        }
    }

    /// How many members pass a test that holds up to some rank. With any other test, it is some count.
    pub fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.iter().take_while(|&(member, _)| is_before(member)).count(),
            Form::Ranked(ranked) => ranked.count_members(is_before),
        }
    }

    /// Each member with its score, in order.
    pub fn iter(&self) -> Members<'_> {
        self.range(0..self.len())
    }

    pub fn range(&self, ranks: Range<usize>) -> Members<'_> {
        match &self.0 {
            Form::Packed(packed) => Members::Packed(packed.range(ranks)),
            Form::Ranked(ranked) => Members::Ranked(ranked.range(ranks)),
        }
    }

    /// Unpacks the set ahead of a command that brings more members than a packed one may have.
    #[inline]
    pub fn expect(&mut self, count: usize, limits: Limits) {
        if count > limits.entries {
            self.unpack();
        }
    }

    /// Shows `decide` the member's score, if it has one, and gives it the score that comes back, if any.
    #[inline]
    pub fn update(&mut self, member: &[u8], limits: Limits, decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Ranked(ranked) => return ranked.update(member, decide),
        };
        let place = packed.find(member);
        match (decide(place.as_ref().map(|place| place.score)), place) {
            (None, _) => {}
            (Some(score), None) => self.add_new(member, score, limits),
            (Some(score), Some(place)) => {
                packed.remove(place);
                packed.insert(member, score);
            }
        }
    }

    fn add_new(&mut self, member: &[u8], score: f64, limits: Limits) {
        if let Form::Packed(packed) = &self.0
            && (packed.len() >= limits.entries
                || member.len() > limits.value
                || packed.0.end() + member.len() > MAX_PACKED_BYTES)
        {
            self.unpack();
        }
        match &mut self.0 {
            Form::Packed(packed) => packed.insert(member, score),
            Form::Ranked(ranked) => ranked.update(member, |_| Some(score)),
        }
    }

    #[cold]
    fn unpack(&mut self) {
        if let Form::Packed(packed) = &self.0 {
            let mut ranked = memory::boxed(RankedTable::default());
            packed.iter().for_each(|(member, score)| ranked.update(member, |_| Some(score)));
            self.0 = Form::Ranked(ranked);
        }
    }

    /// False if the member was not there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.find(member).map(|place| packed.remove(place)).is_some(),
            Form::Ranked(ranked) => ranked.remove(member),
        }
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove_range(ranks),
            Form::Ranked(ranked) => ranked.remove_range(ranks),
        }
    }
}

#[derive(Clone)]
pub enum Members<'a> {
    Packed(Pairs<'a>),
    Ranked(RankedRange<'a>),
}

impl<'a> Iterator for Members<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(pairs) => pairs.next(),
            Self::Ranked(range) => range.next(),
        }
    }
}

impl DoubleEndedIterator for Members<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(pairs) => pairs.next_back(),
            Self::Ranked(range) => range.next_back(),
        }
    }
}

impl Object for SortedSet {
    fn encoding(&self) -> &'static str {
        if self.dict().is_some() { "skiplist" } else { "listpack" }
    }

    fn allocated(&self, samples: usize) -> usize {
        let ranked = match &self.0 {
            Form::Packed(packed) => return packed.0.allocated(),
            Form::Ranked(ranked) => ranked,
        };
        memory::block_size(size_of::<RankedTable>())
            + ranked.index_bytes(samples)
            + ranked.dict().entry_bytes(samples, |_| 0)
    }

    fn block_count(&self) -> usize {
        self.dict().map_or(1, Dict::len)
    }

    fn is_exhausted(&self) -> bool {
        self.len() == 0
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        match &mut self.0 {
            Form::Packed(packed) => {
                packed.0.relocate();
                0
            }
            Form::Ranked(ranked) => {
                ranked.relocate();
                ranked.defragment(cursor)
            }
        }
    }

    #[inline]
    fn prefetch(&self, member: &[u8], step: u8) -> bool {
        match &self.0 {
            Form::Packed(packed) => packed.0.prefetch(),
            Form::Ranked(ranked) => return ranked.dict().prefetch_key(member, step),
        }
        false
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_number(3);
        for (member, score) in self.iter() {
            digest.include_digest(&Digest::of_sequence([member, &number::format_double(score)]));
        }
    }
}
