//! Large blocks that share jemalloc's pages.
//!
//! jemalloc packs blocks of under four of its pages into slabs. With 4 kB pages, no large block is that small. With
//! the 64 kB pages of ARM builds, blocks of up to 224 kB are, and one of them keeps its whole slab resident. A new
//! block goes into the oldest slab with room, so copying those in slabs that are not full packs them together.

use std::ffi::CString;
use std::ptr::NonNull;
use std::sync::LazyLock;

use super::classes::MAX_SMALL;
use super::process::{read_control, refresh_stats};

/// One of jemalloc's size classes.
struct Bin {
    block_size: usize,
    blocks_per_slab: usize,
    /// The names of the statistics for its slabs and its blocks, in all arenas.
    counts: [CString; 2],
}

/// Those that hold large blocks, smallest first.
static BINS: LazyLock<Vec<Bin>> = LazyLock::new(|| {
    let name = |text: String| CString::new(text).expect("it has no zero byte");
    let bins = (0..read_control::<u32>(c"arenas.nbins")).map(|bin| Bin {
        block_size: read_control(&name(format!("arenas.bin.{bin}.size"))),
        blocks_per_slab: read_control::<u32>(&name(format!("arenas.bin.{bin}.nregs"))) as usize,
        counts: ["curslabs", "curregs"].map(|count| name(format!("stats.arenas.4096.bins.{bin}.{count}"))),
    });
    bins.filter(|bin| bin.block_size > MAX_SMALL).collect()
});

/// Whether a large block of this size lies in a slab.
pub fn holds(size: usize) -> bool {
    BINS.last().is_some_and(|bin| size <= bin.block_size)
}

/// The bytes of slabs that packing the blocks together would free. It takes microseconds.
pub fn spare_bytes() -> usize {
    if !BINS.is_empty() {
        refresh_stats();
    }
    let spare_in = |bin: &Bin| {
        let [slabs, blocks] = bin.counts.each_ref().map(|name| read_control::<usize>(name));
        slabs.saturating_sub(blocks.div_ceil(bin.blocks_per_slab)) * bin.blocks_per_slab * bin.block_size
    };
    BINS.iter().map(spare_in).sum()
}

/// Whether a block shares a slab with holes.
///
/// # Safety
/// `block` points into a live block from jemalloc.
pub unsafe fn has_holes_around(block: NonNull<u8>) -> bool {
    let mut pointer = block.as_ptr();
    // The free blocks in its slab, all blocks there, and the slab's size.
    let mut answer = [0usize; 3];
    let mut len = size_of_val(&answer);
    // SAFETY: the control takes pointers, and gives three numbers for each.
    unsafe {
        tikv_jemalloc_sys::mallctl(
            c"experimental.utilization.batch_query".as_ptr(),
            answer.as_mut_ptr().cast(),
            &raw mut len,
            (&raw mut pointer).cast(),
            size_of_val(&pointer),
        );
    }
    answer[0] > 0
}
