//! Spare batches. A connection holds one only while it has work, so an idle one has no buffers.

use std::cell::RefCell;

use crate::engine::Batch;

const MAX_POOLED_BYTES: usize = 4 << 20;
/// A batch that has grown past this served an unusual request, and is not kept.
const MAX_BATCH_BYTES: usize = 1 << 20;

struct Pool {
    /// Each with its bytes.
    spare: Vec<(Box<Batch>, usize)>,
    bytes: usize,
    /// The fewest spare batches since the last `trim`: that many were not needed.
    unused: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { spare: Vec::new(), bytes: 0, unused: 0 }) };
}

#[inline]
pub fn take() -> Box<Batch> {
    let spare = POOL.with_borrow_mut(|pool| {
        let (batch, bytes) = pool.spare.pop()?;
        pool.bytes -= bytes;
        pool.unused = pool.unused.min(pool.spare.len());
        Some(batch)
    });
    spare.unwrap_or_default()
}

/// Takes back a batch with no input and no reply left in it.
#[inline(always)]
pub fn give_back(batch: Box<Batch>) {
    let bytes = batch.allocated();
    POOL.with_borrow_mut(|pool| {
        if bytes <= MAX_BATCH_BYTES && pool.bytes + bytes <= MAX_POOLED_BYTES {
            pool.bytes += bytes;
            pool.spare.push((batch, bytes));
        }
    });
}

/// Frees this thread's batches that have not been needed since the last call.
pub fn trim() {
    POOL.with_borrow_mut(|pool| {
        pool.bytes -= pool.spare.drain(..pool.unused).map(|(_, bytes)| bytes).sum::<usize>();
        pool.unused = pool.spare.len();
    });
}
