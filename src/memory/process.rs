//! The process's own allocator, and what the system says about its memory.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::CStr;
use std::ptr;
use std::sync::atomic::{
    AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

use tikv_jemalloc_sys::mallctl;
use tikv_jemallocator::Jemalloc;

/// One arena and a small thread cache, since little besides buffers lives here. The binary exports it.
pub const JEMALLOC_OPTIONS: &[u8; 64] = b"narenas:1,dirty_decay_ms:2000,muzzy_decay_ms:0,tcache_max:32768\0";

#[cfg(test)]
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS_FOR_TESTS: &[u8; 64] = JEMALLOC_OPTIONS;

/// Bytes ever handed out, and ever taken back. Both wrap.
static ALLOCATED: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);
/// Bytes that are out, but count as data.
pub(super) static ADOPTED: AtomicUsize = AtomicUsize::new(0);

/// jemalloc, counting the bytes it has out. The `mayfly` binary installs it as the global allocator.
pub struct Allocator;

// SAFETY: every call goes to jemalloc unchanged.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's contract is jemalloc's.
        unsafe { Jemalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's contract is jemalloc's.
        unsafe { Jemalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        FREED.fetch_add(layout.size(), Release);
        // SAFETY: the caller's contract is jemalloc's.
        unsafe { Jemalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        ALLOCATED.fetch_add(new_size, Relaxed);
        FREED.fetch_add(layout.size(), Release);
        // SAFETY: the caller's contract is jemalloc's.
        unsafe { Jemalloc.realloc(block, layout, new_size) }
    }
}

/// Bytes allocated outside the data heap. Zero in a program that embeds the server with its own allocator.
pub fn allocated() -> usize {
    // In this order, so that no block is counted as freed but not as allocated.
    let freed = freed();
    ALLOCATED.load(Relaxed).wrapping_sub(freed).saturating_sub(ADOPTED.load(Relaxed))
}

/// Bytes ever freed outside the data heap, wrapping.
pub fn freed() -> usize {
    FREED.load(Acquire)
}

/// Lets jemalloc return pages that have been unused for a while; it does so only when called into.
pub fn decay() {
    // Arena 4096 means all of them. A program that embeds the server may have several.
    control(c"arena.4096.decay");
}

/// Returns all of jemalloc's unused pages to the system.
pub fn purge() {
    control(c"thread.tcache.flush");
    control(c"arena.4096.purge");
}

/// Resident bytes that jemalloc holds for reuse.
pub fn unused_resident() -> usize {
    refresh_stats();
    // Its pages may be larger than the system's.
    read_control::<usize>(c"stats.arenas.4096.pdirty") * read_control::<usize>(c"arenas.page")
}

pub(super) fn refresh_stats() {
    let mut epoch = 1u64;
    // SAFETY: the control takes a 64-bit number.
    unsafe {
        mallctl(
            c"epoch".as_ptr(),
            ptr::null_mut(),
            ptr::null_mut(),
            (&raw mut epoch).cast(),
            size_of::<u64>(),
        )
    };
}

/// One of jemalloc's numbers, or zero if it has none of this name.
pub(super) fn read_control<T: Default + itoa::Integer>(name: &CStr) -> T {
    let mut value = T::default();
    let mut len = size_of::<T>();
    // SAFETY: jemalloc writes no more than `len` bytes, and any bytes are a valid integer.
    unsafe { mallctl(name.as_ptr(), (&raw mut value).cast(), &raw mut len, ptr::null_mut(), 0) };
    value
}

fn control(name: &CStr) {
    // SAFETY: these controls take and give no value.
    unsafe { mallctl(name.as_ptr(), ptr::null_mut(), ptr::null_mut(), ptr::null_mut(), 0) };
}

/// The process's resident bytes, or zero if the system does not tell.
#[cfg(target_os = "macos")]
pub fn resident() -> usize {
    let len = size_of::<libc::proc_taskinfo>() as libc::c_int;
    // SAFETY: the structure is all integers, and the call writes at most `len` bytes of it.
    unsafe {
        let mut task: libc::proc_taskinfo = std::mem::zeroed();
        libc::proc_pidinfo(libc::getpid(), libc::PROC_PIDTASKINFO, 0, (&raw mut task).cast(), len);
        task.pti_resident_size as usize
    }
}

pub fn page_size() -> usize {
    system_value(libc::_SC_PAGESIZE)
}

pub fn physical_memory() -> usize {
    system_value(libc::_SC_PHYS_PAGES) * system_value(libc::_SC_PAGESIZE)
}

fn system_value(name: libc::c_int) -> usize {
    // SAFETY: `sysconf` only reads.
    usize::try_from(unsafe { libc::sysconf(name) }).unwrap_or(0)
}
