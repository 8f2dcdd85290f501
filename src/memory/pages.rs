//! Pages of same-sized blocks, and the chunks of address space they are cut from.
//!
//! A chunk is aligned to its size and describes its pages in its first one, so a block's page is found
//! by arithmetic, without touching the block.

use std::ptr::{self, NonNull};

use super::heap::Mailbox;

pub const PAGE_SIZE: usize = 64 << 10;
const CHUNK_SIZE: usize = 32 << 20;
const PAGES_PER_CHUNK: usize = CHUNK_SIZE / PAGE_SIZE;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum State {
    /// Holds no blocks. Zero, because that is what a new chunk is filled with.
    Empty = 0,
    /// In its class's list of pages with room.
    Open,
    Full,
    /// Gives out no blocks, while the defragmenter moves its live ones away.
    Evacuating,
}

#[repr(C)]
pub struct Page {
    /// Freed blocks, each holding the address of the next.
    pub free: *mut u8,
    pub next: *mut Page,
    pub previous: *mut Page,
    pub used: u16,
    pub capacity: u16,
    pub block_size: u16,
    pub class: u8,
    pub state: State,
}

#[repr(C, align(32))]
struct ChunkHeader {
    owner: &'static Mailbox,
}

#[repr(C)]
struct Chunk {
    header: ChunkHeader,
    pages: [Page; PAGES_PER_CHUNK],
}

#[inline]
fn chunk_of<T>(address: *mut T) -> *mut Chunk {
    address.map_addr(|address| address & !(CHUNK_SIZE - 1)).cast()
}

/// # Safety
/// `block` is a live small block.
#[inline]
pub unsafe fn page_of(block: NonNull<u8>) -> *mut Page {
    let index = block.addr().get() % CHUNK_SIZE / PAGE_SIZE;
    // SAFETY: a live block lies in a mapped chunk.
    unsafe { &raw mut (*chunk_of(block.as_ptr())).pages[index] }
}

/// # Safety
/// `block` is a live small block. Any thread may ask.
#[inline]
pub unsafe fn owner_of(block: NonNull<u8>) -> &'static Mailbox {
    // SAFETY: the chunk is mapped, and its owner is written once, before any block is given out.
    unsafe { (*chunk_of(block.as_ptr())).header.owner }
}

/// The first byte of the memory that `page` describes.
#[inline]
pub fn start_of(page: *mut Page) -> *mut u8 {
    let index = (page.addr() % CHUNK_SIZE - size_of::<ChunkHeader>()) / size_of::<Page>();
    chunk_of(page).cast::<u8>().wrapping_add(index * PAGE_SIZE)
}

/// The addresses of pages that the heap is about to use.
pub struct ColdPages(Vec<usize>);

impl ColdPages {
    /// Takes their page faults, on any thread. Where the system cannot, the heap's own thread does later.
    pub fn fault_in(self) {
        #[cfg(target_os = "linux")]
        for start in self.0 {
            // SAFETY: this changes no byte, whatever is mapped there by now.
            unsafe {
                libc::madvise(ptr::without_provenance_mut(start), PAGE_SIZE, libc::MADV_POPULATE_WRITE)
            };
        }
    }
}

/// Hands out empty pages and returns their memory to the system.
pub struct Supply {
    chunks: Vec<*mut Chunk>,
    /// Empty pages that are still resident.
    dirty: Vec<*mut Page>,
    clean: Vec<*mut Page>,
}

impl Supply {
    pub const fn new() -> Self {
        Self { chunks: Vec::new(), dirty: Vec::new(), clean: Vec::new() }
    }

    pub fn dirty_bytes(&self) -> usize {
        self.dirty.len() * PAGE_SIZE
    }

    pub fn take(&mut self, owner: &'static Mailbox) -> Option<*mut Page> {
        if self.dirty.is_empty() && self.clean.is_empty() {
            self.map_chunk(owner)?;
        }

        self.dirty.pop().or_else(|| self.clean.pop())
    }

    /// Tops up the resident pages to `bytes`, with pages that are yet to be faulted in.
    pub fn warm(&mut self, bytes: usize, owner: &'static Mailbox) -> ColdPages {
        let wanted = (bytes / PAGE_SIZE).saturating_sub(self.dirty.len());
        if wanted > 0 && self.clean.is_empty() {
            self.map_chunk(owner);
        }
        let pages = self.clean.split_off(self.clean.len().saturating_sub(wanted));
        let starts = pages.iter().rev().map(|&page| start_of(page).addr()).collect();
        // They are used last, which leaves time to fault them in.
        self.dirty.splice(..0, pages);
        ColdPages(starts)
    }

    pub fn give_back(&mut self, page: *mut Page) {
        self.dirty.push(page);
    }

    /// Returns up to `most` bytes of empty pages to the system.
    pub fn release(&mut self, most: usize) {
        let keep = self.dirty.len().saturating_sub(most.div_ceil(PAGE_SIZE));
        let released = &mut self.dirty[keep..];
        released.sort_unstable();

        for run in released.chunk_by(|a, b| a.wrapping_add(1) == *b) {
            // SAFETY: the run's pages are neighbours that hold no blocks.
            unsafe { discard(start_of(run[0]), run.len() * PAGE_SIZE) };
        }
        self.clean.extend(self.dirty.drain(keep..).rev());
    }

    /// # Safety
    /// No block is live.
    pub unsafe fn unmap_all(&mut self) {
        for chunk in std::mem::replace(self, Self::new()).chunks {
            // SAFETY: the chunk was mapped with this size and nothing refers to it any more.
            unsafe { libc::munmap(chunk.cast(), CHUNK_SIZE) };
        }
    }

    #[cold]
    fn map_chunk(&mut self, owner: &'static Mailbox) -> Option<()> {
        let chunk = map_aligned()?.cast::<Chunk>();
        // SAFETY: the chunk is freshly mapped, and zeroed memory is a valid array of empty pages.
        unsafe {
            // Faulting a huge page in can take milliseconds, and the system would fill holes to make one.
            #[cfg(target_os = "linux")]
            libc::madvise(chunk.cast(), CHUNK_SIZE, libc::MADV_NOHUGEPAGE);
            (&raw mut (*chunk).header).write(ChunkHeader { owner });
            self.clean.extend((1..PAGES_PER_CHUNK).rev().map(|index| &raw mut (*chunk).pages[index]));
        }
        self.chunks.push(chunk);
        Some(())
    }
}

/// Gives memory back to the system at once, and keeps its addresses.
///
/// # Safety
/// The range is whole pages of a chunk, and nothing in it is live.
unsafe fn discard(start: *mut u8, len: usize) {
    // SAFETY: both calls affect only that range.
    unsafe {
        if cfg!(target_os = "linux") {
            libc::madvise(start.cast(), len, libc::MADV_DONTNEED);
        } else {
            // On macOS that advice leaves the pages resident. A new mapping in their place does not.
            let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
            libc::mmap(start.cast(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0);
        }
    }
}

fn map_aligned() -> Option<*mut u8> {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: maps new memory, then unmaps only the parts of it outside the aligned chunk.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), 2 * CHUNK_SIZE, protection, flags, -1, 0);
        if start == libc::MAP_FAILED {
            return None;
        }
        let lead = start.addr().next_multiple_of(CHUNK_SIZE) - start.addr();
        if lead > 0 {
            libc::munmap(start, lead);
        }
        libc::munmap(start.byte_add(lead + CHUNK_SIZE), CHUNK_SIZE - lead);
        Some(start.byte_add(lead).cast())
    }
}
