//! Where memory comes from, and how much is in use.
//!
//! Stored data lives in a heap of its own, one for each executor thread. Everything else (buffers,
//! clients, Lua) uses the process's allocator. Keeping them apart makes the figure that eviction acts on
//! exact, and tells the defragmenter precisely which blocks to move.
#![allow(unsafe_code)]

mod adopted;
mod blob;
mod buffer;
mod classes;
mod containers;
mod heap;
mod large;
mod pages;
pub mod process;

pub use blob::{Blob, Loan};
pub use buffer::Buffer;
pub use containers::{Box, Data, Relocate, Vec, boxed, vec};
pub use heap::{
    Usage, allocate, allocated, begin_compaction, block_size, collect_remote_frees, end_compaction, free,
    is_evacuating, make_huge_page, moves, release_empty_pages, retire, spare_page_bytes, usage, warm_pages,
};

/// Returning this many bytes of pages to the system fits well within a slice of background work.
pub const RELEASE_STEP: usize = 1 << 20;

/// Asks the processor to start loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

#[cfg(test)]
mod tests;
