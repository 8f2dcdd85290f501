//! A buffer of the process's allocator that has become data, so that a long value need not be copied out of it.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use super::heap::{self, Mailbox};
use super::{large, process};

pub(super) struct Adopted {
    pub buffer: Vec<u8>,
    pub value: Range<usize>,
    /// The heap that counts it, once it is data.
    pub owner: OnceLock<&'static Mailbox>,
}

impl Adopted {
    /// What a copy of the value would take, which the buffer does not exceed.
    pub fn allocated(&self) -> usize {
        large::whole_size(self.value.len())
    }

    /// Moves the buffer from the process's count to this thread's heap. False if it has moved before.
    pub fn count_as_data(&self) -> bool {
        let is_first = self.owner.set(heap::mailbox()).is_ok();
        if is_first {
            heap::mailbox().large_bytes.fetch_add(self.allocated(), Relaxed);
            process::ADOPTED.fetch_add(self.buffer.capacity(), Relaxed);
        }
        is_first
    }
}

impl Drop for Adopted {
    fn drop(&mut self) {
        if let Some(owner) = self.owner.get() {
            owner.large_bytes.fetch_sub(self.allocated(), Relaxed);
            owner.large_freed.fetch_add(self.allocated(), Relaxed);
            process::ADOPTED.fetch_sub(self.buffer.capacity(), Relaxed);
        }
    }
}
