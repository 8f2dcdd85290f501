//! The one way to read a key.

use super::compression::Reads;
use super::lifecycle::{ExpiredBy, Removal};
use super::{DeadKeys, Keyspace};
use crate::resp::{CommandError, Outcome, Reply};
use crate::table::{Bookmark, EntryPosition, KeyHash, Notes, Payload};
use crate::value::{Item, Object, StoredStr, Str, Variant};

/// How often RANDOMKEY draws among keys that it may not delete before it looks for a live one in order.
const RANDOM_KEY_TRIES: usize = 100;

pub(super) enum Found {
    Live(Bookmark),
    /// Dead, but it may not be deleted now.
    Hidden(EntryPosition),
    Missing,
}

/// The item's value as a `T`, or WRONGTYPE.
#[inline]
pub(super) fn downcast<T: Variant>(item: Item<'_>) -> Outcome<&T> {
    item.object().and_then(T::of).ok_or(CommandError::WrongType)
}

#[inline(always)]
fn may_have_dead_members(item: Item, now: i64) -> bool {
    item.object().is_some_and(|value| value.may_have_dead(now))
}

impl Keyspace {
    /// Finds a key, expiring it if it is dead, and noting the access if asked to. Also gives its hash.
    #[inline(always)]
    pub(super) fn find(&mut self, key: &[u8], touch: bool) -> (KeyHash, Found) {
        let dict = &self.databases[self.selected].dict;
        let hash = dict.hash(key);
        let index = self.next_prefetched;
        self.next_prefetched += 1;
        let Some((bookmark, item)) = dict.find_prefetched(&self.prefetched, index, hash, key) else {
            return (hash, Found::Missing);
        };
        if item.is_dead(self.now) && self.dead_keys != DeadKeys::Keep {
            return (hash, self.expire_on_access(bookmark.position()));
        }
        if may_have_dead_members(item, self.now) {
            return (hash, self.expire_members_on_access(key, bookmark.position(), touch));
        }
        if touch {
            self.recency.touch(item);
        }
        (hash, Found::Live(bookmark))
    }

    #[cold]
    fn expire_on_access(&mut self, position: EntryPosition) -> Found {
        if self.dead_keys == DeadKeys::Hide {
            return Found::Hidden(position);
        }
        self.delete(position, Removal::Expired(ExpiredBy::Access));
        Found::Missing
    }

    /// A lookup that counts as a hit or a miss. With the item comes what reading a compressed value needs.
    #[inline(always)]
    fn lookup(&mut self, key: &[u8], touch: bool) -> Option<(Item<'_>, &mut Reads)> {
        // What the prefetch has found needs no hash and no search, unless any of it has to expire or is sampled.
        let index = self.next_prefetched;
        let is_whole = match self.dict().confirm(&self.prefetched, index, key) {
            Some((_, item)) => !item.is_dead(self.now) && !may_have_dead_members(item, self.now),
            None => false,
        };
        if !is_whole || self.insight.wants_hit(self.prefetched.hash(index), self.stats.hits + 1) {
            return self.search(key, touch);
        }
        self.next_prefetched = index + 1;
        self.count_read(key, true);
        let (_, item) = self.databases[self.selected].dict.prefetched(&self.prefetched, index)?;
        if touch {
            self.recency.touch(item);
        }
        Some((item, &mut self.compression.reads))
    }

    #[inline(never)]
    fn search(&mut self, key: &[u8], touch: bool) -> Option<(Item<'_>, &mut Reads)> {
        let (hash, found) = self.find(key, touch);
        let found = match found {
            Found::Live(bookmark) => Some(bookmark),
            Found::Hidden(_) | Found::Missing => None,
        };
        self.note_read(key, hash, found.map(Bookmark::position), touch);
        Some((self.databases[self.selected].dict.at_bookmark(found?), &mut self.compression.reads))
    }

    /// Reads a key of any type. Expires it if it is dead, counts a hit or a miss, and notes the access.
    #[inline(never)]
    pub fn item(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.lookup(key, true).map(|(item, _)| item)
    }

    /// Like `item`, but it notes no access: for TTL, TYPE and OBJECT.
    #[inline(never)]
    pub fn peek(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.lookup(key, false).map(|(item, _)| item)
    }

    /// Like `item`, even for a client with NO-TOUCH. False if the key is missing.
    pub fn touch(&mut self, key: &[u8]) -> bool {
        let no_touch = std::mem::take(&mut self.recency.no_touch);
        let exists = self.item(key).is_some();
        self.recency.no_touch = no_touch;
        exists
    }

    /// Like `peek`, but it counts no hit or miss either: for the server's own purposes.
    #[inline(never)]
    pub fn inspect(&mut self, key: &[u8]) -> Option<Item<'_>> {
        match self.find(key, false).1 {
            Found::Live(bookmark) => Some(self.dict().at_bookmark(bookmark)),
            Found::Hidden(_) | Found::Missing => None,
        }
    }

    /// Reads a string. If it is compressed, the result is an expanded copy.
    #[inline]
    pub fn string(&mut self, key: &[u8]) -> Outcome<Option<Str<'_>>> {
        let database = self.selected;
        let Some((item, reads)) = self.lookup(key, true) else { return Ok(None) };
        match item.payload() {
            Payload::Inline(bytes) => Ok(Some(Str::Inline(bytes))),
            _ => reads.string(database, item).map(Some),
        }
    }

    /// Reads a string into a reply, as GET does. False if the key is missing.
    #[inline(always)]
    pub fn reply_with_string(&mut self, key: &[u8], reply: &mut Reply) -> Outcome<bool> {
        let database = self.selected;
        let Some((item, reads)) = self.lookup(key, true) else {
            reply.null();
            return Ok(false);
        };
        match item.payload() {
            Payload::Inline(bytes) => reply.bulk_inline(bytes),
            _ => reads.reply(database, item, reply)?,
        }
        Ok(true)
    }

    /// Reads a string of which only a part is needed.
    #[inline]
    pub fn string_in_parts(&mut self, key: &[u8]) -> Outcome<Option<StoredStr<'_>>> {
        let database = self.selected;
        let Some((item, reads)) = self.lookup(key, true) else { return Ok(None) };
        let string = StoredStr::of(item)?;
        if string.as_plain().is_none() {
            reads.note(database, key, None);
        }
        Ok(Some(string))
    }

    /// Reads a collection. A hash is read with `fields`, which hides those that are dead.
    #[inline]
    pub fn read<T: Variant>(&mut self, key: &[u8]) -> Outcome<Option<&T>> {
        self.collection(key).map(downcast).transpose()
    }

    #[inline(never)]
    fn collection(&mut self, key: &[u8]) -> Option<Item<'_>> {
        let database = self.selected;
        let (item, reads) = self.lookup(key, true)?;
        if item.notes().contains(Notes::SETTLED) {
            reads.note_collection(database, item);
        }
        Some(item)
    }

    /// Reads several keys that are needed at the same time.
    pub fn items<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]> + Clone) -> Vec<Option<Item<'_>>> {
        for key in keys.clone() {
            self.item(key);
        }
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
        let is_dead = item.is_dead(self.now) || item.object().is_some_and(|value| value.is_dead(self.now));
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
