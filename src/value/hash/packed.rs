//! A small hash in one buffer: names and values by turns.
//!
//! Once any field has had a deadline, each value is followed by one (or by an empty string), and the fields
//! are in order of deadline. So the dead ones are a prefix, and the order of replies is that of Redis.

use std::ops::Range;

use super::{Field, FieldValue};
use crate::memory::Relocate;
use crate::value::pack::Elements;
use crate::value::{Element, Pack};

/// The most fields that `remove_due` takes at a time.
const DUE_LIMIT: usize = 128;
const NO_DEADLINE: Element = Element::Bytes(b"");

#[derive(Clone, Default)]
pub struct Packed {
    pack: Pack,
    is_dated: bool,
}

impl Packed {
    #[inline]
    pub fn len(&self) -> usize {
        if self.is_dated { self.pack.len() / 3 } else { self.pack.len() / 2 }
    }

    #[inline]
    pub fn is_dated(&self) -> bool {
        self.is_dated
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.pack.end()
    }

    pub fn allocated(&self) -> usize {
        self.pack.allocated()
    }

    #[inline]
    pub fn prefetch(&self) {
        self.pack.prefetch();
    }

    #[inline]
    fn elements_per_field(&self) -> usize {
        2 + usize::from(self.is_dated)
    }

    /// Each field with the offsets between which it lies.
    #[inline]
    fn located(&self) -> impl Iterator<Item = (Range<usize>, Field<'_>)> {
        let mut elements = self.pack.iter();
        std::iter::from_fn(move || self.next_field(&mut elements))
    }

    #[inline(always)]
    fn next_field<'a>(&self, elements: &mut Elements<'a, false>) -> Option<(Range<usize>, Field<'a>)> {
        let start = elements.span().start;
        let name = elements.next()?;
        let value = FieldValue::Short(elements.next()?);
        let deadline = match self.is_dated.then(|| elements.next()) {
            Some(Some(Element::Integer(deadline))) => Some(deadline),
            _ => None,
        };
        Some((start..elements.span().start, Field { name, value, deadline }))
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.located().map(|(_, field)| field)
    }

    #[inline(always)]
    fn find(&self, name: Element) -> Option<(Range<usize>, Field<'_>)> {
        let mut elements = self.pack.iter();
        loop {
            let (range, field) = self.next_field(&mut elements)?;
            if field.name == name {
                return Some((range, field));
            }
        }
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.find(Element::new(name)).map(|(_, field)| field)
    }

    #[inline(always)]
    pub fn earliest_deadline(&self) -> Option<i64> {
        if self.is_dated { self.first_deadline() } else { None }
    }

    #[inline(never)]
    fn first_deadline(&self) -> Option<i64> {
        self.iter().next()?.deadline
    }

    /// True if the field is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], deadline: Option<i64>) -> bool {
        let name = Element::new(name);
        let value = Element::new(value);
        if self.is_dated || deadline.is_some() {
            return self.set_dated(name, value, deadline);
        }
        let old = self.find(name).map(|(range, _)| range);
        let is_new = old.is_none();
        self.pack.splice(
            old.unwrap_or(self.bytes()..self.bytes()),
            if is_new { 0 } else { 2 },
            [name, value],
        );
        is_new
    }

    /// Adds a field that is not there yet, and has no deadline.
    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        self.pack.splice(self.bytes()..self.bytes(), 0, [name, value].map(Element::new));
        if self.is_dated {
            self.pack.push(NO_DEADLINE);
        }
    }

    fn set_dated(&mut self, name: Element, value: Element, deadline: Option<i64>) -> bool {
        if !self.is_dated {
            self.add_deadline_column();
        }
        let elements = [name, value, deadline.map_or(NO_DEADLINE, Element::Integer)];
        let old = self.find(name).map(|(range, field)| (range, field.deadline));
        let is_new = old.is_none();
        if let Some((range, old_deadline)) = old {
            if old_deadline == deadline {
                self.pack.splice(range, 3, elements);
                return false;
            }
            self.pack.remove(range, 3);
        }
        let next = deadline.and_then(|deadline| self.located().find(|(_, field)| !field.is_dead(deadline)));
        let at = next.map_or(self.bytes(), |(range, _)| range.start);
        self.pack.splice(at..at, 0, elements);
        is_new
    }

    fn add_deadline_column(&mut self) {
        let mut pack = Pack::default();
        for (range, _) in self.located() {
            pack.append(&self.pack, range, 2);
            pack.push(NO_DEADLINE);
        }
        *self = Self { pack, is_dated: true };
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let range = self.find(Element::new(name)).map(|(range, _)| range);
        range.map(|range| self.pack.remove(range, self.elements_per_field())).is_some()
    }

    pub fn remove_due(&mut self, now: i64) -> Vec<Vec<u8>> {
        let mut names = Vec::new();
        let mut end = 0;
        for (range, field) in self.located().take_while(|(_, field)| field.is_dead(now)).take(DUE_LIMIT) {
            names.push(field.name.text().to_vec());
            end = range.end;
        }
        self.pack.remove(0..end, names.len() * self.elements_per_field());
        names
    }
}

impl Relocate for Packed {
    fn relocate(&mut self) {
        self.pack.relocate();
    }
}
