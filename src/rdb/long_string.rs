//! Writes a string that arrives in pieces.
//!
//! A compressed string begins with its compressed length, so compressed pieces are gathered until that is known.
//! LZF streams can be joined end to end, and the length of one that only quotes its input is known beforehand.
//! So once enough is gathered, the rest is quoted and goes straight out.

use crate::value::rdb::format::prefix;
use crate::value::rdb::lzf::{self, Compressor};
use crate::value::rdb::put_length;

/// Enough for the longest string if it is a sparse bitmap.
const MAX_GATHERED: usize = 8 << 20;

pub(super) enum LongString {
    NotBegun,
    Plain,
    Gathering { len: usize, compressed: Vec<u8> },
    Quoting,
}

impl LongString {
    /// Appends to `out` what can be written of the string, which has `left` bytes after this piece.
    pub fn add(&mut self, piece: &[u8], left: usize, compressor: Option<&mut Compressor>, out: &mut Vec<u8>) {
        let packed = match self {
            Self::NotBegun | Self::Gathering { .. } => compressor.and_then(|with| with.compress(piece)),
            Self::Plain | Self::Quoting => None,
        };
        if let Self::NotBegun = self {
            let len = piece.len() + left;
            if packed.is_some() {
                *self = Self::Gathering { len, compressed: Vec::new() };
            } else {
                put_length(out, len as u64);
                *self = Self::Plain;
            }
        }
        match self {
            Self::NotBegun | Self::Plain => out.extend_from_slice(piece),
            Self::Quoting => lzf::quote(piece, out),
            Self::Gathering { len, compressed } => {
                match packed {
                    Some(packed) => compressed.extend_from_slice(packed),
                    None => lzf::quote(piece, compressed),
                }
                if left == 0 || compressed.len() + 2 * piece.len() > MAX_GATHERED {
                    out.push(prefix::LZF);
                    put_length(out, (compressed.len() + lzf::quoted_len(left)) as u64);
                    put_length(out, *len as u64);
                    out.append(compressed);
                    *self = Self::Quoting;
                }
            }
        }
        if left == 0 {
            *self = Self::NotBegun;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECE: usize = 64 << 10;

    #[test]
    fn a_string_that_outgrows_the_gathering_is_still_one_lzf_stream() {
        let noise: Vec<u8> =
            (0..PIECE as u64).map(|n| (n * n).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()[0]).collect();
        let string = [vec![0; PIECE], noise.repeat(MAX_GATHERED / PIECE + 4), b"the end".to_vec()].concat();
        let mut writer = LongString::NotBegun;
        let mut compressor = Compressor::default();
        let mut out = Vec::new();
        let mut left = string.len();
        for piece in string.chunks(PIECE) {
            left -= piece.len();
            writer.add(piece, left, Some(&mut compressor), &mut out);
            assert!(left > PIECE || !out.is_empty(), "it has stopped gathering");
        }
        let (header, body) = out.split_at(11);
        let mut expected = vec![prefix::LZF];
        put_length(&mut expected, body.len() as u64);
        put_length(&mut expected, string.len() as u64);
        assert_eq!(header, expected);
        let mut expanded = Vec::new();
        lzf::decompress(body, string.len(), &mut expanded).unwrap();
        assert!(expanded == string);
    }
}
