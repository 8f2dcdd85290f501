//! Spare batches. A connection holds one only while it has work, so an idle one has no buffers.

use std::cell::RefCell;

use crate::engine::Batch;

const MAX_POOLED_BYTES: usize = 4 << 20;
/// A batch that has grown past this served an unusual request, and is not kept.
const MAX_BATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Pool {
    #[expect(clippy::vec_box, reason = "batches travel through channels as boxes")]
    spare: Vec<Box<Batch>>,
    bytes: usize,
    /// The fewest spare batches since the last `trim`: that many were not needed.
    unused: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

#[inline]
pub fn take() -> Box<Batch> {
    let spare = POOL.with_borrow_mut(|pool| {
        let batch = pool.spare.pop()?;
        pool.bytes -= batch.allocated();
        pool.unused = pool.unused.min(pool.spare.len());
        Some(batch)
    });
    spare.unwrap_or_default()
}

/// Takes back a batch with no input and no reply left in it.
#[inline]
pub fn give_back(batch: Box<Batch>) {
    let bytes = batch.allocated();
    POOL.with_borrow_mut(|pool| {
        if bytes <= MAX_BATCH_BYTES && pool.bytes + bytes <= MAX_POOLED_BYTES {
            pool.bytes += bytes;
            pool.spare.push(batch);
        }
    });
}

/// Frees this thread's batches that have not been needed since the last call.
pub fn trim() {
    POOL.with_borrow_mut(|pool| {
        pool.bytes -= pool.spare.drain(..pool.unused).map(|batch| batch.allocated()).sum::<usize>();
        pool.unused = pool.spare.len();
    });
}
