//! Brings memory into the processor's cache before it is needed.

const SMALLEST_PAGE: usize = 4096;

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

/// Like `prefetch`, but a real read on x86-64, where some processors drop a hint when many are waiting.
///
/// # Safety
/// The address is in a mapped page. What is there does not matter.
#[inline(always)]
pub unsafe fn load_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the page is mapped, and the byte is thrown away.
    unsafe {
        std::arch::asm!("movzx {0:e}, byte ptr [{0}]", inout(reg) address => _, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// Loads the 64 bytes from `start`, as far as they are in its page.
///
/// # Safety
/// `start` is in a mapped page.
#[inline(always)]
pub unsafe fn load_64_bytes(start: *const u8) {
    // SAFETY: both addresses are in that page.
    unsafe {
        load_line(start);
        load_line(start.map_addr(|start| (start + 63).min(start | (SMALLEST_PAGE - 1))));
    }
}
