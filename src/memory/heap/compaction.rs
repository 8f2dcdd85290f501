//! Picks the pages that the heap can do without, and tells which blocks must move to empty them.

use std::ptr::NonNull;

use super::{Heap, with_heap};
use crate::memory::classes::{CLASS_COUNT, MAX_SMALL, SIZES};
use crate::memory::pages::{self, PAGE_SIZE, Page, State};
use crate::memory::slabs;

/// Bits of the filter for each page in use. Pages lie in runs, so few share a bit.
const FILTER_BITS_PER_PAGE: usize = 8;

pub(super) struct Compaction {
    picked: Vec<*mut Page>,
    /// How many of them still hold blocks.
    pub pages_left: usize,
    /// A bit for the address of each, modulo its size, which is a power of two.
    filter: Vec<u64>,
    /// Large blocks in slabs move too.
    packs_slabs: bool,
    moves: Moves,
}

/// How many blocks have been told to move, and to stay.
#[derive(Clone, Copy)]
pub struct Moves {
    pub made: u64,
    pub declined: u64,
}

impl Compaction {
    pub const fn new() -> Self {
        Self {
            picked: Vec::new(),
            pages_left: 0,
            filter: Vec::new(),
            packs_slabs: false,
            moves: Moves { made: 0, declined: 0 },
        }
    }

    /// The word of the filter, and the bit in it.
    #[inline]
    fn place_in_filter(&self, address: *const u8) -> (usize, u64) {
        let page = address.addr() / PAGE_SIZE;
        ((page / 64) & self.filter.len().wrapping_sub(1), 1 << (page % 64))
    }
}

/// The bytes of pages that compacting would free.
pub fn spare_page_bytes() -> usize {
    with_heap(|heap| {
        (0..CLASS_COUNT).map(|class| heap.spare_page_count(class)).sum::<usize>() * PAGE_SIZE
            + heap.spare_slab_bytes
    })
}

/// Brings the share of jemalloc's slabs in `usage` and `spare_page_bytes` up to date, and returns it.
pub fn measure_slabs() -> usize {
    let bytes = slabs::spare_bytes();
    with_heap(|heap| heap.spare_slab_bytes = bytes);
    bytes
}

/// Whether the running compaction moves large blocks, which take long to copy.
pub fn moves_large_blocks() -> bool {
    with_heap(|heap| heap.compaction.packs_slabs)
}

pub fn moves() -> Moves {
    with_heap(|heap| heap.compaction.moves)
}

/// Picks the emptiest pages whose blocks fit in the other pages of their class, and stops allocating from
/// them. Returns the bytes that moving their blocks will free.
pub fn begin_compaction() -> usize {
    end_compaction();
    with_heap(|heap| {
        heap.compaction.filter = vec![0; (heap.pages_in_use * FILTER_BITS_PER_PAGE / 64).next_power_of_two()];
        for class in 0..CLASS_COUNT {
            for (_, page) in heap.spare_pages(class) {
                // SAFETY: the page is in its class's open list.
                unsafe { heap.close(page, State::Evacuating) };
                let (word, bit) = heap.compaction.place_in_filter(pages::start_of(page));
                heap.compaction.filter[word] |= bit;
                heap.compaction.picked.push(page);
            }
        }
        heap.compaction.pages_left = heap.compaction.picked.len();
        let page_bytes = heap.compaction.pages_left * PAGE_SIZE;
        // That takes a walk over all values, which a small gain is not worth.
        heap.compaction.packs_slabs = heap.spare_slab_bytes > page_bytes / 4;
        page_bytes + if heap.compaction.packs_slabs { heap.spare_slab_bytes } else { 0 }
    })
}

/// Whether any block has yet to move.
pub fn has_blocks_to_move() -> bool {
    cfg!(fuzzing) || with_heap(|heap| heap.compaction.pages_left > 0 || heap.compaction.packs_slabs)
}

/// False if the block at `address` can stay. Unlike `is_evacuating` it needs no size, so the block need not be read.
#[inline]
pub fn may_be_evacuating(address: *const u8) -> bool {
    with_heap(|heap| {
        let (word, bit) = heap.compaction.place_in_filter(address);
        let may_move = cfg!(fuzzing) || heap.compaction.filter.get(word).is_some_and(|word| word & bit != 0);
        heap.compaction.moves.declined += u64::from(!may_move);
        may_move
    })
}

/// Whether the block should be copied to a new one and freed.
///
/// # Safety
/// `block` is live and came from `allocate` with a size of the same `block_size`.
#[inline]
pub unsafe fn is_evacuating(block: NonNull<u8>, size: usize) -> bool {
    with_heap(|heap| {
        // SAFETY: a small block has a page, which only its owner reads. A large one is jemalloc's.
        let moving = unsafe {
            match size {
                _ if cfg!(fuzzing) => size <= MAX_SMALL,
                0..=MAX_SMALL => {
                    heap.is(pages::owner_of(block)) && (*pages::page_of(block)).state == State::Evacuating
                }
                _ => heap.compaction.packs_slabs && slabs::holds(size) && slabs::has_holes_around(block),
            }
        };
        heap.compaction.moves.made += u64::from(moving);
        heap.compaction.moves.declined += u64::from(!moving);
        moving
    })
}

/// Reopens the pages that could not be emptied, and returns their bytes and those of the slabs.
pub fn end_compaction() -> usize {
    let slab_bytes = if moves_large_blocks() { measure_slabs() } else { 0 };
    with_heap(|heap| {
        heap.compaction.packs_slabs = false;
        for page in std::mem::take(&mut heap.compaction.picked) {
            // SAFETY: pages stay mapped, and an evacuating one is in no list and has room.
            unsafe {
                if (*page).state == State::Evacuating {
                    heap.reopen(page);
                }
            }
        }
        heap.compaction.filter = Vec::new();
        std::mem::take(&mut heap.compaction.pages_left) * PAGE_SIZE + slab_bytes
    })
}

impl Heap {
    fn spare_page_count(&self, class: usize) -> usize {
        self.room[class] / (PAGE_SIZE / usize::from(SIZES[class]))
    }

    /// The emptiest pages that the class could do without, each with its number of blocks.
    fn spare_pages(&self, class: usize) -> Vec<(u16, *mut Page)> {
        let spare = self.spare_page_count(class);
        let mut pages = Vec::new();
        let mut page = self.open[class];
        // SAFETY: listed pages are valid.
        while let Some(open) = unsafe { page.as_ref() }.filter(|_| spare > 0) {
            pages.push((open.used, page));
            page = open.next;
        }
        if spare < pages.len() {
            pages.select_nth_unstable(spare);
        }
        pages.truncate(spare);
        pages
    }
}
