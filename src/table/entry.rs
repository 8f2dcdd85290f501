//! One allocation for a key, its value and its deadline.
//!
//! ```text
//! header  flags u8, key length u8, inline length u16, access u32
//! [expires slot u32, deadline i64]     if it has a deadline
//! [V, aligned to 8]                    if the value is not inline
//! [key length u32]                     if the key is 255 bytes or longer
//! key, inline value, plain or compressed
//! ```

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::slice;

use bitflags::bitflags;

use crate::memory;
use crate::memory::compressed::Compressed;

/// The longest value that is stored in the entry itself.
pub const MAX_INLINE: usize = 16_000;
/// The compressed form of bytes that do not shrink is a little longer than they are.
const MAX_STORED: usize = MAX_INLINE + 16;

const HAS_DEADLINE: u8 = 1;
const HOLDS_OBJECT: u8 = 2;
const MARKED: u8 = 4;
const EDITED: u8 = 8;
const COMPRESSED: u8 = 16;
const LONG_KEY: u8 = u8::MAX;

const ACCESS_AT: usize = size_of::<Header>();
const HEADER_END: usize = ACCESS_AT + size_of::<u32>();
const SLOT_AT: usize = HEADER_END;
const DEADLINE_AT: usize = SLOT_AT + size_of::<u32>();
const DEADLINE_END: usize = DEADLINE_AT + size_of::<i64>();

bitflags! {
    /// What compression remembers of an entry, in the rest of its flags.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Notes: u8 {
        const USED = 32;
        const QUEUED = 64;
        const SETTLED = 128;
    }
}

/// A value as it goes into an entry (`V`) or is read from one (`&V`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Payload<'a, V> {
    /// At most `MAX_INLINE` bytes.
    Inline(&'a [u8]),
    /// The compressed form of at most `MAX_INLINE` bytes.
    Compressed(Compressed<'a>),
    Object(V),
}

impl<'a, V: Clone> Payload<'a, &V> {
    pub fn cloned(self) -> Payload<'a, V> {
        match self {
            Self::Inline(bytes) => Payload::Inline(bytes),
            Self::Compressed(compressed) => Payload::Compressed(compressed),
            Self::Object(object) => Payload::Object(object.clone()),
        }
    }
}

/// Without the access word: reading both just after that has been written would stall the processor.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    flags: u8,
    key_len: u8,
    inline_len: u16,
}

/// An entry's address, as the indexes store it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Address(NonNull<u8>);

impl Address {
    pub const BYTES: usize = 6;

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let [low @ .., 0, 0] = (self.0.as_ptr().expose_provenance() as u64).to_le_bytes() else {
            unreachable!("systems map memory below 2^48 unless asked otherwise")
        };
        low
    }

    #[inline]
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        Self::from_any_bytes(bytes).expect("an occupied index holds an address")
    }

    /// Like `from_bytes`, for an index that may never have been used.
    #[inline]
    pub fn from_any_bytes([a, b, c, d, e, f]: [u8; Self::BYTES]) -> Option<Self> {
        let address = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) as usize;
        NonNull::new(ptr::with_exposed_provenance_mut(address)).map(Self)
    }

    /// Starts loading the header, key and the beginning of the value.
    #[inline]
    pub fn prefetch(self) {
        memory::prefetch(self.as_ptr());
        memory::prefetch(self.as_ptr().wrapping_add(63));
    }

    #[inline]
    pub fn as_ptr(self) -> *const u8 {
        self.0.as_ptr()
    }

    /// # Safety
    /// The entry is an `Entry<V>` that stays alive and unmoved for `'a`, with no `&mut` into it.
    #[inline]
    pub unsafe fn view<'a, V>(self) -> EntryRef<'a, V> {
        EntryRef(self.0, PhantomData)
    }

    /// # Safety
    /// The entry is alive and has a deadline. So for the three methods below.
    #[inline]
    pub unsafe fn deadline(self) -> i64 {
        // SAFETY: the caller vouches that the field is there.
        unsafe { self.0.add(DEADLINE_AT).cast::<i64>().read_unaligned() }
    }

    /// # Safety
    /// See `deadline`.
    #[inline]
    pub unsafe fn set_deadline(self, deadline: i64) {
        // SAFETY: the caller vouches that the field is there.
        unsafe { self.0.add(DEADLINE_AT).cast::<i64>().write_unaligned(deadline) }
    }

    /// # Safety
    /// See `deadline`.
    #[inline]
    pub unsafe fn expires_slot(self) -> u32 {
        // SAFETY: the caller vouches that the field is there.
        unsafe { self.0.add(SLOT_AT).cast::<u32>().read() }
    }

    /// # Safety
    /// See `deadline`.
    #[inline]
    pub unsafe fn set_expires_slot(self, location: u32) {
        // SAFETY: the caller vouches that the field is there.
        unsafe { self.0.add(SLOT_AT).cast::<u32>().write(location) }
    }
}

/// A borrowed entry. The access word and the flags can be set through it, like `Cell`s.
pub struct EntryRef<'a, V>(NonNull<u8>, PhantomData<&'a V>);

impl<V> Clone for EntryRef<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for EntryRef<'_, V> {}

/// Equal if they are the very same entry.
impl<V> PartialEq for EntryRef<'_, V> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

#[inline]
const fn object_offset(flags: u8) -> usize {
    if flags & HAS_DEADLINE == 0 { HEADER_END } else { DEADLINE_END.next_multiple_of(8) }
}

/// Where the key, or its long length, starts.
#[inline]
const fn body_offset<V>(flags: u8) -> usize {
    const { assert!(align_of::<V>() <= 8) };
    let by_flags = const {
        let object = size_of::<V>();
        &[HEADER_END, DEADLINE_END, object_offset(0) + object, object_offset(HAS_DEADLINE) + object]
    };
    by_flags[(flags & (HAS_DEADLINE | HOLDS_OBJECT)) as usize]
}

impl<'a, V> EntryRef<'a, V> {
    #[inline]
    fn header(self) -> Header {
        // SAFETY: every entry starts with a header.
        unsafe { self.0.cast::<Header>().read() }
    }

    #[inline]
    pub(super) fn address(self) -> Address {
        Address(self.0)
    }

    /// The key's offset and length.
    #[inline]
    fn key_span(self) -> (usize, usize) {
        let header = self.header();
        let body = body_offset::<V>(header.flags);
        match header.key_len {
            // SAFETY: a long key is preceded by its length.
            LONG_KEY => (body + 4, unsafe { self.0.add(body).cast::<u32>().read_unaligned() } as usize),
            len => (body, len.into()),
        }
    }

    #[inline]
    fn inline_offset(self) -> usize {
        let (offset, len) = self.key_span();
        offset + len
    }

    #[inline]
    fn size(self) -> usize {
        self.inline_offset() + usize::from(self.header().inline_len)
    }

    #[inline]
    fn object_pointer(self) -> Option<NonNull<V>> {
        let flags = self.header().flags;
        // SAFETY: the flag says that the object is there.
        (flags & HOLDS_OBJECT != 0).then(|| unsafe { self.0.add(object_offset(flags)).cast() })
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        let (offset, len) = self.key_span();
        // SAFETY: the span lies in the entry and is initialised.
        unsafe { slice::from_raw_parts(self.0.add(offset).as_ptr(), len) }
    }

    /// The inline value, which must be plain. Empty if the entry holds an object.
    #[inline]
    pub fn inline(self) -> &'a [u8] {
        debug_assert!(self.header().flags & COMPRESSED == 0, "the value is compressed");
        self.stored()
    }

    /// The inline value as it lies there.
    #[inline]
    pub(super) fn stored(self) -> &'a [u8] {
        // SAFETY: the value follows the key and is initialised.
        unsafe {
            slice::from_raw_parts(self.0.add(self.inline_offset()).as_ptr(), self.header().inline_len.into())
        }
    }

    #[inline]
    pub fn object(self) -> Option<&'a V> {
        // SAFETY: the object is aligned, initialised and borrowed for `'a`.
        self.object_pointer().map(|object| unsafe { object.as_ref() })
    }

    #[inline]
    pub fn payload(self) -> Payload<'a, &'a V> {
        if self.header().flags & (HOLDS_OBJECT | COMPRESSED) == 0 {
            return Payload::Inline(self.stored());
        }
        // SAFETY: without an object, the flag says that the entry has retained these bytes.
        self.object().map_or_else(
            || Payload::Compressed(unsafe { Compressed::from_stored(self.stored()) }),
            Payload::Object,
        )
    }

    /// Unix milliseconds.
    #[inline]
    pub fn deadline(self) -> Option<i64> {
        // SAFETY: the flag says that the deadline is there.
        (self.header().flags & HAS_DEADLINE != 0).then(|| unsafe { self.address().deadline() })
    }

    #[inline]
    pub fn is_dead(self, now: i64) -> bool {
        self.deadline().is_some_and(|deadline| now > deadline)
    }

    /// The size of the entry's own block, without what its object points to.
    pub fn allocated(self) -> usize {
        memory::block_size(self.size())
    }

    /// Whether the value is inline and plain, and one of `len` bytes would keep the entry in its size class.
    #[inline(always)]
    fn suits_inline_len(self, len: usize) -> bool {
        let header = self.header();
        header.flags & (HOLDS_OBJECT | COMPRESSED) == 0
            && (len == usize::from(header.inline_len)
                || len <= MAX_INLINE && memory::block_size(self.inline_offset() + len) == self.allocated())
    }

    /// `allocated`, as it would be if the value were not compressed.
    pub fn allocated_if_plain(self) -> usize {
        match self.payload() {
            Payload::Compressed(compressed) => memory::block_size(self.inline_offset() + compressed.len()),
            _ => self.allocated(),
        }
    }

    /// The eviction policy's word.
    #[inline]
    pub fn access(self) -> u32 {
        // SAFETY: every entry has the word.
        unsafe { self.0.add(ACCESS_AT).cast::<u32>().read() }
    }

    #[inline]
    pub fn set_access(self, access: u32) {
        // SAFETY: no reference to the header ever exists, and `EntryRef` stays on one thread.
        unsafe { self.0.add(ACCESS_AT).cast::<u32>().write(access) }
    }

    /// The bit by which a snapshot knows what it has saved.
    #[inline]
    pub fn mark(self) -> bool {
        self.header().flags & MARKED != 0
    }

    #[inline]
    pub fn set_mark(self, mark: bool) {
        self.set_flag(MARKED, mark);
    }

    /// Whether the string has been changed in place since it was last replaced whole.
    pub fn was_edited(self) -> bool {
        self.header().flags & EDITED != 0
    }

    pub fn set_edited(self, was_edited: bool) {
        self.set_flag(EDITED, was_edited);
    }

    #[inline]
    pub fn notes(self) -> Notes {
        Notes::from_bits_truncate(self.header().flags)
    }

    #[inline]
    pub fn set_notes(self, notes: Notes, on: bool) {
        self.set_flag(notes.bits(), on);
    }

    /// Sets `USED`, without a store if it is set: reading the header after one would stall the processor.
    #[inline(always)]
    pub fn note_use(self) {
        if !self.notes().contains(Notes::USED) {
            self.set_notes(Notes::USED, true);
        }
    }

    #[inline]
    fn set_flag(self, flag: u8, on: bool) {
        let flags = self.header().flags & !flag | if on { flag } else { 0 };
        // SAFETY: as in `set_access`; these flags do not affect the layout.
        unsafe { (*self.0.cast::<Header>().as_ptr()).flags = flags }
    }
}

/// An owned entry.
#[repr(transparent)]
pub struct Entry<V>(NonNull<u8>, PhantomData<V>);

// SAFETY: the entry owns its block, which any thread may free.
unsafe impl<V: Send> Send for Entry<V> {}

impl<V> Entry<V> {
    #[inline]
    pub fn new(key: &[u8], payload: Payload<V>, deadline: Option<i64>) -> Self {
        match payload {
            Payload::Inline(bytes) => Self::build(key, None, bytes, bytes.len(), deadline),
            Payload::Compressed(compressed) => Self::with_compressed(key, compressed, deadline),
            Payload::Object(object) => Self::build(key, Some(object), &[], 0, deadline),
        }
    }

    #[inline(never)]
    fn with_compressed(key: &[u8], compressed: Compressed, deadline: Option<i64>) -> Self {
        assert!(compressed.len() <= MAX_INLINE, "too long for an inline value");
        let entry = Self::build(key, None, compressed.stored(), compressed.stored().len(), deadline);
        compressed.retain();
        entry.view().set_flag(COMPRESSED, true);
        entry
    }

    /// `inline` is padded with zeros to `inline_len`.
    #[inline]
    fn build(key: &[u8], object: Option<V>, inline: &[u8], inline_len: usize, deadline: Option<i64>) -> Self {
        assert!(inline.len() <= inline_len && inline_len <= MAX_STORED, "too long for an inline value");
        let long_len = u32::try_from(key.len()).expect("the protocol limits keys to under 4 GiB");
        let key_len = u8::try_from(key.len()).unwrap_or(LONG_KEY);
        let flags = if deadline.is_some() { HAS_DEADLINE } else { 0 }
            | if object.is_some() { HOLDS_OBJECT } else { 0 };
        let body = body_offset::<V>(flags);
        let key_at = body + if key_len == LONG_KEY { 4 } else { 0 };
        let block = memory::allocate(key_at + key.len() + inline_len);
        // SAFETY: the block is aligned to 8 and holds every part, at the offsets that `EntryRef` reads.
        unsafe {
            block.cast().write(Header { flags, key_len, inline_len: inline_len as u16 });
            block.add(ACCESS_AT).cast().write(0u32);
            if let Some(deadline) = deadline {
                Address(block).set_expires_slot(0);
                Address(block).set_deadline(deadline);
            }
            if let Some(object) = object {
                block.add(object_offset(flags)).cast().write(object);
            }
            if key_len == LONG_KEY {
                block.add(body).cast().write_unaligned(long_len);
            }
            let key_start = block.add(key_at).as_ptr();
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            key_start.add(key.len()).copy_from_nonoverlapping(inline.as_ptr(), inline.len());
            if inline_len > inline.len() {
                key_start.add(key.len() + inline.len()).write_bytes(0, inline_len - inline.len());
            }
        }
        Self(block, PhantomData)
    }

    #[inline]
    pub fn view(&self) -> EntryRef<'_, V> {
        EntryRef(self.0, PhantomData)
    }

    /// The same value and access word under another key.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        self.rebuild(Some(key), self.view().stored().len(), self.view().deadline());
        self
    }

    /// Frees the entry, keeping its object if it has one.
    #[inline]
    pub fn into_object(self) -> Option<V> {
        let this = ManuallyDrop::new(self);
        // SAFETY: the object is moved out or the compressed value released, once, and the entry is not dropped
        // afterwards.
        unsafe {
            let object = match this.view().payload() {
                Payload::Inline(_) => None,
                Payload::Compressed(compressed) => {
                    compressed.release();
                    None
                }
                Payload::Object(object) => Some(ptr::read(object)),
            };
            memory::free(this.0, this.view().size());
            object
        }
    }

    #[inline]
    pub(super) fn into_address(self) -> Address {
        Address(ManuallyDrop::new(self).0)
    }

    /// # Safety
    /// `address` came from `into_address` of an `Entry<V>`, and nothing else owns or borrows it.
    #[inline]
    pub(super) unsafe fn from_address(address: Address) -> Self {
        Self(address.0, PhantomData)
    }

    /// # Safety
    /// The entry stays alive, unmoved and otherwise unborrowed for `'a`.
    #[inline]
    pub(super) unsafe fn object_mut<'a>(entry: EntryRef<V>) -> Option<&'a mut V> {
        // SAFETY: the caller vouches for exclusive access.
        entry.object_pointer().map(|mut object| unsafe { object.as_mut() })
    }

    /// # Safety
    /// As for `object_mut`.
    pub(super) unsafe fn inline_mut<'a>(entry: EntryRef<V>) -> &'a mut [u8] {
        assert!(entry.header().flags & COMPRESSED == 0, "only a plain value is changed in place");
        entry.set_flag(EDITED, true);
        // SAFETY: the caller vouches for exclusive access.
        unsafe {
            slice::from_raw_parts_mut(
                entry.0.add(entry.inline_offset()).as_ptr(),
                entry.header().inline_len.into(),
            )
        }
    }

    /// Overwrites an inline value if the block is still the right size for `bytes`, and gives its old length.
    ///
    /// # Safety
    /// As for `object_mut`.
    #[inline(always)]
    pub(super) unsafe fn overwrite_inline(entry: EntryRef<V>, bytes: &[u8]) -> Option<usize> {
        let old = entry.header();
        let offset = entry.inline_offset();
        if !entry.suits_inline_len(bytes.len()) {
            return None;
        }
        // SAFETY: the caller vouches for exclusive access, and the block has room for the new length.
        unsafe {
            entry.0.cast().write(Header {
                flags: old.flags & !EDITED,
                inline_len: bytes.len() as u16,
                ..old
            });
            entry.0.add(offset).as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        Some(old.inline_len.into())
    }

    /// Pads the inline value with zeros to `len` bytes.
    pub(super) fn grow_inline(&mut self, len: usize) {
        let old_len = self.view().inline().len();
        let old_end = self.view().size();
        let is_plain = matches!(self.view().payload(), Payload::Inline(_));
        assert!(is_plain && (old_len..=MAX_INLINE).contains(&len), "only a plain inline value grows");
        if self.view().suits_inline_len(len) {
            // SAFETY: the entry is ours alone, and its block has room for the new length.
            unsafe {
                (*self.0.cast::<Header>().as_ptr()).inline_len = len as u16;
                self.0.add(old_end).write_bytes(0, len - old_len);
            }
        } else {
            self.rebuild(None, len, self.view().deadline());
        }
    }

    /// Replaces the entry with one that holds `payload`, and returns the old object.
    pub(super) fn replace(&mut self, payload: Payload<V>, deadline: Option<i64>) -> Option<V> {
        let new = Self::new(self.view().key(), payload, deadline);
        new.view().set_access(self.view().access());
        new.view().set_flag(self.view().header().flags & (MARKED | Notes::all().bits()), true);
        std::mem::replace(self, new).into_object()
    }

    /// Moves the entry to a new block of another shape. The expires slot is not carried over.
    pub(super) fn rebuild(&mut self, key: Option<&[u8]>, inline_len: usize, deadline: Option<i64>) {
        let old = self.view();
        let key = key.unwrap_or(old.key());
        assert!(inline_len <= MAX_STORED && u32::try_from(key.len()).is_ok(), "too long for an entry");
        // SAFETY: the value moves to the new entry, which cannot fail after the check above, and the old
        // block is then freed without dropping it.
        unsafe {
            let object = old.object_pointer().map(|object| object.read());
            let new = Self::build(key, object, old.stored(), inline_len, deadline);
            new.view().set_access(old.access());
            new.view().set_flag(old.header().flags & !(HAS_DEADLINE | HOLDS_OBJECT), true);
            memory::free(self.0, old.size());
            ptr::write(self, new);
        }
    }

    /// Moves the entry, expires slot and all, if its page is being evacuated. True if it moved.
    pub(super) fn relocate(&mut self) -> bool {
        let size = self.view().size();
        // SAFETY: the block is live with this size; its bytes move to a block of the same size.
        unsafe {
            let moving = memory::is_evacuating(self.0, size);
            if moving {
                let new = memory::allocate(size);
                new.copy_from_nonoverlapping(self.0, size);
                memory::free(std::mem::replace(&mut self.0, new), size);
            }
            moving
        }
    }
}

impl<V> Drop for Entry<V> {
    #[inline]
    fn drop(&mut self) {
        drop(Self(self.0, PhantomData).into_object());
    }
}
