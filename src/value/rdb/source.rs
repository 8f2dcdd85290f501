//! The input: buffered, counted and checksummed, and read as lengths and strings.

use std::io::{ErrorKind, Read};

use crc_fast::Digest;

use super::error::{Parsed, Problem, ensure};
use super::format::{self, prefix, signed};
use super::lzf;
use crate::resp::number::format_integer;

pub struct Source<'a> {
    input: &'a mut dyn Read,
    buffer: Vec<u8>,
    /// The unread part of the buffer.
    start: usize,
    end: usize,
    /// How many bytes came before the buffer's first. The checksum covers exactly those.
    passed: u64,
    checksum: Option<Digest>,
    compressed: Vec<u8>,
    /// How many more bytes decompressing may add.
    pub expansion_left: u64,
}

impl<'a> Source<'a> {
    /// The buffer must hold the longest thing that is read whole or looked ahead at.
    const MIN_BUFFER: usize = 64;

    pub fn new(input: &'a mut dyn Read, buffer_len: usize, checksums: bool) -> Self {
        let buffer = vec![0; buffer_len.max(Self::MIN_BUFFER)];
        let checksum = checksums.then(format::checksum);
        Self {
            input,
            buffer,
            start: 0,
            end: 0,
            passed: 0,
            checksum,
            compressed: Vec::new(),
            expansion_left: u64::MAX,
        }
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.passed + self.start as u64
    }

    /// The checksum of all that has been read, if one is kept.
    pub fn checksum(&mut self) -> Option<u64> {
        self.discard_read();
        self.checksum.as_ref().map(Digest::finalize)
    }

    fn discard_read(&mut self) {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&self.buffer[..self.start]);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.passed, self.start, self.end) = (self.offset(), 0, self.end - self.start);
    }

    /// At least `len` unread bytes.
    #[inline]
    fn unread(&mut self, len: usize) -> Parsed<&[u8]> {
        if self.end - self.start < len {
            self.refill(len)?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    #[cold]
    fn refill(&mut self, len: usize) -> Parsed {
        self.discard_read();
        while self.end < len {
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Err(Problem::Truncated),
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub fn is_at_end(&mut self) -> Parsed<bool> {
        match self.unread(1) {
            Err(Problem::Truncated) => Ok(true),
            other => other.map(|_| false),
        }
    }

    /// Reads `expected` if that comes next. It waits for no byte after the first that differs.
    pub fn skip_if(&mut self, expected: &[u8]) -> Parsed<bool> {
        if self.is_at_end()? {
            return Ok(false);
        }
        for (index, &byte) in expected.iter().enumerate() {
            if self.unread(index + 1)?[index] != byte {
                return Ok(false);
            }
        }
        self.start += expected.len();
        Ok(true)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let array = *self.unread(N)?.first_chunk().ok_or(Problem::Truncated)?;
        self.start += N;
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn time(&mut self) -> Parsed<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn number(&mut self) -> Parsed<u64> {
        let first = self.byte()?;
        self.number_from(first)
    }

    pub fn skip_numbers(&mut self, count: usize) -> Parsed {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    #[inline]
    fn number_from(&mut self, first: u8) -> Parsed<u64> {
        match first {
            ..prefix::LENGTH_14 => Ok(first.into()),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into())
            }
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Problem::Damaged("unknown form of length")),
        }
    }

    /// Appends `len` bytes. The output grows only as they arrive.
    #[inline]
    pub fn bytes(&mut self, mut len: u64, output: &mut Vec<u8>) -> Parsed {
        while len > 0 {
            let unread = self.unread(1)?;
            let count = len.min(unread.len() as u64) as usize;
            output.extend_from_slice(&unread[..count]);
            self.start += count;
            len -= count as u64;
        }
        Ok(())
    }

    /// Appends a string of at most `max_len` bytes.
    #[inline]
    pub fn string(&mut self, max_len: u64, output: &mut Vec<u8>) -> Parsed {
        let integer = match self.byte()? {
            prefix::INTEGER_8 => signed(&self.array::<1>()?),
            prefix::INTEGER_16 => signed(&self.array::<2>()?),
            prefix::INTEGER_32 => signed(&self.array::<4>()?),
            prefix::LZF => return self.compressed_string(max_len, output),
            first => {
                let len = self.number_from(first)?;
                ensure(len <= max_len, "string too long")?;
                return self.bytes(len, output);
            }
        };
        output.extend_from_slice(&format_integer(integer));
        Ok(())
    }

    fn compressed_string(&mut self, max_len: u64, output: &mut Vec<u8>) -> Parsed {
        let compressed_len = self.number()?;
        let len = self.number()?;
        ensure(len <= max_len, "string too long")?;
        let mut compressed = std::mem::take(&mut self.compressed);
        compressed.clear();
        self.bytes(compressed_len, &mut compressed)?;
        ensure(len / lzf::MAX_EXPANSION as u64 <= compressed_len, "bad LZF string")?;
        let expansion = len.saturating_sub(compressed_len);
        self.expansion_left = self.expansion_left.checked_sub(expansion).ok_or(Problem::TooLarge)?;
        let is_sound = lzf::decompress(&compressed, len as usize, output).is_some();
        self.compressed = compressed;
        ensure(is_sound, "bad LZF string")
    }
}
