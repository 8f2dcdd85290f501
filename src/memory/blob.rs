//! Long strings, which replies share instead of copying.

use std::ops::{Deref, Range};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::adopted::Adopted;
use super::containers::{Data, Relocate, Vec};
use super::heap::{self, Mailbox};
use super::{large, moves_large_blocks, slabs};

/// Past this, a growing string gains an eighth at a time instead of doubling.
const DOUBLING_LIMIT: usize = 1 << 20;

pub struct Blob(Arc<Contents>);

enum Storage {
    Own(Vec<u8>),
    Adopted(Adopted),
}

struct Contents {
    storage: Storage,
    heap: &'static Mailbox,
    /// Set once the blob is gone and only replies are left: from then on these bytes count as a buffer,
    /// so that a client that does not read cannot cause evictions.
    orphaned: OnceLock<usize>,
}

struct Shared(Arc<Contents>);

/// A request's buffer while its command runs. The command may keep it as the blob of its long argument.
#[derive(Clone)]
pub struct Loan(Arc<Contents>);

impl Contents {
    fn new(storage: Storage) -> Arc<Self> {
        Arc::new(Self { storage, heap: heap::mailbox(), orphaned: OnceLock::new() })
    }

    fn bytes(&self) -> &[u8] {
        match &self.storage {
            Storage::Own(bytes) => bytes,
            Storage::Adopted(adopted) => &adopted.buffer[adopted.value.clone()],
        }
    }
}

impl Loan {
    /// Whether a buffer of this capacity takes no more memory than a copy of its `value` would.
    pub fn suits(capacity: usize, value: &Range<usize>) -> bool {
        capacity <= large::whole_size(value.len())
    }

    pub fn new(buffer: std::vec::Vec<u8>, value: Range<usize>) -> Self {
        debug_assert!(Self::suits(buffer.capacity(), &value));
        Self(Contents::new(Storage::Adopted(Adopted { buffer, value, owner: OnceLock::new() })))
    }

    fn adopted(&self) -> &Adopted {
        let Storage::Adopted(adopted) = &self.0.storage else { unreachable!("a loan is made of a buffer") };
        adopted
    }

    pub fn buffer(&self) -> &[u8] {
        &self.adopted().buffer
    }

    /// A blob without a copy, if `bytes` is the long argument itself.
    pub fn keep(&self, bytes: &[u8]) -> Option<Blob> {
        (std::ptr::eq(bytes, self.0.bytes()) && self.adopted().count_as_data())
            .then(|| Blob(Arc::clone(&self.0)))
    }

    /// The buffer, unless it has been kept.
    pub fn take_back(&mut self) -> Option<std::vec::Vec<u8>> {
        match &mut Arc::get_mut(&mut self.0)?.storage {
            Storage::Adopted(adopted) if adopted.owner.get().is_none() => {
                Some(std::mem::take(&mut adopted.buffer))
            }
            _ => None,
        }
    }
}

impl Blob {
    pub fn with_capacity(source: &[u8], capacity: usize) -> Self {
        let mut bytes = Vec::<u8>::with_capacity_in(capacity.max(source.len()), Data);
        // SAFETY: the capacity holds `source`. This vector's `extend_from_slice` copies a byte at a time.
        unsafe {
            bytes.as_mut_ptr().copy_from_nonoverlapping(source.as_ptr(), source.len());
            bytes.set_len(source.len());
        }
        Self(Contents::new(Storage::Own(bytes)))
    }

    pub fn share(&self) -> Bytes {
        Bytes::from_owner(Shared(Arc::clone(&self.0)))
    }

    /// The size of the block it holds.
    pub fn allocated(&self) -> usize {
        match &self.0.storage {
            Storage::Own(bytes) => heap::block_size(bytes.capacity()),
            Storage::Adopted(adopted) => heap::block_size(adopted.value.len()),
        }
    }

    /// The bytes, for changing, zero-padded to at least `min_len`. Copies them first if a reply shares them.
    pub fn edit(&mut self, min_len: usize) -> &mut [u8] {
        let can_grow = matches!(self.0.storage, Storage::Own(_));
        if Arc::get_mut(&mut self.0).is_none() || (min_len > self.len() && !can_grow) {
            *self = Self::with_capacity(self, heap::block_size(min_len.max(self.len())));
        }
        let bytes = match &mut Arc::get_mut(&mut self.0).expect("a fresh copy is not shared").storage {
            Storage::Own(bytes) => bytes,
            Storage::Adopted(adopted) => return &mut adopted.buffer[adopted.value.clone()],
        };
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
        Self::with_capacity(source, source.len())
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
        self.0.bytes()
    }
}

impl Relocate for Blob {
    fn relocate(&mut self) {
        match Arc::get_mut(&mut self.0).map(|contents| &mut contents.storage) {
            Some(Storage::Own(bytes)) => bytes.relocate(),
            // An embedding program's allocator may have made the buffer, so jemalloc cannot be asked about it.
            Some(Storage::Adopted(adopted))
                if moves_large_blocks() && slabs::holds(adopted.buffer.capacity()) =>
            {
                *self = self.clone();
            }
            _ => {}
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
        self.0.bytes()
    }
}
