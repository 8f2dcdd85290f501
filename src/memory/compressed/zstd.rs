//! zstd's bare blocks, with every context in memory that is on our own accounts.
//!
//! A frame would add at least five bytes to each value, and zstd's default tables and trainer take more than a small
//! cache has to spare. Only the C interface offers the alternatives.

use std::cell::RefCell;
use std::ffi::c_void;
use std::ptr::NonNull;

use zstd::zstd_safe::zstd_sys as sys;

use crate::memory::{self, Data};

/// The most that one block may stand for.
pub const MAX_BLOCK: usize = 1 << 15;

/// Level 3 with a third of its tables, which costs 1% of the ratio. The window spans a dictionary and a block.
const PARAMETERS: sys::ZSTD_compressionParameters = sys::ZSTD_compressionParameters {
    windowLog: 17,
    chainLog: 14,
    hashLog: 14,
    searchLog: 1,
    minMatch: 5,
    targetLength: 0,
    strategy: sys::ZSTD_strategy::ZSTD_dfast,
};
const BY_COPY: sys::ZSTD_dictLoadMethod_e = sys::ZSTD_dictLoadMethod_e::ZSTD_dlm_byCopy;
const ANY_CONTENT: sys::ZSTD_dictContentType_e = sys::ZSTD_dictContentType_e::ZSTD_dct_auto;

fn checked(code: usize) -> Option<usize> {
    // SAFETY: only looks at the number.
    (unsafe { sys::ZSTD_isError(code) } == 0).then_some(code)
}

/// One of zstd's objects, in a block of the data heap. The block is too large for the defragmenter to move.
struct Placed<T> {
    object: NonNull<T>,
    block: memory::Vec<u64>,
}

// SAFETY: the object lies wholly in its block, which any thread may free.
unsafe impl<T> Send for Placed<T> {}
// SAFETY: zstd only reads an object through a shared reference.
unsafe impl<T> Sync for Placed<T> {}

impl<T> Placed<T> {
    fn new(size: usize, init: impl FnOnce(*mut c_void, usize) -> *const T) -> Option<Self> {
        let mut block = memory::Vec::<u64>::with_capacity_in(size.div_ceil(8), Data);
        let object = NonNull::new(init(block.as_mut_ptr().cast(), size).cast_mut())?;
        Some(Self { object, block })
    }

    fn allocated(&self) -> usize {
        memory::block_size(self.block.capacity() * 8)
    }
}

/// A dictionary, prepared for compressing.
pub struct CompressionTables(Placed<sys::ZSTD_CDict>);

impl CompressionTables {
    /// None if the dictionary is damaged. An empty one is fine.
    pub fn new(content: &[u8]) -> Option<Self> {
        let start = content.as_ptr().cast();
        // SAFETY: the block has the size that zstd asks for, and gets a copy of the content.
        unsafe {
            let size = sys::ZSTD_estimateCDictSize_advanced(content.len(), PARAMETERS, BY_COPY);
            let init = |block, size| {
                sys::ZSTD_initStaticCDict(block, size, start, content.len(), BY_COPY, ANY_CONTENT, PARAMETERS)
            };
            Placed::new(size, init).map(Self)
        }
    }

    pub fn allocated(&self) -> usize {
        self.0.allocated()
    }
}

/// A dictionary, prepared for expanding.
pub struct ExpansionTables(Placed<sys::ZSTD_DDict>);

thread_local! {
    static EXPANSION_CONTEXT: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

impl ExpansionTables {
    pub fn new(content: &[u8]) -> Option<Self> {
        let start = content.as_ptr().cast();
        // SAFETY: the block has the size that zstd asks for, and gets a copy of the content.
        unsafe {
            let size = sys::ZSTD_estimateDDictSize(content.len(), BY_COPY);
            let init = |block, size| {
                sys::ZSTD_initStaticDDict(block, size, start, content.len(), BY_COPY, ANY_CONTENT)
            };
            Placed::new(size, init).map(Self)
        }
    }

    pub fn allocated(&self) -> usize {
        self.0.allocated()
    }

    /// Appends the `len` bytes that `block` was made from, with the same dictionary.
    pub fn expand(&self, block: &[u8], len: usize, out: &mut Vec<u8>) {
        out.reserve(len);
        // SAFETY: a context lies at the start of its memory, which never moves. zstd writes within the spare
        // capacity, and the new bytes count only once all of them are written.
        EXPANSION_CONTEXT.with_borrow_mut(|memory| unsafe {
            if memory.capacity() == 0 {
                let size = sys::ZSTD_estimateDCtxSize();
                memory.reserve_exact(size.div_ceil(8));
                let context = sys::ZSTD_initStaticDCtx(memory.as_mut_ptr().cast(), size);
                assert_eq!(context, memory.as_mut_ptr().cast(), "a context starts its memory");
            }
            let context = memory.as_mut_ptr().cast();
            sys::ZSTD_decompressBegin_usingDDict(context, self.0.object.as_ptr());
            let end = out.as_mut_ptr().add(out.len()).cast();
            let written = sys::ZSTD_decompressBlock(context, end, len, block.as_ptr().cast(), block.len());
            assert_eq!(written, len, "a block expands to what it was made from");
            out.set_len(out.len() + len);
        });
    }
}

pub struct CompressionContext(Placed<sys::ZSTD_CCtx>);

impl CompressionContext {
    pub fn new() -> Self {
        let for_one_block = sys::ZSTD_compressionParameters { windowLog: MAX_BLOCK.ilog2(), ..PARAMETERS };
        // SAFETY: the block has the size that zstd asks for.
        let placed = unsafe {
            let size = sys::ZSTD_estimateCCtxSize_usingCParams(for_one_block);
            Placed::new(size, |block, size| sys::ZSTD_initStaticCCtx(block, size))
        };
        Self(placed.expect("the block is aligned and large enough"))
    }

    pub fn allocated(&self) -> usize {
        self.0.allocated()
    }

    /// Appends a block that is shorter than `plain`, which has at most `MAX_BLOCK` bytes. False if there is none.
    pub fn compress(&mut self, tables: &CompressionTables, plain: &[u8], out: &mut Vec<u8>) -> bool {
        // zstd wants some room to spare while it writes.
        let room = plain.len() + 64;
        out.reserve(room);
        let context = self.0.object.as_ptr();
        let bare = sys::ZSTD_frameParameters { contentSizeFlag: 0, checksumFlag: 0, noDictIDFlag: 1 };
        // SAFETY: beginning makes the context forget all earlier input and tables. zstd writes within the spare
        // capacity, and tells how much.
        unsafe {
            let tables = tables.0.object.as_ptr();
            let begun =
                sys::ZSTD_compressBegin_usingCDict_advanced(context, tables, bare, plain.len() as u64);
            let end = out.as_mut_ptr().add(out.len()).cast();
            let written = checked(begun).and_then(|_| {
                checked(sys::ZSTD_compressBlock(context, end, room, plain.as_ptr().cast(), plain.len()))
            });
            let Some(written) = written.filter(|written| (1..plain.len()).contains(written)) else {
                return false;
            };
            out.set_len(out.len() + written);
        }
        true
    }
}

/// Makes a dictionary of at most `size` bytes from samples that lie end to end. None if they are too few.
///
/// It takes about 15 ms for each megabyte of samples.
pub fn train(samples: &[u8], lengths: &[usize], size: usize) -> Option<Vec<u8>> {
    assert_eq!(lengths.iter().sum::<usize>(), samples.len());
    let parameters = sys::ZDICT_fastCover_params_t {
        k: size.min(1024) as u32,
        d: 8,
        // The default of 20 takes 6 MB, for 1% more.
        f: 16,
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        accel: 1,
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        // The level only sets how the samples are parsed for statistics. A higher one needs larger tables.
        zParams: sys::ZDICT_params_t { compressionLevel: 1, notificationLevel: 0, dictID: 0 },
    };
    let mut content = vec![0; size];
    // SAFETY: each buffer comes with its length, and the lengths of the samples add up.
    let len = checked(unsafe {
        sys::ZDICT_trainFromBuffer_fastCover(
            content.as_mut_ptr().cast(),
            size,
            samples.as_ptr().cast(),
            lengths.as_ptr(),
            lengths.len().try_into().ok()?,
            parameters,
        )
    })?;
    content.truncate(len);
    Some(content)
}
