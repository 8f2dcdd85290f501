//! The one way to read a key.

use super::fields::hash_of;
use super::journal::Event;
use super::{Cause, DeadKeys, Keyspace};
use crate::resp::{CommandError, Outcome};
use crate::table::{Hash, Slot};
use crate::value::{Item, Str, Variant};

/// How often RANDOMKEY draws among keys that it may not delete before it looks for a live one in order.
const RANDOM_KEY_TRIES: usize = 100;

pub(super) enum Found {
    Live(Slot),
    /// Dead, but it may not be deleted now.
    Hidden(Slot),
    Missing,
}

/// The item's value as a `T`, or WRONGTYPE.
#[inline]
pub(super) fn downcast<T: Variant>(item: Item<'_>) -> Outcome<&T> {
    item.object().and_then(T::of).ok_or(CommandError::WrongType)
}

#[inline(always)]
fn may_have_dead_fields(item: Item, now: i64) -> bool {
    hash_of(item).is_some_and(|hash| hash.may_have_dead(now))
}

impl Keyspace {
    /// Finds a key, expiring it if it is dead, and noting the access if asked to.
    #[inline(always)]
    pub(super) fn find(&mut self, hash: Hash, key: &[u8], touch: bool) -> Found {
        let (dict, guess) = (&self.databases[self.selected].dict, self.next_guess);
        self.next_guess += 1;
        let found = match dict.confirm(&self.guesses, guess, key) {
            Some(found) if self.guesses.had_hash(guess, hash) => Some(found),
            _ => dict.find_hashed(hash, key),
        };
        let Some((slot, item)) = found else { return Found::Missing };
        if item.is_dead(self.now) && self.dead_keys != DeadKeys::Keep {
            return self.expire_on_access(slot);
        }
        if may_have_dead_fields(item, self.now) {
            return self.expire_fields_on_access(key, slot, touch);
        }
        if touch {
            self.recency.touch(item);
        }
        Found::Live(slot)
    }

    #[cold]
    fn expire_on_access(&mut self, slot: Slot) -> Found {
        if self.dead_keys == DeadKeys::Hide {
            return Found::Hidden(slot);
        }
        let entry = self.dict_mut().remove_at(slot);
        self.finish_expiring(entry, Cause::Access);
        Found::Missing
    }

    /// A lookup that counts as a hit or a miss.
    #[inline(always)]
    fn lookup(&mut self, key: &[u8], touch: bool) -> Option<Item<'_>> {
        // What the prefetch has found needs no hash and no search, unless any of it has to expire.
        let guess = self.next_guess;
        let is_whole =
            |(_, item): (Slot, Item)| !item.is_dead(self.now) && !may_have_dead_fields(item, self.now);
        if !self.dict().confirm(&self.guesses, guess, key).is_some_and(is_whole) {
            return self.search(key, touch);
        }
        let (_, item) = self.databases[self.selected].dict.guessed(&self.guesses, guess)?;
        (self.next_guess, self.stats.hits) = (guess + 1, self.stats.hits + 1);
        if touch {
            self.recency.touch(item);
        }
        Some(item)
    }

    #[inline(never)]
    fn search(&mut self, key: &[u8], touch: bool) -> Option<Item<'_>> {
        if let Found::Live(slot) = self.find(self.dict().hash(key), key, touch) {
            self.stats.hits += 1;
            return Some(self.dict().at(slot));
        }
        self.stats.misses += 1;
        self.journal.event(self.selected, key, Event::KEY_MISS);
        None
    }

    /// Reads a key of any type.
    #[inline(never)]
    pub fn item(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.lookup(key, true)
    }

    /// Reads a key without making it recently used, as TTL, TYPE and OBJECT do.
    #[inline(never)]
    pub fn peek(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.lookup(key, false)
    }

    /// Looks at a key for the server's own purposes: neither an access nor a hit or a miss.
    #[inline(never)]
    pub fn inspect(&mut self, key: &[u8]) -> Option<Item<'_>> {
        match self.find(self.dict().hash(key), key, false) {
            Found::Live(slot) => Some(self.dict().at(slot)),
            Found::Hidden(_) | Found::Missing => None,
        }
    }

    #[inline(always)]
    pub fn string(&mut self, key: &[u8]) -> Outcome<Option<Str<'_>>> {
        self.lookup(key, true).map(Str::of).transpose()
    }

    /// Reads a collection. A hash is read with `fields`, which hides those that are dead.
    #[inline]
    pub fn read<T: Variant>(&mut self, key: &[u8]) -> Outcome<Option<&T>> {
        self.item(key).map(downcast).transpose()
    }

    /// Reads several keys that are needed at the same time.
    pub fn items<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]> + Clone) -> Vec<Option<Item<'_>>> {
        keys.clone().for_each(|key| _ = self.item(key));
        keys.map(|key| self.dict().get(key).filter(|&item| self.is_visible(item))).collect()
    }

    /// Reads several collections that are needed at the same time.
    pub fn read_many<'k, T: Variant>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Outcome<Vec<Option<&T>>> {
        self.items(keys).into_iter().map(|item| item.map(downcast).transpose()).collect()
    }

    /// Whether a command may show an item that it came across without a lookup.
    #[inline]
    pub fn is_visible(&self, item: Item) -> bool {
        let is_dead = item.is_dead(self.now) || hash_of(item).is_some_and(|hash| hash.is_dead(self.now));
        !is_dead || self.dead_keys == DeadKeys::Keep
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        for _ in 0..RANDOM_KEY_TRIES {
            let key = self.databases[self.selected].dict.random(&mut self.rng)?.key().to_vec();
            if self.inspect(&key).is_some() {
                return Some(key);
            }
        }
        self.dict().iter().find(|&item| self.is_visible(item)).map(|item| item.key().to_vec())
    }
}
