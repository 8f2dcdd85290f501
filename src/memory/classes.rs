//! Size classes of small blocks: 8 bytes apart to 256, 16 apart to 512, then about 9% apart.

use super::pages::PAGE_SIZE;

/// The largest block that is cut from a page.
pub const MAX_SMALL: usize = PAGE_SIZE / 4;
/// A block is aligned to any power of two up to this that divides the size asked for.
pub const MAX_ALIGN: usize = 64;
pub const CLASS_COUNT: usize = class_count();

const fn next_size(size: usize) -> usize {
    match size {
        0..256 => size + 8,
        256..512 => size + 16,
        // The largest size of which as many fit a page, so that little of the page's tail is lost.
        _ => PAGE_SIZE / (PAGE_SIZE / (size + size / 16).next_multiple_of(MAX_ALIGN)) / MAX_ALIGN * MAX_ALIGN,
    }
}

const fn class_count() -> usize {
    let mut size = 0;
    let mut count = 0;
    while size < MAX_SMALL {
        size = next_size(size);
        count += 1;
    }
    count
}

pub const SIZES: [u16; CLASS_COUNT] = {
    let mut sizes = [0; CLASS_COUNT];
    let mut size = 0;
    let mut class = 0;
    while class < CLASS_COUNT {
        size = next_size(size);
        sizes[class] = size as u16;
        class += 1;
    }
    sizes
};

static CLASS_BY_WORDS: [u8; MAX_SMALL / 8 + 1] = {
    let mut classes = [0; MAX_SMALL / 8 + 1];
    let mut words = 0;
    let mut class = 0;
    while words < classes.len() {
        if words * 8 > SIZES[class] as usize {
            class += 1;
        }
        classes[words] = class as u8;
        words += 1;
    }
    classes
};

#[inline]
pub fn class_of(size: usize) -> usize {
    usize::from(CLASS_BY_WORDS[size.div_ceil(8)])
}
