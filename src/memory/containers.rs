//! `Box` and `Vec` in the data heap.

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError, Allocator};

use super::classes::MAX_ALIGN;
use super::heap;

/// The data heap as an allocator.
#[derive(Clone, Copy, Debug, Default)]
pub struct Data;

pub type Box<T> = allocator_api2::boxed::Box<T, Data>;
pub type Vec<T> = allocator_api2::vec::Vec<T, Data>;

pub fn boxed<T>(value: T) -> Box<T> {
    Box::new_in(value, Data)
}

pub const fn vec<T>() -> Vec<T> {
    Vec::new_in(Data)
}

// SAFETY: blocks stay valid until freed, on any thread, and padding the size gives the alignment.
unsafe impl Allocator for Data {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let block = match layout.pad_to_align().size() {
            _ if layout.align() > MAX_ALIGN => return Err(AllocError),
            0 => NonNull::new(ptr::without_provenance_mut(layout.align())).ok_or(AllocError)?,
            size => heap::allocate(size),
        };
        Ok(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() > 0 {
            // SAFETY: the caller passes the block with the layout it was allocated for.
            unsafe { heap::free(block, layout.pad_to_align().size()) };
        }
    }
}

/// A container that can move its own block off a page that is being evacuated.
/// Blocks that its contents point to stay where they are.
pub trait Relocate {
    fn relocate(&mut self);
}

/// The block's new address if it had to move.
///
/// # Safety
/// `block` is a live block of `size` bytes, or `size` is zero. The caller forgets it if it moved.
pub(super) unsafe fn relocated<T>(block: *mut T, size: usize) -> Option<*mut T> {
    let old = NonNull::new(block.cast::<u8>())?;
    // SAFETY: both blocks hold `size` bytes.
    unsafe {
        (size > 0 && super::is_evacuating(old, size)).then(|| {
            let new = heap::allocate(size);
            new.copy_from_nonoverlapping(old, size);
            heap::free(old, size);
            new.as_ptr().cast()
        })
    }
}

impl<T> Relocate for Box<T> {
    fn relocate(&mut self) {
        // SAFETY: the box is taken apart and rebuilt around the same value; nothing between can unwind.
        unsafe {
            let old = Box::into_raw(ptr::read(self));
            ptr::write(self, Box::from_raw_in(relocated(old, size_of::<T>()).unwrap_or(old), Data));
        }
    }
}

impl<T> Relocate for Vec<T> {
    fn relocate(&mut self) {
        let len = self.len();
        let capacity = self.capacity();
        // SAFETY: the vector's block is `capacity` elements long; the old vector is overwritten undropped.
        unsafe {
            if let Some(new) = relocated(self.as_mut_ptr(), capacity * size_of::<T>()) {
                ptr::write(self, Vec::from_raw_parts_in(new, len, capacity, Data));
            }
        }
    }
}
