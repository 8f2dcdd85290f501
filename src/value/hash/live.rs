//! A hash as commands see it: without the dead fields that have yet to be deleted.

use rand::Rng;

use super::{Encoding, Field, Hash};
use crate::table::Dict;
use crate::value::LongString;

/// Drawing is given up when fewer than one field in this many is alive.
const SPARSEST_DRAW: usize = 64;

#[derive(Clone, Copy)]
pub struct LiveFields<'a> {
    hash: &'a Hash,
    now: i64,
}

impl<'a> LiveFields<'a> {
    #[inline]
    pub fn new(hash: &'a Hash, now: i64) -> Self {
        Self { hash, now }
    }

    pub fn len(self) -> usize {
        let dead = match &self.hash.0 {
            Encoding::Packed(packed) => packed.iter().take_while(|field| field.is_dead(self.now)).count(),
            Encoding::Table(dict) => dict.dead_len(self.now),
        };
        self.hash.len() - dead
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash.get(name).filter(|field| self.shows(field))
    }

    pub fn iter(self) -> impl Iterator<Item = Field<'a>> {
        self.hash.iter().filter(move |field| self.shows(field))
    }

    /// Picks one of the `len` live fields uniformly. Always None if listing them is the better way.
    pub fn draw(self, rng: &mut impl Rng, len: usize) -> Option<Field<'a>> {
        let table = self.table().filter(|table| len * SPARSEST_DRAW >= table.len())?;
        std::iter::from_fn(|| table.random(rng)).map(Field::from).find(|field| self.shows(field))
    }

    /// The table of a big hash, to scan. What comes out of it must pass `shows`.
    pub fn table(self) -> Option<&'a Dict<LongString>> {
        match &self.hash.0 {
            Encoding::Packed(_) => None,
            Encoding::Table(dict) => Some(dict),
        }
    }

    #[inline]
    pub fn shows(self, field: &Field) -> bool {
        !field.is_dead(self.now)
    }
}
