//! A set of hash slots.

use std::ops::RangeInclusive;

use crate::slot::{SLOT_COUNT, Slot};

const WORDS: usize = SLOT_COUNT / 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet {
    len: usize,
    /// A bit for each slot. Most nodes have no slots, so an empty set has no words.
    words: Vec<u64>,
}

impl SlotSet {
    /// Its size on the bus.
    pub const BYTES: usize = SLOT_COUNT / 8;

    pub fn all() -> Self {
        Self::from_words(vec![u64::MAX; WORDS])
    }

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        Self::from_words(bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect())
    }

    fn from_words(words: Vec<u64>) -> Self {
        match words.iter().map(|word| word.count_ones() as usize).sum() {
            0 => Self::default(),
            len => Self { len, words },
        }
    }

    pub fn write(&self, output: &mut Vec<u8>) {
        let end = output.len() + Self::BYTES;
        for word in &self.words {
            output.extend_from_slice(&word.to_le_bytes());
        }
        output.resize(end, 0);
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.word(usize::from(slot) / 64) >> (slot % 64) & 1 != 0
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        self.words.get(index).copied().unwrap_or(0)
    }

    /// False if it was there already.
    pub fn insert(&mut self, slot: Slot) -> bool {
        if self.contains(slot) {
            return false;
        }
        self.words.resize(WORDS, 0);
        self.words[usize::from(slot) / 64] |= 1 << (slot % 64);
        self.len += 1;
        true
    }

    pub fn remove(&mut self, slot: Slot) {
        if self.contains(slot) {
            self.words[usize::from(slot) / 64] &= !(1 << (slot % 64));
            self.len -= 1;
        }
        if self.is_empty() {
            self.words = Vec::new();
        }
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    pub fn difference(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.words.iter().zip(&other.words).any(|(ours, theirs)| ours & theirs != 0)
    }

    fn combine(&self, other: &Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self::from_words((0..WORDS).map(|index| operation(self.word(index), other.word(index))).collect())
    }

    /// In rising order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flatten()
    }

    /// The stretches of consecutive slots, in rising order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = self.seek(end, true)?;
            end = self.seek(start, false).unwrap_or(SLOT_COUNT);
            Some(start as Slot..=(end - 1) as Slot)
        })
    }

    /// The first slot from `start` on that is a member, or that is not.
    fn seek(&self, start: usize, is_member: bool) -> Option<usize> {
        let mut mask = u64::MAX << (start % 64);
        for (index, &word) in self.words.iter().enumerate().skip(start / 64) {
            let wanted = mask & if is_member { word } else { !word };
            if wanted != 0 {
                return Some(index * 64 + wanted.trailing_zeros() as usize);
            }
            mask = u64::MAX;
        }
        None
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::default();
        for slot in slots {
            set.insert(slot);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_cross_words_and_reach_both_ends() {
        let ranges = [0..=0, 2..=63, 65..=200, 256..=319, 16383..=16383];
        let set: SlotSet = ranges.iter().cloned().flatten().collect();
        assert_eq!(set.ranges().collect::<Vec<_>>(), ranges);
        assert_eq!(SlotSet::all().ranges().collect::<Vec<_>>(), [0..=16383]);
        assert_eq!(SlotSet::all().difference(&set).len(), SLOT_COUNT - set.len());
        assert_eq!(set.difference(&SlotSet::all()), SlotSet::default());
    }

    #[test]
    fn on_the_bus_slot_zero_is_the_first_bytes_lowest_bit() {
        let mut bytes = Vec::new();
        SlotSet::from_iter([0, 9, 16383]).write(&mut bytes);
        assert_eq!([bytes[0], bytes[1], bytes[2047]], [1, 2, 128]);
    }
}
