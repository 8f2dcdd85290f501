//! A small sorted set: each member and its score, in order, in one pack.

use std::ops::Range;

use crate::value::{Element, Elements, Pack};

/// A whole score is packed as an integer, which turns -0 into 0 as Redis does. Any other takes its eight bytes.
fn with_score<R>(score: f64, write: impl FnOnce(Element) -> R) -> R {
    let whole = score as i64;
    let bytes = score.to_le_bytes();
    write(if whole as f64 == score { Element::Integer(whole) } else { Element::Bytes(&bytes) })
}

#[inline]
fn read<'a>(member: Element<'a>, score: Element) -> (&'a [u8], f64) {
    let Element::Bytes(member) = member else { unreachable!("members are packed as bytes") };
    match score {
        Element::Integer(whole) => (member, whole as f64),
        Element::Bytes(bytes) => {
            (member, f64::from_le_bytes(bytes.try_into().expect("a double has 8 bytes")))
        }
    }
}

#[derive(Clone)]
pub struct Pairs<'a>(Elements<'a, true>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(read(self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let score = self.0.next_back()?;
        Some(read(self.0.next_back()?, score))
    }
}

/// Where a member is in the pack.
pub struct Place {
    pub rank: usize,
    pub score: f64,
    span: Range<usize>,
}

#[derive(Clone, Default)]
pub struct Packed(pub Pack<true>);

impl Packed {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub fn iter(&self) -> Pairs<'_> {
        Pairs(self.0.iter())
    }

    pub fn range(&self, ranks: Range<usize>) -> Pairs<'_> {
        Pairs(self.0.range(self.offset_of(ranks.start)..self.offset_of(ranks.end)))
    }

    /// Walks from the nearer end.
    fn offset_of(&self, rank: usize) -> usize {
        let mut elements = self.0.iter();
        let after = self.len() - rank;
        if rank <= after {
            elements.by_ref().take(2 * rank).for_each(drop);
            elements.span().start
        } else {
            elements.by_ref().rev().take(2 * after).for_each(drop);
            elements.span().end
        }
    }

    #[inline]
    fn first_where(&self, is_wanted: impl Fn(&[u8], f64) -> bool) -> Option<Place> {
        let mut pairs = self.iter();
        let mut rank = 0;
        loop {
            let start = pairs.0.span().start;
            let (member, score) = pairs.next()?;
            if is_wanted(member, score) {
                return Some(Place { rank, score, span: start..pairs.0.span().start });
            }
            rank += 1;
        }
    }

    pub fn find(&self, member: &[u8]) -> Option<Place> {
        // Members often share a prefix, so the last byte rules most of them out without a call.
        self.first_where(|other, _| other.last() == member.last() && other == member)
    }

    /// Adds a member that is not there yet.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        let is_later = |other: &[u8], other_score| (other_score, other) > (score, member);
        let at = match self.iter().next_back() {
            Some((last, last_score)) if is_later(last, last_score) => self.first_where(is_later),
            _ => None,
        };
        let at = at.map_or(self.0.end(), |place| place.span.start);
        with_score(score, |score| self.0.splice(at..at, 0, [Element::Bytes(member), score]));
    }

    pub fn remove(&mut self, place: Place) {
        self.0.remove(place.span, 2);
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.remove(self.range(ranks.clone()).0.span(), 2 * ranks.len());
    }
}
