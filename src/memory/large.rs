//! Blocks too large for a page. jemalloc gives each whole pages of its own, so they need no compacting,
//! except as `slabs` describes.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use tikv_jemalloc_sys as jemalloc;

use super::classes::MAX_ALIGN;
use super::heap::Mailbox;

/// Room before the block for its owner, whose count any thread may have to lower.
const PREFIX: usize = MAX_ALIGN;
const FLAGS: i32 = jemalloc::MALLOCX_TCACHE_NONE;

/// The usable size of the block that a request for `size` bytes gets.
pub fn block_size(size: usize) -> usize {
    // SAFETY: only computes a size class; the size is not zero.
    unsafe { jemalloc::nallocx(size.saturating_add(PREFIX), FLAGS) }.saturating_sub(PREFIX)
}

/// The same, with the prefix.
pub fn whole_size(size: usize) -> usize {
    block_size(size) + PREFIX
}

pub fn allocate(size: usize, owner: &'static Mailbox) -> Option<NonNull<u8>> {
    // SAFETY: the size is not zero, and allocations this large are page-aligned and hold the prefix.
    unsafe {
        let total = size.checked_add(PREFIX)?;
        #[cfg(not(fuzzing))]
        let start = NonNull::new(jemalloc::mallocx(total, FLAGS))?;
        #[cfg(fuzzing)]
        let start = NonNull::new(libc::memalign(MAX_ALIGN, total))?;
        start.cast::<&Mailbox>().write(owner);
        owner.large_bytes.fetch_add(whole_size(size), Relaxed);
        Some(start.cast::<u8>().add(PREFIX))
    }
}

/// # Safety
/// `block` is live, came from `allocate` with a size of the same class, and is not used again.
pub unsafe fn free(block: NonNull<u8>, size: usize) {
    // SAFETY: `allocate` put the owner in the prefix.
    unsafe {
        let start = block.sub(PREFIX);
        let owner = start.cast::<&Mailbox>().read();
        let bytes = whole_size(size);
        owner.large_bytes.fetch_sub(bytes, Relaxed);
        owner.large_freed.fetch_add(bytes, Relaxed);
        #[cfg(fuzzing)]
        libc::free(start.as_ptr().cast());
        #[cfg(not(fuzzing))]
        jemalloc::sdallocx(start.as_ptr().cast(), size + PREFIX, FLAGS);
    }
}
