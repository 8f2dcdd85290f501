//! The one way to change a key.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use super::journal::Event;
use super::lifecycle::Removal;
use super::lookup::{Found, downcast};
use super::sizes::Size;
use super::{Database, Keyspace};
use crate::memory::Blob;
use crate::resp::{Outcome, Reply};
use crate::table::{Bookmark, Entry, EntryPosition, KeyHash, MAX_INLINE, Notes, Payload};
use crate::value::compression::expand_inline;
use crate::value::rdb::{Codec, Usage};
use crate::value::{Item, LongString, Object, StoredStr, Str, Value, Variant, string_payload, type_of};

/// A key, present or not, that is open for changing. Each change first lets a running snapshot keep what it needs.
///
/// Each real change must be reported with `changed`. When the guard drops, that counts as a write, and
/// reaches watchers, tracking clients and blocked clients.
pub struct KeyGuard<'a> {
    pub(super) keyspace: &'a mut Keyspace,
    pub(super) key: &'a [u8],
    hash: KeyHash,
    bookmark: Option<Bookmark>,
    changes: u64,
    /// The key has been created, and `new` not yet announced.
    is_new: bool,
    /// It has been given `default-ttl`, which the command's own effect would not repeat.
    has_default_ttl: bool,
}

impl Keyspace {
    /// Opens a key of any type.
    #[inline(never)]
    pub fn edit<'a>(&'a mut self, key: &'a [u8]) -> KeyGuard<'a> {
        let (hash, found) = self.find(key, true);
        let bookmark = match found {
            Found::Live(bookmark) => Some(bookmark),
            Found::Hidden(position) => {
                self.expire_hidden(key, position);
                None
            }
            Found::Missing => None,
        };
        KeyGuard { keyspace: self, key, hash, bookmark, changes: 0, is_new: false, has_default_ttl: false }
    }

    /// Opens a collection, if the key exists.
    #[inline]
    pub fn write<'a, T: Codec>(&'a mut self, key: &'a [u8]) -> Outcome<Option<Writer<'a, T>>> {
        let guard = self.edit(key);
        let needs_redis_8 = guard.item().map(downcast::<T>).transpose()?.map(T::needs_redis_8);
        Ok(needs_redis_8.map(|needs_redis_8| Writer::new(guard, needs_redis_8)))
    }

    /// Opens a collection, creating an empty one if need be. Unless it is `changed`, it goes again unseen.
    #[inline]
    pub fn write_or_create<'a, T: Codec + Default>(&'a mut self, key: &'a [u8]) -> Outcome<Writer<'a, T>> {
        let mut guard = self.edit(key);
        if let Some(needs_redis_8) = guard.item().map(downcast::<T>).transpose()?.map(T::needs_redis_8) {
            return Ok(Writer::new(guard, needs_redis_8));
        }
        let value = T::default();
        let needs_redis_8 = value.needs_redis_8();
        guard.set(Payload::Object(value.into()), None);
        Ok(Writer::new(guard, needs_redis_8))
    }

    /// Stores the result of a command such as SUNIONSTORE: replaces the key, or deletes it if `value` is empty.
    pub fn store(&mut self, key: &[u8], value: impl Variant, event: Event) {
        let mut guard = self.edit(key);
        if !value.is_exhausted() {
            let value: Value = value.into();
            guard.before_overwrite(value.kind());
            guard.set_afresh(Payload::Object(value));
            guard.changed(event);
        } else if guard.delete() {
            guard.changed(Event::DEL);
        }
    }

    #[inline]
    pub(super) fn set_deadline(&mut self, position: EntryPosition, hash: KeyHash, deadline: Option<i64>) {
        self.before_deadline_change(position);
        self.note_deadline(deadline);
        self.dict_mut().set_deadline(position, deadline);
        self.policy_on_resize(position, hash);
    }

    /// Moves a key, if it exists, to `target` in `database`, and announces an event at each end.
    pub fn transfer(&mut self, source: &[u8], database: usize, target: &[u8], [left, arrived]: [Event; 2]) {
        let mut guard = self.edit(source);
        let original = guard.position().and_then(|position| guard.keyspace.before_move(position));
        let Some(entry) = guard.take() else { return };
        guard.count_changes(1);
        drop(guard);
        let kind = type_of(entry.view());
        let replaced = self.in_database(database, |this| {
            let mut guard = this.edit(target);
            let replaced = guard.kind();
            guard.put(entry);
            if let (Some(original), Some(position)) = (original, guard.position()) {
                guard.keyspace.after_move(position, original);
            }
            guard.count_changes(1);
            replaced
        });
        // Redis announces the new key before either end, which is not an order that the guards give.
        self.journal.event(database, target, Event::NEW);
        self.journal.event(self.selected, source, left);
        self.journal.event(database, target, arrived);
        self.journal.overwritten(database, target, replaced, kind);
    }
}

impl KeyGuard<'_> {
    #[inline]
    pub fn exists(&self) -> bool {
        self.bookmark.is_some()
    }

    #[inline(always)]
    fn position(&self) -> Option<EntryPosition> {
        self.bookmark.map(Bookmark::position)
    }

    #[inline(always)]
    pub fn item(&self) -> Option<Item<'_>> {
        self.bookmark.map(|bookmark| self.keyspace.dict().at_bookmark(bookmark))
    }

    /// The string, which is made plain if it is compressed.
    #[inline(always)]
    pub fn string(&mut self) -> Outcome<Option<Str<'_>>> {
        let Some(bookmark) = self.bookmark else { return Ok(None) };
        if StoredStr::of(self.keyspace.dict().at_bookmark(bookmark))?.as_plain().is_none() {
            self.expand(bookmark.position());
        }
        Ok(StoredStr::of(self.keyspace.dict().at_bookmark(bookmark))?.as_plain())
    }

    #[cold]
    fn expand(&mut self, position: EntryPosition) {
        let dict = self.keyspace.dict_mut();
        expand_inline(dict, position);
        if let Some(Value::String(string)) = dict.object_mut(position) {
            string.blob_mut();
        }
        self.keyspace.note_written(self.position(), self.hash);
    }

    #[inline(always)]
    pub fn deadline(&self) -> Option<i64> {
        self.item()?.deadline()
    }

    /// Counts the lookup as a hit or a miss, for a write that also returns the old value.
    pub fn count_as_read(&mut self) {
        self.keyspace.note_read(self.key, self.hash, self.position(), true);
    }

    /// Replies with the old string, which counts as a read.
    pub fn reply_with_string(&mut self, reply: &mut Reply) -> Outcome {
        self.count_as_read();
        match self.item() {
            Some(item) => StoredStr::of(item)?.reply(reply),
            None => reply.null(),
        }
        Ok(())
    }

    /// Replaces the key as if it were new: with no TTL, or else the default one.
    #[inline]
    pub fn set_afresh(&mut self, payload: Payload<Value>) {
        let deadline = self.default_deadline();
        self.set(payload, deadline);
    }

    #[inline]
    fn default_deadline(&mut self) -> Option<i64> {
        self.keyspace.default_deadline(self.key).inspect(|_| self.has_default_ttl = true)
    }

    /// Replaces the value and the deadline. A new key without one gets the default TTL, if there is one.
    #[inline]
    pub fn set(&mut self, payload: Payload<Value>, deadline: Option<i64>) {
        let Some(position) = self.position() else {
            let entry = Entry::new(self.key, payload, deadline.or_else(|| self.default_deadline()));
            entry.view().set_access(self.keyspace.recency.initial());
            return self.insert(entry);
        };
        self.keyspace.before_replacing(position);
        self.replace(position, payload, deadline);
    }

    #[inline(never)]
    fn replace(&mut self, position: EntryPosition, payload: Payload<Value>, deadline: Option<i64>) {
        self.keyspace.note_deadline(deadline);
        let database = &mut self.keyspace.databases[self.keyspace.selected];
        database.sizes.change(Size::of(database.dict.at(position)), Size::of_payload(&payload));
        let is_object = matches!(payload, Payload::Object(_));
        if let Payload::Object(value) = &payload {
            self.keyspace.databases[self.keyspace.selected].count_format(Some(value));
        }
        if let Some(old) = self.keyspace.dict_mut().replace_block(position, payload, deadline) {
            self.keyspace.unindex_members(self.key, Some(&old));
            self.keyspace.databases[self.keyspace.selected].uncount_format(Some(&old));
            self.keyspace.dispose_replaced(position, old);
        }
        self.keyspace.policy_on_resize(position, self.hash);
        if is_object {
            self.reindex_members();
        }
    }

    /// `set` for a string, which takes the old one's block if it fits.
    #[inline(never)]
    pub fn set_string(&mut self, bytes: &[u8], deadline: Option<i64>) {
        let Some(bookmark) = self.bookmark else { return self.set(self.adopt_or_copy(bytes), deadline) };
        self.keyspace.before_replacing(bookmark.position());
        let Database { dict, sizes, .. } = &mut self.keyspace.databases[self.keyspace.selected];
        let Some(old_len) = dict.overwrite(bookmark, bytes, deadline) else {
            return self.replace(bookmark.position(), self.adopt_or_copy(bytes), deadline);
        };
        sizes.change(Size::of_string(old_len), Size::of_string(bytes.len()));
        self.keyspace.note_deadline(deadline);
        self.keyspace.policy_on_resize(bookmark.position(), self.hash);
    }

    /// `set_afresh` for a string.
    #[inline(always)]
    pub fn set_string_afresh(&mut self, bytes: &[u8]) {
        let deadline = self.default_deadline();
        self.set_string(bytes, deadline);
    }

    /// An argument of the command as a value. A long one stays in the request's buffer if it can.
    #[inline]
    fn adopt_or_copy<'b>(&self, bytes: &'b [u8]) -> Payload<'b, Value> {
        let kept = self.keyspace.loan.as_ref().and_then(|loan| loan.keep(bytes));
        kept.map_or_else(|| string_payload(bytes), |blob| Payload::Object(blob.into()))
    }

    /// Does nothing to a missing key.
    pub fn set_deadline(&mut self, deadline: Option<i64>) {
        if let Some(position) = self.position() {
            self.keyspace.set_deadline(position, self.hash, deadline);
        }
    }

    /// The string for changing in place, created if missing and zero-padded to at least `min_len`.
    /// Only the bytes in `changed` may be changed.
    pub fn edit_string(
        &mut self,
        min_len: usize,
        changed: impl IntoIterator<Item = Range<usize>>,
    ) -> Outcome<&mut [u8]> {
        if self.string()?.is_none() {
            let is_short = min_len <= MAX_INLINE;
            self.set(
                if is_short { Payload::Inline(b"") } else { Payload::Object(Blob::from(&[][..]).into()) },
                None,
            );
        }
        let position = self.position().expect("the string exists by now");
        self.keyspace.before_string_change(position, changed);
        if min_len > MAX_INLINE
            && let Some(Str::Inline(bytes)) = self.string()?
        {
            let blob = Blob::from(bytes);
            self.replace(position, Payload::Object(blob.into()), self.deadline());
        }
        let Database { dict, sizes, .. } = &mut self.keyspace.databases[self.keyspace.selected];
        let len = StoredStr::of(dict.at(position))?.len();
        sizes.change(Size::of_string(len), Size::of_string(len.max(min_len)));
        if dict.at(position).object().is_none() {
            return Ok(dict.edit_inline(position, min_len));
        }
        dict.at(position).set_edited(true);
        let string = dict.object_mut(position).and_then(LongString::of_mut).expect("the type was checked");
        Ok(string.blob_mut().edit(min_len))
    }

    /// Takes the entry out, to `put` it under another key or in another database.
    #[inline]
    fn take(&mut self) -> Option<Entry<Value>> {
        self.bookmark.take().map(|bookmark| self.keyspace.remove(bookmark.position(), Removal::Command))
    }

    /// Replaces the key with an entry from `take`, which keeps its deadline and its access history.
    fn put(&mut self, entry: Entry<Value>) {
        self.delete();
        entry.view().set_notes(Notes::QUEUED, false);
        self.insert(if entry.view().key() == self.key { entry } else { entry.renamed(self.key) });
    }

    /// Deletes the key as a side effect of a command. False if it was missing.
    pub fn delete(&mut self) -> bool {
        self.unlink(self.keyspace.options.lazy_server_del)
    }

    /// Deletes the key; if `lazily`, a big value is freed on another thread. False if it was missing.
    #[inline]
    pub fn unlink(&mut self, lazily: bool) -> bool {
        if !self.exists() {
            self.keyspace.observe_invalidation(self.hash);
        }
        self.take().map(|entry| self.keyspace.dispose_entry(entry, lazily)).is_some()
    }

    /// Reports a change, and announces `event`.
    #[inline(always)]
    pub fn changed(&mut self, event: Event) {
        self.count_changes(1);
        self.notify(event);
    }

    /// Reports changes without an event; `save` points count each.
    #[inline(always)]
    pub fn count_changes(&mut self, count: usize) {
        self.changes += count as u64;
        if self.keyspace.recency.tracks_changes() {
            self.note_change();
        }
    }

    #[cold]
    fn note_change(&self) {
        if let Some(item) = self.item() {
            self.keyspace.recency.note_change(item);
        }
    }

    /// Reports a change that must be saved and replicated, but does not concern watchers or caches.
    pub fn count_hidden_change(&mut self) {
        self.keyspace.dirty += 1;
    }

    /// Reports a change that `save` points count together with another of the same command.
    pub fn changed_uncounted(&mut self, event: Event) {
        self.notify(event);
        self.keyspace.journal.changed(self.keyspace.selected, self.key);
    }

    /// Has the clients that are blocked on the key try again, after a change that watchers do not hear of.
    pub fn wake_blocked_clients(&mut self) {
        self.keyspace.journal.ready(self.keyspace.selected, self.key);
    }

    /// Gives the key a saved access history.
    pub fn set_usage(&mut self, usage: Usage) {
        if let Some(item) = self.item() {
            self.keyspace.recency.set_usage(item, usage);
        }
    }

    /// Announces a further event.
    #[inline(always)]
    pub fn notify(&mut self, event: Event) {
        if self.keyspace.journal.wants_events(event.class | Event::NEW.class) {
            self.announce(event);
        }
        self.is_new = false;
    }

    #[inline(never)]
    fn announce(&mut self, event: Event) {
        let journal = &mut self.keyspace.journal;
        let database = self.keyspace.selected;
        if self.is_new {
            journal.event(database, self.key, Event::NEW);
        }
        journal.event(database, self.key, event);
    }

    /// Follows a change that may have moved the earliest deadline of the value's members.
    #[inline]
    fn reindex_members(&mut self) {
        if let Some(value) =
            self.item().and_then(Item::object).filter(|value| value.member_expiry().is_some())
        {
            self.keyspace.index_members(self.key, value.earliest_deadline());
        }
    }

    #[inline]
    fn insert(&mut self, entry: Entry<Value>) {
        let position = self.keyspace.insert(self.hash, entry);
        self.bookmark = Some(self.keyspace.dict().bookmark(position));
        self.is_new = true;
    }
}

impl Drop for KeyGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let Keyspace { dirty, compression, journal, insight, .. } = &mut *self.keyspace;
        *dirty += self.changes;
        if compression.is_tracking()
            || journal.wants_changes
            || insight.attends(self.hash)
            || self.has_default_ttl
        {
            self.report();
        }
    }
}

impl KeyGuard<'_> {
    /// Tells those who follow this key what has happened to it.
    #[inline(never)]
    fn report(&mut self) {
        if self.changes > 0 {
            self.keyspace.note_written(self.position(), self.hash);
            self.keyspace.journal.changed(self.keyspace.selected, self.key);
        }
        let has_slid = self.keyspace.insight.attends(self.hash)
            && self.keyspace.observe_write(self.key, self.hash, self.position(), self.changes > 0);
        if self.has_default_ttl
            && !has_slid
            && let Some(deadline) = self.deadline()
        {
            self.keyspace.journal.gave_deadline(self.keyspace.selected, self.key, deadline);
        }
    }
}

/// An open collection. If it is left empty, the key is deleted.
///
/// The flag is what `needs_redis_8` said when it was opened, and the size is the one under which it is counted.
pub struct Writer<'a, T: Codec>(KeyGuard<'a>, bool, Option<Size>, PhantomData<T>);

impl<'a, T: Codec> Writer<'a, T> {
    #[inline(always)]
    fn new(guard: KeyGuard<'a>, needs_redis_8: bool) -> Self {
        let size = Self::size_in(&guard);
        Self(guard, needs_redis_8, size, PhantomData)
    }

    /// Checking the type first leaves only its own arm of the match.
    #[inline(always)]
    fn size_in(guard: &KeyGuard) -> Option<Size> {
        guard.item()?.object().filter(|value| T::of(value).is_some()).map(Size::of_value)
    }

    /// Must come before the key can leave, since it is then uncounted at its present size.
    #[inline(always)]
    fn recount_size(&mut self) {
        if let (Some(old), Some(new)) = (self.2, Self::size_in(&self.0)) {
            self.0.keyspace.databases[self.0.keyspace.selected].sizes.change(old, new);
            self.2 = Some(new);
        }
    }

    /// Reports a change, and announces `event`.
    #[inline]
    pub fn changed(&mut self, event: Event) {
        self.0.changed(event);
    }

    /// Reports `count` changed elements and announces `event`, unless `count` is zero.
    #[inline]
    pub fn changed_by(&mut self, count: usize, event: Event) {
        if count > 0 {
            self.0.count_changes(count);
            self.0.notify(event);
        }
    }

    /// For the other ways of reporting. The value's type must not be changed through it.
    pub fn key(&mut self) -> &mut KeyGuard<'a> {
        self.recount_size();
        &mut self.0
    }

    /// The collection together with the engine's source of randomness.
    #[inline]
    pub fn with_rng(&mut self) -> (&mut T, &mut rand::rngs::SmallRng) {
        let bookmark = self.0.bookmark.expect("the collection exists");
        self.0.keyspace.before_member_change(bookmark.position());
        let Keyspace { databases, selected, rng, .. } = &mut *self.0.keyspace;
        let value = databases[*selected].dict.object_mut_at_bookmark(bookmark);
        (value.and_then(T::of_mut).expect("the type was checked"), rng)
    }
}

impl<T: Codec> Deref for Writer<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.item().and_then(Item::object).and_then(T::of).expect("the type was checked")
    }
}

impl<T: Codec> DerefMut for Writer<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.with_rng().0
    }
}

impl<T: Codec> Drop for Writer<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.exists() && self.needs_redis_8() != self.1 {
            self.0.keyspace.recount_format(!self.1);
        }
        self.recount_size();
        let unused = self.0.is_new && self.0.changes == 0;
        if unused || self.0.item().and_then(Item::object).is_some_and(Value::is_exhausted) {
            self.0.delete();
            if self.0.changes > 0 {
                self.0.notify(Event::DEL);
            }
        } else if self.0.exists() && self.member_expiry().is_some() {
            self.0.reindex_members();
        }
    }
}
