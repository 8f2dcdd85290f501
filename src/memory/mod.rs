//! Where memory comes from, and how much is in use.
//!
//! Stored data lives in a heap of its own, one for each executor thread. Everything else (buffers,
//! clients, Lua) uses the process's allocator. Keeping them apart makes the figure that eviction acts on
//! exact, and tells the defragmenter precisely which blocks to move.
#![allow(unsafe_code)]

mod adopted;
mod append;
mod blob;
mod buffer;
mod cache;
mod classes;
pub mod compressed;
mod containers;
mod heap;
mod large;
mod pages;
pub mod process;
mod shared;
mod slabs;

pub use append::{ShortBytes, append_between};
pub use blob::{Blob, Loan};
pub use buffer::Buffer;
pub use cache::{load_64_bytes, load_line, prefetch};
pub use containers::{Box, Data, Relocate, Vec, boxed, vec};
pub use heap::compaction::{
    begin_compaction, end_compaction, has_blocks_to_move, is_evacuating, may_be_evacuating, measure_slabs,
    moves, moves_large_blocks, spare_page_bytes,
};

pub use heap::{
    Usage, allocate, allocated, block_size, collect_remote_frees, free, release_empty_pages, retire, usage,
    warm_pages,
};

pub use shared::{Borrowed, Share, Shared, take_left_behind};

/// Returning this many bytes of pages to the system fits well within a slice of background work.
pub const RELEASE_STEP: usize = 1 << 20;

/// Every allocated byte.
pub fn used() -> usize {
    allocated() + usage().orphaned + process::allocated()
}

#[cfg(test)]
mod tests;
