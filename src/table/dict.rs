//! The safe interface: a hash table and an expires index that always agree.

use rand::Rng;

use super::bookmark::Bookmark;
use super::directory::Table;
use super::entry::{Address, Entry, EntryRef, Payload};
use super::expires::Expires;
use super::position::{EntryPosition, KeyHash};
use super::prefetch::PrefetchBatch;
use crate::memory::{self, Relocate};

/// Byte keys to values that are inline bytes or a `V`, each with an optional deadline.
///
/// It never pauses: growing or shrinking moves at most one segment's entries at a time. It knows nothing
/// of the clock, so lookups return dead entries too.
pub struct Dict<V> {
    table: Table<V>,
    /// Present while any entry has a deadline.
    expires: Option<memory::Box<Expires>>,
}

impl<V> Default for Dict<V> {
    fn default() -> Self {
        Self { table: Table::new(), expires: None }
    }
}

impl<V> Dict<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many entries have a deadline.
    pub fn expiring_len(&self) -> usize {
        self.expires.as_ref().map_or(0, |expires| expires.len())
    }

    /// Bytes of the hash table, without the entries.
    pub fn table_bytes(&self) -> usize {
        self.table.allocated()
    }

    /// Bytes of the expires index.
    pub fn expires_bytes(&self) -> usize {
        self.expires.as_ref().map_or(0, |expires| expires.allocated())
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        self.table.hash(key)
    }

    /// `hash`, with its set-up done once for many keys.
    #[inline(always)]
    pub fn hasher(&self) -> impl Fn(&[u8]) -> KeyHash + use<V> {
        self.table.hasher()
    }

    #[inline(always)]
    pub fn find_hashed(&self, hash: KeyHash, key: &[u8]) -> Option<(EntryPosition, EntryRef<'_, V>)> {
        self.table.find(hash, |entry| same_bytes(entry.key(), key))
    }

    /// Finds an entry by its hash alone. `is_wanted` may also be asked about a few entries with another hash.
    #[inline]
    pub fn find_by(
        &self,
        hash: KeyHash,
        is_wanted: impl FnMut(EntryRef<V>) -> bool,
    ) -> Option<(EntryPosition, EntryRef<'_, V>)> {
        self.table.find(hash, is_wanted)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<EntryPosition> {
        self.find_hashed(self.hash(key), key).map(|(location, _)| location)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<EntryRef<'_, V>> {
        self.find_hashed(self.hash(key), key).map(|(_, entry)| entry)
    }

    #[inline]
    pub fn at(&self, location: EntryPosition) -> EntryRef<'_, V> {
        self.table.at(location)
    }

    #[inline]
    pub fn bookmark(&self, position: EntryPosition) -> Bookmark {
        self.bookmark_of((position, self.at(position)))
    }

    /// `find_hashed` for a key that may be the prefetched one at `index`.
    #[inline(always)]
    pub fn find_prefetched(
        &self,
        batch: &PrefetchBatch,
        index: usize,
        hash: KeyHash,
        key: &[u8],
    ) -> Option<(Bookmark, EntryRef<'_, V>)> {
        let found = match self.confirm(batch, index, key) {
            Some(found) if batch.had_hash(index, hash) => found,
            _ => self.find_hashed(hash, key)?,
        };
        Some((self.bookmark_of(found), found.1))
    }

    /// The entry must be in this dict.
    #[inline(always)]
    fn bookmark_of(&self, (position, entry): (EntryPosition, EntryRef<V>)) -> Bookmark {
        Bookmark { position, address: entry.address(), version: self.table.version() }
    }

    #[inline(always)]
    pub fn at_bookmark(&self, bookmark: Bookmark) -> EntryRef<'_, V> {
        bookmark.entry(&self.table)
    }

    /// Bytes of the entries, judged by `samples` of them. `beyond` gives what an object points to.
    pub fn entry_bytes(&self, samples: usize, beyond: impl Fn(&V) -> usize) -> usize {
        let seen = samples.min(self.len()).max(1);
        let sizes = self.iter().take(seen).map(|entry| entry.allocated() + entry.object().map_or(0, &beyond));
        (sizes.sum::<usize>() as u128 * self.len() as u128 / seen as u128) as usize
    }

    /// Starts loading the key's bucket at step 0, and the entry that is most likely its own at step 1.
    /// True after the first.
    #[inline(never)]
    pub fn prefetch_key(&self, key: &[u8], step: u8) -> bool {
        let hash = self.hash(key);
        if step == 0 {
            self.prefetch_bucket(hash)
        } else {
            _ = self.prefetch_entry(hash)
        }
        step == 0
    }

    /// The first step of a prefetch: starts loading the key's bucket.
    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some((bucket, _)) = self.table.home_bucket(hash) {
            memory::prefetch(bucket);
        }
    }

    /// Makes a later `prefetch_all` of this hash quicker.
    #[inline(always)]
    pub fn prefetch_segment(&self, hash: KeyHash) {
        self.table.prefetch_segment(hash);
    }

    /// Loads the buckets and then the entries of many keys, and leaves a guess at each one's entry.
    #[inline]
    pub fn prefetch_all(&self, batch: &mut PrefetchBatch) {
        batch.make(&self.table);
    }

    /// The prefetched entry, whatever its key, unless the dict has changed since.
    #[inline(always)]
    pub fn prefetched(
        &self,
        batch: &PrefetchBatch,
        index: usize,
    ) -> Option<(EntryPosition, EntryRef<'_, V>)> {
        batch.get(&self.table, index)
    }

    /// The prefetched entry, if it is `key`'s.
    #[inline(always)]
    pub fn confirm(
        &self,
        batch: &PrefetchBatch,
        index: usize,
        key: &[u8],
    ) -> Option<(EntryPosition, EntryRef<'_, V>)> {
        let (location, entry) = self.prefetched(batch, index)?;
        same_bytes(entry.key(), key).then_some((location, entry))
    }

    /// The second step: starts loading the entry that is most likely the key's, and returns it unread.
    #[inline]
    pub fn prefetch_entry(&self, hash: KeyHash) -> Option<EntryRef<'_, V>> {
        let (_, entry) = self.table.find(hash, |_| true)?;
        entry.address().prefetch();
        Some(entry)
    }

    /// The third step, before a change of deadline: starts loading the entry's part of the expires index.
    #[inline]
    pub fn prefetch_deadline(&self, entry: EntryRef<V>) {
        if let (Some(expires), Some(location)) = (&self.expires, expires_slot(entry)) {
            expires.prefetch(location);
        }
    }

    /// Adds an entry whose key is not there yet. `hash` is that key's.
    #[inline]
    pub fn insert_hashed(&mut self, hash: KeyHash, entry: Entry<V>) -> EntryPosition {
        if entry.view().deadline().is_some() {
            self.index(entry.view().address());
        }
        self.table.insert(hash, entry)
    }

    /// Adds an entry whose key is not there yet.
    #[inline]
    pub fn insert(&mut self, entry: Entry<V>) -> EntryPosition {
        self.insert_hashed(self.hash(entry.view().key()), entry)
    }

    #[inline]
    pub fn remove_at(&mut self, location: EntryPosition) -> Entry<V> {
        let entry = self.table.remove(location);
        if let Some(filed) = expires_slot(entry.view()) {
            self.unindex(filed);
        }
        entry
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Entry<V>> {
        self.find(key).map(|location| self.remove_at(location))
    }

    /// Replaces the value and the deadline, in the same block if they fit. Returns the old object.
    #[inline]
    pub fn replace(
        &mut self,
        location: EntryPosition,
        payload: Payload<V>,
        deadline: Option<i64>,
    ) -> Option<V> {
        if let Payload::Inline(bytes) = payload
            && self.overwrite(self.bookmark(location), bytes, deadline).is_some()
        {
            return None;
        }
        self.replace_block(location, payload, deadline)
    }

    /// The first half of `replace`: gives the old value's length, or None if the block does not suit the new one.
    #[inline(always)]
    pub fn overwrite(&mut self, bookmark: Bookmark, bytes: &[u8], deadline: Option<i64>) -> Option<usize> {
        let entry = bookmark.entry(&self.table);
        let old_deadline = entry.deadline();
        if old_deadline.is_some() != deadline.is_some() {
            return None;
        }
        // SAFETY: the dict is borrowed exclusively.
        let old_len = unsafe { Entry::overwrite_inline(entry, bytes) }?;
        if let (Some(deadline), Some(expires)) = (deadline, &mut self.expires)
            && old_deadline != Some(deadline)
        {
            // SAFETY: the entry has a deadline, so it is indexed, and it stays where it is.
            unsafe { expires.refile(entry.address().expires_slot(), entry.address(), deadline) };
        }
        Some(old_len)
    }

    /// The second half: moves the entry to a new block.
    #[inline]
    pub fn replace_block(
        &mut self,
        location: EntryPosition,
        payload: Payload<V>,
        deadline: Option<i64>,
    ) -> Option<V> {
        self.reshape(location, deadline, |entry, _| entry.replace(payload, deadline))
    }

    /// Puts in another form of the same inline value.
    pub fn recode(&mut self, location: EntryPosition, payload: Payload<V>) {
        let was_edited = self.at(location).was_edited();
        self.replace(location, payload, self.at(location).deadline());
        self.at(location).set_edited(was_edited);
    }

    pub fn set_deadline(&mut self, location: EntryPosition, deadline: Option<i64>) {
        self.reshape(location, deadline, |entry, same_shape| {
            if !same_shape {
                entry.rebuild(None, entry.view().stored().len(), deadline);
            }
        });
    }

    /// An inline value for changing in place, zero-padded to at least `min_len` (at most `MAX_INLINE`).
    pub fn edit_inline(&mut self, location: EntryPosition, min_len: usize) -> &mut [u8] {
        if min_len > self.at(location).inline().len() {
            self.reshape(location, self.at(location).deadline(), |entry, _| entry.grow_inline(min_len));
        }
        // SAFETY: the dict is borrowed exclusively for as long as the result.
        unsafe { Entry::inline_mut(self.at(location)) }
    }

    #[inline]
    pub fn object_mut(&mut self, location: EntryPosition) -> Option<&mut V> {
        // SAFETY: the dict is borrowed exclusively for as long as the result.
        unsafe { Entry::object_mut(self.at(location)) }
    }

    #[inline]
    pub fn object_mut_at_bookmark(&mut self, bookmark: Bookmark) -> Option<&mut V> {
        // SAFETY: the dict is borrowed exclusively for as long as the result.
        unsafe { Entry::object_mut(self.at_bookmark(bookmark)) }
    }

    /// Runs a change that may move the entry, then gives it `deadline` and brings the index up to date.
    /// `change` is told whether the entry is laid out for `deadline` already, and must leave it so.
    #[inline(always)]
    fn reshape<R>(
        &mut self,
        location: EntryPosition,
        deadline: Option<i64>,
        change: impl FnOnce(&mut Entry<V>, bool) -> R,
    ) -> R {
        let (result, old_deadline, filed, address) = self.table.update(location, |entry| {
            let old_deadline = entry.view().deadline();
            let filed = expires_slot(entry.view());
            let result = change(entry, old_deadline.is_some() == deadline.is_some());
            debug_assert_eq!(entry.view().deadline().is_some(), deadline.is_some());
            (result, old_deadline, filed, entry.view().address())
        });
        match (filed, deadline, &mut self.expires) {
            // SAFETY: the entry has a deadline, and takes over the place of its former self.
            (Some(filed), Some(_), Some(expires)) if old_deadline == deadline => unsafe {
                address.set_expires_slot(filed);
                expires.repoint(filed, address);
            },
            // SAFETY: the entry has a deadline, and every path that frees or moves it updates the index.
            (Some(filed), Some(deadline), Some(expires)) => unsafe {
                expires.refile(filed, address, deadline)
            },
            (Some(filed), ..) => self.unindex(filed),
            (None, Some(_), _) => self.index(address),
            (None, None, _) => {}
        }
        result
    }

    #[inline]
    fn index(&mut self, entry: Address) {
        // SAFETY: callers pass an entry with a deadline, and every path that frees or moves it updates the index.
        unsafe { self.expires.get_or_insert_with(|| memory::boxed(Expires::new())).insert(entry) };
    }

    #[inline]
    fn unindex(&mut self, filed: u32) {
        match &mut self.expires {
            Some(expires) if expires.len() > 1 => expires.remove(filed),
            last => *last = None,
        }
    }

    /// All entries, in no order.
    pub fn iter(&self) -> impl Iterator<Item = EntryRef<'_, V>> {
        self.table.iter()
    }

    /// Visits a few entries and returns the next cursor; start at 0 and stop at 0. An entry that is there
    /// throughout is visited exactly once, however the dict changes between calls.
    pub fn scan<'a>(&'a self, cursor: u32, visit: impl FnMut(EntryRef<'a, V>)) -> u32 {
        self.table.scan(cursor, visit)
    }

    /// Every entry is equally likely.
    pub fn random(&self, rng: &mut impl Rng) -> Option<EntryRef<'_, V>> {
        self.table.random(rng)
    }

    /// Visits at least `count` random entries (or all), each as its loading starts: collect them, then read.
    pub fn sample<'a>(&'a self, rng: &mut impl Rng, count: usize, mut visit: impl FnMut(EntryRef<'a, V>)) {
        self.table.sample(rng, count, |entry| {
            entry.address().prefetch();
            visit(entry);
        });
    }

    /// Every entry with a deadline is equally likely. Its loading has started, as in `sample`.
    pub fn random_expiring(&self, rng: &mut impl Rng) -> Option<EntryRef<'_, V>> {
        let address = self.expires.as_ref()?.random(rng)?;
        address.prefetch();
        // SAFETY: indexed entries are in the table.
        Some(unsafe { address.view() })
    }

    /// The entry with the earliest deadline.
    pub fn soonest(&self) -> Option<EntryRef<'_, V>> {
        // SAFETY: indexed entries are in the table.
        self.expires.as_ref()?.soonest().map(|address| unsafe { address.view() })
    }

    /// No deadline is earlier than this. It is exact after `remove_due` has found nothing.
    pub fn earliest_deadline(&self) -> Option<i64> {
        self.expires.as_ref()?.earliest()
    }

    /// How many entries are dead at `now`. It takes a step for every 128 of them.
    pub fn dead_len(&self, now: i64) -> usize {
        self.expires.as_ref().map_or(0, |expires| expires.dead_len(now))
    }

    /// Whether any entry is alive at `now`.
    pub fn has_live(&self, now: i64) -> bool {
        self.expiring_len() < self.len() || self.expires.as_ref().is_some_and(|expires| expires.has_live(now))
    }

    /// Removes up to 128 entries that are dead at `now`, earliest first. None only if no entry is dead.
    pub fn remove_due(&mut self, now: i64) -> Vec<Entry<V>> {
        /// Enough loads to cover the wait for memory, and few enough that the processor works on meanwhile.
        const LOOKAHEAD: usize = 12;
        let due = self.expires.as_mut().map(|expires| expires.take_due(now)).unwrap_or_default();
        self.expires.take_if(|expires| expires.len() == 0);
        let hash_of = self.hasher();
        // SAFETY: indexed entries are in the table.
        let hashes = due.iter().map(|(_, address)| hash_of(unsafe { address.view::<V>() }.key()));
        let hashes: Vec<_> = hashes.inspect(|&hash| self.prefetch_segment(hash)).collect();
        hashes.iter().take(LOOKAHEAD).for_each(|&hash| self.prefetch_bucket(hash));
        let removed = due.iter().enumerate().map(|(index, &(_, address))| {
            if let Some(&hash) = hashes.get(index + LOOKAHEAD) {
                self.prefetch_bucket(hash);
            }
            let found = self.table.find(hashes[index], |entry| entry.address() == address);
            self.table.remove(found.expect("indexed entries are in the table").0)
        });
        removed.collect()
    }

    /// Moves one segment's blocks off pages that are being evacuated, and passes each of its objects to
    /// `visit` to do the same. Returns the next cursor; start at 0 and stop at 0.
    pub fn defragment(&mut self, cursor: u32, mut visit: impl FnMut(&[u8], &mut V)) -> u32 {
        let visit_object = |_, entry: EntryRef<V>| {
            // SAFETY: the dict is borrowed exclusively, and the key does not overlap the object.
            if let Some(object) = unsafe { Entry::object_mut(entry) } {
                visit(entry.key(), object);
            }
        };
        self.relocate_segment(cursor, |_| true, visit_object)
    }

    /// Moves one segment's entries, but not what their objects point to. That is many times cheaper, since an
    /// entry that stays is not read. Returns the next cursor, and how many entries moved and stayed.
    pub fn relocate_entries(&mut self, cursor: u32) -> (u32, u64, u64) {
        let mut count = 0;
        let mut moved = 0;
        let may_move = |address: Address| {
            count += 1;
            memory::may_be_evacuating(address.as_ptr())
        };
        let next =
            self.relocate_segment(cursor, may_move, |old, entry| moved += u64::from(old != entry.address()));
        (next, moved, count - moved)
    }

    /// Moves some of the expires index. Start at cursor 0 and stop at 0.
    pub fn relocate_deadlines(&mut self, cursor: u32) -> u32 {
        self.expires.as_mut().map_or(0, |expires| expires.relocate_chunks(cursor))
    }

    /// Like `defragment`, but shows `visit` each wanted entry's former address and the entry as it is now.
    pub(super) fn relocate_segment(
        &mut self,
        cursor: u32,
        is_wanted: impl FnMut(Address) -> bool,
        mut visit: impl FnMut(Address, EntryRef<V>),
    ) -> u32 {
        if let (0, Some(expires)) = (cursor, &mut self.expires) {
            expires.relocate();
            expires.relocate_lists();
        }
        self.table.update_segment(cursor, is_wanted, |entry| {
            let old = entry.view().address();
            let moved = entry.relocate();
            if let (Some(expires), Some(filed)) = (&mut self.expires, expires_slot(entry.view())) {
                expires.relocate_chunk(filed);
                if moved {
                    // SAFETY: the entry has a deadline, and takes over the place of its former self.
                    unsafe { expires.repoint(filed, entry.view().address()) };
                }
            }
            visit(old, entry.view());
        })
    }
}

/// `==`, without a call for the usual lengths of keys.
#[inline(always)]
fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len()
        && match a.len() {
            len @ 8..=16 => a[..8] == b[..8] && a[len - 8..len] == b[len - 8..len],
            len @ 17..=32 => a[..16] == b[..16] && a[len - 16..len] == b[len - 16..len],
            len @ 4..=7 => a[..4] == b[..4] && a[len - 4..len] == b[len - 4..len],
            _ => a == b,
        }
}

#[inline]
fn expires_slot<V>(entry: EntryRef<V>) -> Option<u32> {
    // SAFETY: an entry with a deadline has a slot in the index.
    entry.deadline().map(|_| unsafe { entry.address().expires_slot() })
}

impl<V: Clone> Clone for Dict<V> {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        for entry in self.iter() {
            copy.insert(Entry::new(entry.key(), entry.payload().cloned(), entry.deadline()));
        }
        copy
    }
}
