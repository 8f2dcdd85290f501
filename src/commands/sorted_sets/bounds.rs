//! The two ends of a range of a sorted set. Every kind of range comes down to a range of ranks.

use std::ops::Range;

use crate::commands::index_range;
use crate::commands::prelude::*;
use crate::value::SortedSet;

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

/// A place between members: just before those equal to `value`, or just after them.
#[derive(Clone, Copy)]
pub struct Cut<T> {
    value: T,
    is_after: bool,
}

impl<T: PartialOrd + Copy> Cut<T> {
    #[inline]
    fn follows(self, other: T) -> bool {
        if self.is_after { other <= self.value } else { other < self.value }
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Word<'a> {
    Lowest,
    Bytes(&'a [u8]),
    Highest,
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    Words(Cut<Word<'a>>, Cut<Word<'a>>),
}

/// Laxer than a score: it may be empty, start with spaces, overflow or underflow.
fn score_cut(text: &[u8], is_max: bool) -> Outcome<Cut<f64>> {
    let (text, is_open) = text.strip_prefix(b"(").map_or((text, false), |rest| (rest, true));
    let digits = if text.is_empty() { b"0" } else { text.trim_ascii_start() };
    let value = number::parse_double(digits)
        .or_else(|| str::from_utf8(digits).ok()?.parse().ok().filter(|value: &f64| !value.is_nan()))
        .ok_or(CommandError::Message("min or max is not a float"))?;
    Ok(Cut { value, is_after: is_open != is_max })
}

fn word_cut(text: &[u8], is_max: bool) -> Outcome<Cut<Word<'_>>> {
    let (value, is_open) = match text {
        b"-" => (Word::Lowest, true),
        b"+" => (Word::Highest, true),
        [b'(', rest @ ..] => (Word::Bytes(rest), true),
        [b'[', rest @ ..] => (Word::Bytes(rest), false),
        _ => return Err(CommandError::Message("min or max not valid string range item")),
    };
    Ok(Cut { value, is_after: is_open != is_max })
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Outcome<Self> {
        let index = |text| number::parse_integer(text).ok_or(CommandError::NotAnInteger);
        Ok(match by {
            By::Rank => Self::Ranks(index(min)?, index(max)?),
            By::Score => Self::Scores(score_cut(min, false)?, score_cut(max, true)?),
            By::Lex => Self::Words(word_cut(min, false)?, word_cut(max, true)?),
        })
    }

    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Self::Ranks(start, stop) => return index_range::clamp(start, stop, set.len()),
            Self::Scores(min, max) => [min, max].map(|cut| set.count_scores(|score| cut.follows(score))),
            Self::Words(min, max) => {
                [min, max].map(|cut| set.count_members(|member| cut.follows(Word::Bytes(member))))
            }
        };
        start..end.max(start)
    }

    /// Whether the ranks depend on how the set happens to be stored, so that a replica might find others.
    /// Words are in order only while all scores are the same.
    pub fn is_ambiguous_in(self, set: &SortedSet) -> bool {
        let score_at = |rank| set.range(rank..rank + 1).map(|(_, score)| score).next();
        matches!(self, Self::Words(..)) && score_at(0) != score_at(set.len() - 1)
    }
}
