//! The data heap of the current thread.
//!
//! Only the owning thread touches its pages. Another thread that frees a small block posts it to the
//! owner's mailbox, and the owner takes it back in `collect_remote_frees`.

pub mod compaction;

use std::cell::UnsafeCell;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::classes::{CLASS_COUNT, MAX_SMALL, SIZES, class_of};
use super::pages::{self, PAGE_SIZE, Page, State, Supply};
use super::{large, prefetch};
use compaction::{Compaction, end_compaction};

/// How many remotely freed blocks are taken back in one step.
const REMOTE_BATCH: usize = 1024;

/// The part of a heap that other threads may reach.
#[derive(Default)]
pub struct Mailbox {
    /// Addresses of small blocks freed elsewhere, in batches.
    freed: Mutex<Vec<Vec<usize>>>,
    /// Whether there are any. Eviction asks each time, and must not pay for the lock.
    has_freed: AtomicBool,
    pub large_bytes: AtomicUsize,
    /// Bytes of large blocks ever freed.
    pub large_freed: AtomicUsize,
    /// Deleted values that only unsent replies keep alive.
    pub orphaned_bytes: AtomicUsize,
}

struct Heap {
    /// For each class, a doubly linked list of the pages with room.
    open: [*mut Page; CLASS_COUNT],
    /// For each class, how many blocks its pages have room for.
    room: [usize; CLASS_COUNT],
    small_bytes: usize,
    pages_in_use: usize,
    /// What compacting jemalloc's slabs would free, when that was last measured.
    spare_slab_bytes: usize,
    mailbox: Option<&'static Mailbox>,
    supply: Supply,
    compaction: Compaction,
}

thread_local! {
    // Never dropped, because blocks may outlive the thread.
    static HEAP: ManuallyDrop<UnsafeCell<Heap>> = const {
        ManuallyDrop::new(UnsafeCell::new(Heap {
            open: [ptr::null_mut(); CLASS_COUNT],
            room: [0; CLASS_COUNT],
            small_bytes: 0,
            pages_in_use: 0,
            spare_slab_bytes: 0,
            mailbox: None,
            supply: Supply::new(),
            compaction: Compaction::new(),
        }))
    };
}

#[inline(always)]
fn with_heap<R>(action: impl FnOnce(&mut Heap) -> R) -> R {
    // SAFETY: the heap is this thread's, and no action in this file reaches `with_heap` again.
    HEAP.with(|heap| action(unsafe { &mut *heap.get() }))
}

pub(super) fn mailbox() -> &'static Mailbox {
    with_heap(Heap::mailbox)
}

/// The usable size of the block that a request for `size` bytes gets.
#[inline]
pub fn block_size(size: usize) -> usize {
    if size <= MAX_SMALL { SIZES[class_of(size)].into() } else { large::block_size(size) }
}

/// A block of at least `size` bytes, aligned to 8, and to any power of two up to 64 that divides `size`.
#[inline]
pub fn allocate(size: usize) -> NonNull<u8> {
    let block = match size {
        // A sanitizer sees only blocks that come one by one from the system's allocator.
        _ if cfg!(fuzzing) => large::allocate(block_size(size), mailbox()),
        0..=MAX_SMALL => with_heap(|heap| heap.allocate(class_of(size))),
        _ => large::allocate(size, mailbox()),
    };
    block.unwrap_or_else(|| out_of_memory(size))
}

#[cold]
fn out_of_memory(size: usize) -> ! {
    tracing::error!("Out of memory allocating {size} bytes");
    std::process::abort()
}

/// # Safety
/// `block` is live, came from `allocate` with a size of the same `block_size`, and is not used again.
#[inline]
pub unsafe fn free(block: NonNull<u8>, size: usize) {
    // SAFETY: the size tells which kind of block this is, and only the owner's heap takes it back.
    unsafe {
        if cfg!(fuzzing) {
            return large::free(block, block_size(size));
        }
        if size > MAX_SMALL {
            return large::free(block, size);
        }
        let owner = pages::owner_of(block);
        with_heap(|heap| if heap.is(owner) { heap.free(block) } else { owner.post(block) });
    }
}

/// Takes back one batch of blocks that other threads have freed. False when there was none.
pub fn collect_remote_frees() -> bool {
    let Some(batch) = mailbox().take_batch() else { return false };
    let blocks = batch.iter().map(|&address| ptr::with_exposed_provenance_mut::<u8>(address));
    blocks.clone().for_each(|block| prefetch(block));
    for block in blocks.filter_map(NonNull::new) {
        // SAFETY: only this heap's blocks are posted to its mailbox, each once.
        with_heap(|heap| unsafe { heap.free(block) });
    }
    true
}

/// Bytes of live data, as whole blocks.
#[inline]
pub fn allocated() -> usize {
    with_heap(|heap| {
        let shared = heap.mailbox();
        (heap.small_bytes + shared.large_bytes.load(Relaxed))
            .saturating_sub(shared.orphaned_bytes.load(Relaxed))
    })
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Live small blocks.
    pub small: usize,
    /// Live large blocks, orphans included.
    pub large: usize,
    /// Bytes of large blocks ever freed, wrapping.
    pub large_freed: usize,
    /// Deleted values that only unsent replies keep alive.
    pub orphaned: usize,
    /// Pages that hold at least one small block, and the slabs that large blocks could do without.
    pub pages: usize,
    /// Empty pages that have not gone back to the system.
    pub empty_pages: usize,
}

#[inline]
pub fn usage() -> Usage {
    with_heap(|heap| Usage {
        small: heap.small_bytes,
        large: heap.mailbox().large_bytes.load(Relaxed),
        large_freed: heap.mailbox().large_freed.load(Relaxed),
        orphaned: heap.mailbox().orphaned_bytes.load(Relaxed),
        pages: heap.pages_in_use * PAGE_SIZE + heap.spare_slab_bytes,
        empty_pages: heap.supply.dirty_bytes(),
    })
}

/// Returns up to `most` bytes of empty pages to the system.
pub fn release_empty_pages(most: usize) {
    with_heap(|heap| heap.supply.release(most));
}

/// Sets aside empty pages, up to `bytes` of them, for a heap that is growing fast.
pub fn warm_pages(bytes: usize) -> pages::ColdPages {
    let owner = mailbox();
    with_heap(|heap| heap.supply.warm(bytes, owner))
}

/// Gives up the heap's address space, if all its blocks have been freed.
pub fn retire() {
    while collect_remote_frees() {}
    end_compaction();
    with_heap(|heap| {
        if heap.pages_in_use == 0 {
            // SAFETY: no page holds a block.
            unsafe { heap.supply.unmap_all() };
        }
    });
}

impl Mailbox {
    fn take_batch(&self) -> Option<Vec<usize>> {
        if !self.has_freed.load(Relaxed) {
            return None;
        }
        let mut freed = self.freed.lock().unwrap_or_else(PoisonError::into_inner);
        self.has_freed.store(freed.len() > 1, Relaxed);
        freed.pop()
    }

    #[cold]
    fn post(&self, block: NonNull<u8>) {
        let address = block.as_ptr().expose_provenance();
        let mut freed = self.freed.lock().unwrap_or_else(PoisonError::into_inner);
        self.has_freed.store(true, Relaxed);
        match freed.last_mut() {
            Some(batch) if batch.len() < REMOTE_BATCH => batch.push(address),
            _ => freed.push(vec![address]),
        }
    }
}

impl Heap {
    #[inline]
    fn mailbox(&mut self) -> &'static Mailbox {
        self.mailbox.get_or_insert_with(|| Box::leak(Box::default()))
    }

    #[inline]
    fn is(&self, owner: &Mailbox) -> bool {
        self.mailbox.is_some_and(|ours| ptr::eq(ours, owner))
    }

    #[inline]
    fn allocate(&mut self, class: usize) -> Option<NonNull<u8>> {
        let page = match self.open[class] {
            page if page.is_null() => self.start_page(class)?,
            page => page,
        };
        // SAFETY: an open page has room. With no freed block, the blocks in use are exactly the first
        // `used`, so the next one has never been given out.
        unsafe {
            let size = usize::from((*page).block_size);
            let mut block = (*page).free;
            if block.is_null() {
                block = pages::start_of(page).add(usize::from((*page).used) * size);
            } else {
                (*page).free = block.cast::<*mut u8>().read();
                prefetch((*page).free);
            }
            (*page).used += 1;
            if (*page).used == (*page).capacity {
                self.close(page, State::Full);
            }
            self.small_bytes += size;
            self.room[class] -= 1;
            Some(NonNull::new_unchecked(block))
        }
    }

    /// # Safety
    /// `block` is a live small block of this heap.
    #[inline]
    unsafe fn free(&mut self, block: NonNull<u8>) {
        // SAFETY: the block is ours to overwrite, and the page's state tells which list holds it.
        unsafe {
            let page = pages::page_of(block);
            block.cast::<*mut u8>().write((*page).free);
            (*page).free = block.as_ptr();
            (*page).used -= 1;
            self.small_bytes -= usize::from((*page).block_size);
            self.room[usize::from((*page).class)] += 1;
            if (*page).state == State::Full {
                self.reopen(page);
            } else if (*page).used == 0 {
                if (*page).state == State::Open {
                    self.close(page, State::Empty);
                } else {
                    self.compaction.pages_left -= 1;
                }
                (*page).state = State::Empty;
                self.room[usize::from((*page).class)] -= usize::from((*page).capacity);
                self.pages_in_use -= 1;
                self.supply.give_back(page);
            }
        }
    }

    #[cold]
    fn start_page(&mut self, class: usize) -> Option<*mut Page> {
        let owner = self.mailbox();
        let page = self.supply.take(owner)?;
        self.pages_in_use += 1;
        // SAFETY: the page is empty and in no list.
        unsafe {
            (*page).free = ptr::null_mut();
            (*page).block_size = SIZES[class];
            (*page).capacity = (PAGE_SIZE / usize::from(SIZES[class])) as u16;
            (*page).class = class as u8;
            self.room[class] += usize::from((*page).capacity);
            self.reopen(page);
        }
        Some(page)
    }

    /// # Safety
    /// `page` is ours, has room and is in no list.
    unsafe fn reopen(&mut self, page: *mut Page) {
        // SAFETY: listed pages are valid.
        unsafe {
            let head = std::mem::replace(&mut self.open[usize::from((*page).class)], page);
            (*page).previous = ptr::null_mut();
            (*page).next = head;
            (*page).state = State::Open;
            if !head.is_null() {
                (*head).previous = page;
            }
        }
    }

    /// # Safety
    /// `page` is in its class's open list.
    unsafe fn close(&mut self, page: *mut Page, state: State) {
        // SAFETY: listed pages are valid.
        unsafe {
            let previous = (*page).previous;
            let next = (*page).next;
            if previous.is_null() {
                self.open[usize::from((*page).class)] = next;
            } else {
                (*previous).next = next;
            }
            if !next.is_null() {
                (*next).previous = previous;
            }
            (*page).state = state;
        }
    }
}
