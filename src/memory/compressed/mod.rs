//! The compressed form of bytes.
//!
//! ```text
//! its dictionary's address, 48 bits | plain length u16 | a zstd block, or the plain bytes if they do not shrink
//! ```
//! Each stored copy holds a reference to its dictionary, so any thread can expand or free it, and a dictionary
//! lives exactly as long as it is needed.

mod pieces;
mod zstd;

pub use self::zstd::{MAX_BLOCK as PIECE_BYTES, train};
pub use pieces::{Pieces, PiecesReader};

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use self::zstd::{CompressionContext, CompressionTables, ExpansionTables};

const ADDRESS_BYTES: usize = 6;
const HEADER_BYTES: usize = ADDRESS_BYTES + size_of::<u16>();
/// Set in the address for each piece of a value but the first, so that the value counts once.
const CONTINUES: usize = 1;

pub struct Dictionary {
    tables: ExpansionTables,
    is_empty: bool,
    values: AtomicUsize,
    plain_bytes: AtomicUsize,
    stored_bytes: AtomicUsize,
}

/// What is stored with a dictionary's help.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    pub values: usize,
    pub plain_bytes: usize,
    pub stored_bytes: usize,
}

impl Dictionary {
    pub fn holdings(&self) -> Holdings {
        Holdings {
            values: self.values.load(Relaxed),
            plain_bytes: self.plain_bytes.load(Relaxed),
            stored_bytes: self.stored_bytes.load(Relaxed),
        }
    }

    /// Whether it only stands in for a trained one.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    pub fn allocated(&self) -> usize {
        self.tables.allocated()
    }

    /// Appends the `len` bytes that `body` stands for.
    pub fn expand(&self, body: &[u8], len: usize, out: &mut Vec<u8>) {
        if body.len() == len { out.extend_from_slice(body) } else { self.tables.expand(body, len, out) }
    }
}

/// A dictionary with what it takes to compress with it.
pub struct PreparedDictionary {
    dictionary: Arc<Dictionary>,
    tables: CompressionTables,
}

impl PreparedDictionary {
    /// `content` is empty or comes from `train`.
    pub fn new(content: &[u8]) -> Option<Self> {
        let dictionary = Dictionary {
            tables: ExpansionTables::new(content)?,
            is_empty: content.is_empty(),
            values: 0.into(),
            plain_bytes: 0.into(),
            stored_bytes: 0.into(),
        };
        Some(Self { dictionary: Arc::new(dictionary), tables: CompressionTables::new(content)? })
    }

    pub fn dictionary(&self) -> &Arc<Dictionary> {
        &self.dictionary
    }

    /// Without the dictionary itself.
    pub fn allocated(&self) -> usize {
        self.tables.allocated()
    }
}

pub struct Packer {
    context: CompressionContext,
    output: Vec<u8>,
}

impl Default for Packer {
    fn default() -> Self {
        Self { context: CompressionContext::new(), output: Vec::new() }
    }
}

impl Packer {
    pub fn allocated(&self) -> usize {
        self.context.allocated()
    }

    /// Takes at most `PIECE_BYTES`. The result is a header longer than `plain` if that does not shrink.
    pub fn compress<'a>(&'a mut self, with: &'a PreparedDictionary, plain: &[u8]) -> Compressed<'a> {
        assert!(plain.len() <= PIECE_BYTES, "too long for one piece");
        let address = Arc::as_ptr(&with.dictionary).expose_provenance() as u64;
        assert!(address >> (8 * ADDRESS_BYTES) == 0, "systems map memory below 2^48 unless asked otherwise");
        self.output.clear();
        self.output.extend_from_slice(&(address | (plain.len() as u64) << (8 * ADDRESS_BYTES)).to_le_bytes());
        if !self.context.compress(&with.tables, plain, &mut self.output) {
            self.output.extend_from_slice(plain);
        }
        Compressed(&self.output)
    }
}

/// Up to `PIECE_BYTES` in compressed form. Its dictionary lives at least as long as the borrow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Compressed<'a>(&'a [u8]);

impl<'a> Compressed<'a> {
    /// # Safety
    /// `stored` is a copy of what `stored` gave, and has been retained for `'a`.
    #[inline]
    pub unsafe fn from_stored(stored: &'a [u8]) -> Self {
        Self(stored)
    }

    /// The bytes to keep. Whoever keeps them calls `retain`.
    pub fn stored(self) -> &'a [u8] {
        self.0
    }

    fn header(self) -> u64 {
        u64::from_le_bytes(*self.0.first_chunk().expect("it starts with a header"))
    }

    fn address(self) -> *const Dictionary {
        let address = self.header() & ((1 << (8 * ADDRESS_BYTES)) - 1);
        std::ptr::with_exposed_provenance(address as usize & !CONTINUES)
    }

    fn counted_values(self) -> usize {
        usize::from(self.header() as usize & CONTINUES == 0)
    }

    /// The length of the plain bytes.
    pub fn len(self) -> usize {
        (self.header() >> (8 * ADDRESS_BYTES)) as usize
    }

    /// What `Dictionary::expand` takes.
    pub fn body(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..]
    }

    pub fn dictionary(self) -> &'a Dictionary {
        // SAFETY: the dictionary outlives the borrow.
        unsafe { &*self.address() }
    }

    pub fn share_dictionary(self) -> Arc<Dictionary> {
        // SAFETY: the address is that of a live `Arc`.
        unsafe {
            Arc::increment_strong_count(self.address());
            Arc::from_raw(self.address())
        }
    }

    /// Appends the plain bytes.
    pub fn expand_into(self, out: &mut Vec<u8>) {
        self.dictionary().expand(self.body(), self.len(), out);
    }

    pub fn expand(self) -> Vec<u8> {
        let mut plain = Vec::new();
        self.expand_into(&mut plain);
        plain
    }

    /// Counts a stored copy, which keeps the dictionary alive until `release`.
    pub fn retain(self) {
        let dictionary = std::mem::ManuallyDrop::new(self.share_dictionary());
        dictionary.values.fetch_add(self.counted_values(), Relaxed);
        dictionary.plain_bytes.fetch_add(self.len(), Relaxed);
        dictionary.stored_bytes.fetch_add(self.0.len(), Relaxed);
    }

    /// # Safety
    /// This copy has been retained, and is not used again.
    pub unsafe fn release(self) {
        // SAFETY: takes over the reference that `retain` made.
        let dictionary = unsafe { Arc::from_raw(self.address()) };
        dictionary.values.fetch_sub(self.counted_values(), Relaxed);
        dictionary.plain_bytes.fetch_sub(self.len(), Relaxed);
        dictionary.stored_bytes.fetch_sub(self.0.len(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn records(count: usize) -> Vec<Vec<u8>> {
        let record = |n| format!(r#"{{"customer_id":{n},"status":"shipped","warehouse":"north-{}"}}"#, n % 7);
        (0..count).map(|n| record(n).into_bytes()).collect()
    }

    fn trained() -> PreparedDictionary {
        let samples = records(2000);
        let lengths: Vec<_> = samples.iter().map(Vec::len).collect();
        PreparedDictionary::new(&train(&samples.concat(), &lengths, 8192).unwrap()).unwrap()
    }

    #[test]
    fn bytes_of_every_length_and_kind_come_back_and_text_shrinks() {
        let text = records(1000).concat();
        let mut noise = vec![0; PIECE_BYTES];
        SmallRng::seed_from_u64(1).fill_bytes(&mut noise);
        let mut packer = Packer::default();
        for with in [trained(), PreparedDictionary::new(&[]).unwrap()] {
            for len in (0..70).chain([1000, 8192, 16_384, 16_385, PIECE_BYTES - 1, PIECE_BYTES]) {
                for (source, shrinks) in [(&text[..], true), (&[0; PIECE_BYTES], true), (&noise, false)] {
                    let compressed = packer.compress(&with, &source[..len]);
                    assert_eq!((compressed.len(), compressed.expand()), (len, source[..len].to_vec()));
                    assert!(len < 1000 || shrinks == (compressed.stored().len() < len / 3), "{len}");
                }
            }
        }
    }

    #[test]
    fn a_dictionary_shrinks_what_is_too_short_to_shrink_alone() {
        let record = &records(5000)[4999];
        let mut packer = Packer::default();
        assert!(
            packer.compress(&PreparedDictionary::new(&[]).unwrap(), record).stored().len() > record.len()
        );
        assert!(packer.compress(&trained(), record).body().len() < record.len() / 2);
        assert!(train(b"ab", &[1, 1], 8192).is_none());
    }

    #[test]
    fn stored_copies_are_counted_and_keep_their_dictionary_alive() {
        let text = records(2000).concat();
        let with = trained();
        let dictionary = Arc::downgrade(with.dictionary());
        let mut packer = Packer::default();
        let mut pieces = Pieces::default();
        for part in text.chunks(PIECE_BYTES) {
            pieces.push(packer.compress(&with, part));
        }
        let copy = pieces.clone();
        let holdings = with.dictionary().holdings();
        assert_eq!((holdings.values, holdings.plain_bytes), (2, 2 * text.len()));
        drop((with, pieces));
        for range in [0..text.len(), 5..5, 40_000..40_010, PIECE_BYTES - 1..2 * PIECE_BYTES + 1] {
            let mut part = vec![7];
            copy.expand_into(range.clone(), &mut part);
            assert_eq!(part[1..], text[range]);
        }
        drop(copy);
        assert!(dictionary.upgrade().is_none());
    }
}
