//! Overlaps the cache misses of the next few commands, which are most of a lookup's cost.

use std::cell::Cell;

use super::Keyspace;
use crate::table::{Dict, Guess, Hash};
use crate::value::{Object, Value};

/// Keys in flight at once: enough to keep the memory system busy, few enough to stay in the L1 cache.
const CAPACITY: usize = 64;

/// What the last prefetch found. A lookup checks a guess before it relies on it, so a stale one does no harm.
pub struct Guesses {
    all: Box<[Cell<Guess>; CAPACITY]>,
    next: usize,
}

impl Default for Guesses {
    fn default() -> Self {
        Self { all: Box::new(std::array::from_fn(|_| Cell::default())), next: 0 }
    }
}

impl Guesses {
    /// The next lookups are likely for the keys that were added from `position` on.
    #[inline]
    pub fn expect(&mut self, position: u8) {
        self.next = position.into();
    }

    #[inline(always)]
    pub(super) fn peek(&self) -> Guess {
        self.all[self.next % CAPACITY].get()
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> Guess {
        let guess = self.peek();
        self.next += 1;
        guess
    }
}

pub struct Prefetch<'a> {
    keyspace: &'a Keyspace,
    keys: [(&'a Dict<Value>, Hash); CAPACITY],
    /// For a command that will reach past the entry: to this member of its value, or to its deadline's chunk.
    beyond: [Option<&'a [u8]>; CAPACITY],
    len: usize,
    goes_beyond: bool,
}

impl<'a> Prefetch<'a> {
    #[inline]
    pub fn new(keyspace: &'a Keyspace) -> Self {
        let keys = [(keyspace.dict(), Hash::default()); CAPACITY];
        Self { keyspace, keys, beyond: [None; CAPACITY], len: 0, goes_beyond: false }
    }

    /// Where the next key will go.
    #[inline]
    pub fn position(&self) -> u8 {
        self.len as u8
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len == CAPACITY
    }

    /// Adds a key, if there is room. `member` is what the command will look for in the value.
    #[inline]
    pub fn add(&mut self, database: usize, key: &[u8], member: Option<&'a [u8]>, is_write: bool) {
        if self.len < CAPACITY {
            let dict = &self.keyspace.databases[database].dict;
            let beyond = member.or((is_write && dict.expiring_len() > 0).then_some(&[]));
            (self.keys[self.len], self.beyond[self.len]) = ((dict, dict.hash(key)), beyond);
            self.goes_beyond |= beyond.is_some();
            self.len += 1;
        }
    }

    /// Follows the keys' pointers, one level at a time across all keys.
    #[inline]
    pub fn finish(&self) {
        // A lone lookup has nothing to overlap with.
        if self.len < 2 {
            return;
        }
        let (keys, guesses) = (&self.keys[..self.len], &*self.keyspace.guesses.all);
        Dict::prefetch_all(keys, guesses);
        for step in (0..2).filter(|_| self.goes_beyond) {
            for (((dict, _), beyond), guess) in keys.iter().zip(&self.beyond).zip(guesses) {
                let (Some(member), Some((_, item))) = (beyond, dict.guessed(guess.get())) else { continue };
                if step == 0 {
                    dict.prefetch_deadline(item);
                }
                item.object().inspect(|value| value.prefetch(member, step));
            }
        }
    }
}
