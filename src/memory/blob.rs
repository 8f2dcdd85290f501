//! Long strings, which replies share instead of copying.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::containers::{Data, Relocate, Vec};
use super::heap::{self, Mailbox};

/// Past this, a growing string gains an eighth at a time instead of doubling.
const DOUBLING_LIMIT: usize = 1 << 20;

pub struct Blob(Arc<Contents>);

struct Contents {
    bytes: Vec<u8>,
    heap: &'static Mailbox,
    /// Set once the blob is gone and only replies are left: from then on these bytes count as a buffer,
    /// so that a client that does not read cannot cause evictions.
    orphaned: OnceLock<usize>,
}

struct Shared(Arc<Contents>);

impl Blob {
    fn from_vec(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Contents { bytes, heap: heap::mailbox(), orphaned: OnceLock::new() }))
    }

    pub fn share(&self) -> Bytes {
        Bytes::from_owner(Shared(Arc::clone(&self.0)))
    }

    /// The size of the block it holds.
    pub fn allocated(&self) -> usize {
        heap::block_size(self.0.bytes.capacity())
    }

    /// The bytes, for changing, zero-padded to at least `min_len`. Copies them first if a reply shares them.
    pub fn edit(&mut self, min_len: usize) -> &mut [u8] {
        if Arc::get_mut(&mut self.0).is_none() {
            *self = self.clone();
        }
        let bytes = &mut Arc::get_mut(&mut self.0).expect("a fresh copy is not shared").bytes;
        if min_len > bytes.capacity() {
            let grown =
                bytes.len() + if bytes.len() < DOUBLING_LIMIT { bytes.len() } else { bytes.len() / 8 };
            bytes.reserve_exact(heap::block_size(grown.max(min_len)) - bytes.len());
        }
        if let Some(missing) = min_len.checked_sub(bytes.len()) {
            // SAFETY: the capacity holds `min_len` bytes, and the new ones are zeroed before they count.
            unsafe {
                bytes.as_mut_ptr().add(bytes.len()).write_bytes(0, missing);
                bytes.set_len(min_len);
            }
        }
        bytes
    }
}

impl From<&[u8]> for Blob {
    fn from(source: &[u8]) -> Self {
        let mut bytes = Vec::<u8>::with_capacity_in(source.len(), Data);
        // SAFETY: the capacity holds `source`. This vector's `extend_from_slice` copies a byte at a time.
        unsafe {
            bytes.as_mut_ptr().copy_from_nonoverlapping(source.as_ptr(), source.len());
            bytes.set_len(source.len());
        }
        Self::from_vec(bytes)
    }
}

impl Clone for Blob {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Relocate for Blob {
    fn relocate(&mut self) {
        if let Some(contents) = Arc::get_mut(&mut self.0) {
            contents.bytes.relocate();
        }
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        if Arc::strong_count(&self.0) > 1 {
            self.0.heap.orphaned_bytes.fetch_add(*self.0.orphaned.get_or_init(|| self.allocated()), Relaxed);
        }
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        if let Some(&bytes) = self.orphaned.get() {
            self.heap.orphaned_bytes.fetch_sub(bytes, Relaxed);
        }
    }
}

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}
