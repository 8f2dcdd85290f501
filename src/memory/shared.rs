//! Copy-on-write blocks, by which a snapshot holds a list, a stream or an array as it was without copying it.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::buffer::Buffer;
use super::containers::{Box, Data, Relocate, Vec, boxed, relocated};
use super::heap;

thread_local! {
    static LEFT_BEHIND: Cell<usize> = const { Cell::new(0) };
}

/// Bytes of the blocks that this thread has replaced or dropped while they were shared, since the last call.
/// They stay allocated for the other holder's sake.
pub fn take_left_behind() -> usize {
    LEFT_BEHIND.take()
}

/// What a [`Shared`] can hold.
pub trait Share {
    /// A copy that shares the `Shared` blocks within it.
    fn share(&self) -> Self;

    /// Bytes of the blocks that `share` copies.
    fn copied_bytes(&self) -> usize;

    /// About how many bytes it holds in all.
    fn total_bytes(&self) -> usize {
        self.copied_bytes()
    }
}

impl Share for Buffer {
    fn share(&self) -> Self {
        self.clone()
    }

    fn copied_bytes(&self) -> usize {
        self.allocated()
    }
}

impl<T: Share> Share for Vec<Shared<T>> {
    fn share(&self) -> Self {
        let mut copy = Vec::with_capacity_in(self.capacity(), Data);
        copy.extend(self.iter().map(Shared::share));
        copy
    }

    fn copied_bytes(&self) -> usize {
        heap::block_size(self.capacity() * size_of::<Shared<T>>())
    }

    fn total_bytes(&self) -> usize {
        self.copied_bytes()
            + self.iter().map(|item| Shared::<T>::block_size() + item.total_bytes()).sum::<usize>()
    }
}

struct Counted<T> {
    holders: AtomicUsize,
    value: T,
}

/// A box in the data heap. Once it is shared, the first change copies it. `clone` copies in depth.
pub struct Shared<T: Share>(NonNull<Counted<T>>);

// SAFETY: a holder changes the value only while it is the only one, and the last holder drops it.
unsafe impl<T: Share + Send + Sync> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: Share + Send + Sync> Sync for Shared<T> {}

impl<T: Share> Shared<T> {
    pub fn new(value: T) -> Self {
        let block = Box::into_raw(boxed(Counted { holders: AtomicUsize::new(1), value }));
        Self(NonNull::new(block).expect("a box is not null"))
    }

    /// The size of the box itself.
    pub fn block_size() -> usize {
        heap::block_size(size_of::<Counted<T>>())
    }

    /// Another holder of the same block.
    pub fn share(this: &Self) -> Self {
        this.counted().holders.fetch_add(1, Ordering::Relaxed);
        Self(this.0)
    }

    /// The value, unless changing it would copy it.
    #[inline]
    pub fn unshared(this: &mut Self) -> Option<&mut T> {
        if this.is_shared() {
            return None;
        }
        // SAFETY: the only holder is borrowed exclusively.
        Some(unsafe { &mut this.0.as_mut().value })
    }

    #[inline]
    fn counted(&self) -> &Counted<T> {
        // SAFETY: the block lives as long as any holder.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.counted().holders.load(Ordering::Acquire) > 1
    }

    #[cold]
    fn unshare(&mut self) {
        LEFT_BEHIND.set(LEFT_BEHIND.get() + Self::block_size() + self.copied_bytes());
        let copy = Self::new(T::share(self));
        ManuallyDrop::new(std::mem::replace(self, copy)).let_go();
    }

    /// The holder must not be used again.
    fn let_go(&mut self) {
        if self.counted().holders.fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: the block came from a box, and this was its last holder.
            drop(unsafe { Box::from_raw_in(self.0.as_ptr(), Data) });
        }
    }
}

impl<T: Share> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T: Share> DerefMut for Shared<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        if self.is_shared() {
            self.unshare();
        }
        // SAFETY: the only holder is borrowed exclusively.
        unsafe { &mut self.0.as_mut().value }
    }
}

impl<T: Share + Clone> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self::new(T::clone(self))
    }
}

impl<T: Share + Default> Default for Shared<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// A shared block stays where it is.
impl<T: Share> Relocate for Shared<T> {
    fn relocate(&mut self) {
        if !self.is_shared()
            // SAFETY: the block is live, and its only holder takes the new address.
            && let Some(moved) = unsafe { relocated(self.0.as_ptr(), size_of::<Counted<T>>()) }
        {
            self.0 = NonNull::new(moved).expect("a block is not null");
        }
    }
}

impl<T: Share> Drop for Shared<T> {
    fn drop(&mut self) {
        if self.is_shared() {
            LEFT_BEHIND.set(LEFT_BEHIND.get() + Self::block_size() + self.total_bytes());
        }
        self.let_go();
    }
}

/// A further holder that only reads, and leaves nothing behind for a snapshot when it lets go.
pub struct Borrowed<T: Share>(ManuallyDrop<Shared<T>>);

impl<T: Share> Borrowed<T> {
    pub fn new(shared: &Shared<T>) -> Self {
        Self(ManuallyDrop::new(Shared::share(shared)))
    }
}

impl<T: Share> Deref for Borrowed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Share> Drop for Borrowed<T> {
    fn drop(&mut self) {
        self.0.let_go();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Share for u64 {
        fn share(&self) -> Self {
            *self
        }

        fn copied_bytes(&self) -> usize {
            100
        }
    }

    #[test]
    fn only_the_first_change_to_a_shared_block_copies_it() {
        let before = heap::allocated();
        let mut live = Shared::new(1u64);
        let frozen = Shared::share(&live);
        assert!(Shared::unshared(&mut live).is_none());
        *live += 1;
        *live += 1;
        assert_eq!((*frozen, *live), (1, 3));
        assert_eq!(take_left_behind(), Shared::<u64>::block_size() + 100);
        drop((frozen, live));
        assert_eq!((take_left_behind(), heap::allocated()), (0, before));
    }
}
