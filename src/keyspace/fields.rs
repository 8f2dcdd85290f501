//! Opens hashes so that commands never meet a dead field.

use super::{DeadKeys, Keyspace, Writer};
use crate::resp::Outcome;
use crate::value::{Hash, LiveFields, Object};

impl Keyspace {
    /// Reads a hash.
    #[inline]
    pub fn fields(&mut self, key: &[u8]) -> Outcome<Option<LiveFields<'_>>> {
        let now = self.field_time();
        Ok(self.read::<Hash>(key)?.map(|hash| LiveFields::new(hash, now)))
    }

    /// Opens a hash, if the key exists, in which none of `names` is dead.
    #[inline]
    pub fn write_fields<'a, 'n>(
        &'a mut self,
        key: &'a [u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> Outcome<Option<Writer<'a, Hash>>> {
        let now = self.field_time();
        Ok(self.write(key)?.map(|hash| without_dead(hash, names, now)))
    }

    /// The same, creating an empty hash if need be.
    #[inline]
    pub fn write_or_create_fields<'a, 'n>(
        &'a mut self,
        key: &'a [u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> Outcome<Writer<'a, Hash>> {
        let now = self.field_time();
        Ok(without_dead(self.write_or_create(key)?, names, now))
    }

    /// The time by which a field counts as dead.
    #[inline]
    fn field_time(&self) -> i64 {
        if self.dead_keys == DeadKeys::Keep { i64::MIN } else { self.now }
    }
}

/// Deletes those of `names` that are dead. The lookup has made sure that some other field is alive.
#[inline]
fn without_dead<'a, 'n>(
    mut hash: Writer<'a, Hash>,
    names: impl IntoIterator<Item = &'n [u8]>,
    now: i64,
) -> Writer<'a, Hash> {
    if hash.may_have_dead(now) {
        let mut dead: Vec<&[u8]> = names.into_iter().collect();
        dead.retain(|name| hash.get(name).is_some_and(|field| field.is_dead(now)) && hash.remove(name));
        let guard = hash.key();
        guard.keyspace.record_expired_members(guard.key, &Hash::FIELD_EXPIRY, dead.into_iter());
    }
    hash
}
