//! A byte buffer that is one pointer wide and never holds more than its size class.

use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

use super::containers::{Relocate, relocated};
use super::heap;

const LENGTH_PREFIX: usize = size_of::<u32>();

/// Growable bytes for packed collections, under 4 GiB. An empty buffer allocates nothing.
#[derive(Default)]
pub struct Buffer(Option<NonNull<u8>>);

// SAFETY: the buffer owns its block, which any thread may free.
unsafe impl Send for Buffer {}
// SAFETY: nothing changes through a shared reference.
unsafe impl Sync for Buffer {}

impl Buffer {
    pub const fn new() -> Self {
        Self(None)
    }

    /// The size of the block it holds.
    pub fn allocated(&self) -> usize {
        self.0.map_or(0, |_| heap::block_size(LENGTH_PREFIX + self.len()))
    }

    pub fn prefetch(&self) {
        if let Some(block) = self.0 {
            super::prefetch(block.as_ptr());
        }
    }

    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.splice(self.len()..self.len(), &[bytes]);
    }

    /// Replaces `range` with the concatenation of `parts`.
    pub fn splice(&mut self, range: Range<usize>, parts: &[&[u8]]) {
        let old_len = self.len();
        assert!(range.start <= range.end && range.end <= old_len, "splice out of range");
        let inserted: usize = parts.iter().map(|part| part.len()).sum();
        let new_len = old_len - range.len() + inserted;
        let prefix = u32::try_from(new_len).expect("a packed buffer stays under 4 GiB");
        if new_len == 0 {
            *self = Self::new();
            return;
        }
        let reusable = self.0.filter(|_| self.allocated() == heap::block_size(LENGTH_PREFIX + new_len));
        let block = reusable.unwrap_or_else(|| heap::allocate(LENGTH_PREFIX + new_len));
        // SAFETY: `block` has room for `new_len` bytes, all of which are written here, and `parts` cannot
        // borrow from `self`.
        unsafe {
            let from = self.as_mut_ptr();
            let to = block.as_ptr().add(LENGTH_PREFIX);
            to.add(range.start + inserted).copy_from(from.add(range.end), old_len - range.end);
            if reusable.is_none() {
                to.copy_from_nonoverlapping(from, range.start);
                *self = Self(Some(block));
            }
            let mut at = range.start;
            for part in parts {
                to.add(at).copy_from_nonoverlapping(part.as_ptr(), part.len());
                at += part.len();
            }
            block.cast::<u32>().write(prefix);
        }
    }

    #[inline]
    fn contents(&self) -> NonNull<[u8]> {
        match self.0 {
            None => NonNull::slice_from_raw_parts(NonNull::dangling(), 0),
            // SAFETY: a block starts with the length of the bytes that follow.
            Some(block) => unsafe {
                NonNull::slice_from_raw_parts(block.add(LENGTH_PREFIX), block.cast::<u32>().read() as usize)
            },
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the contents are initialised and owned by `self`.
        unsafe { self.contents().as_ref() }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the contents are initialised and owned by `self`.
        unsafe { self.contents().as_mut() }
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::new();
        buffer.extend_from_slice(bytes);
        buffer
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl Relocate for Buffer {
    fn relocate(&mut self) {
        let Some(old) = self.0 else { return };
        // SAFETY: the block is live with this size, and is forgotten if it moves.
        if let Some(new) = unsafe { relocated(old.as_ptr(), LENGTH_PREFIX + self.len()) } {
            self.0 = NonNull::new(new);
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(block) = self.0 {
            // SAFETY: the block's size class always matches its length.
            unsafe { heap::free(block, LENGTH_PREFIX + self.len()) };
        }
    }
}
