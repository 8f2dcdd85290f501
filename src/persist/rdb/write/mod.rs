//! Writing: the executor fills [`Chunk`]s, and a [`Writer`] turns them into the file.

mod stream;
mod values;

use std::io::{self, Write};

use bytes::Bytes;
use crc_fast::Digest;

pub use values::Cursor;

use super::format::{self, Version, opcode, prefix};
use super::lzf::Compressor;
use super::usage::Usage;
use crate::memory::Blob;
use crate::value::{Element, Item};

/// Shorter strings are not worth compressing.
const MIN_COMPRESSED: usize = 21;
/// No longer string is the text of a 32-bit integer.
const MAX_INTEGER_TEXT: usize = 11;
/// A longer string goes to the output directly.
const MAX_BUFFERED: usize = 256 * 1024;

/// A string whose header, and perhaps compression, is left to the writer.
enum Deferred {
    /// So many of the chunk's next bytes.
    Copied(usize),
    Shared(Bytes),
}

/// A piece of a file. Each chunk selects the databases of its own entries, so chunks may be written in any
/// order, except that nothing may come between the pieces of an entry.
pub struct Chunk {
    version: Version,
    bytes: Vec<u8>,
    /// Each with its offset in `bytes`.
    deferred: Vec<(usize, Deferred)>,
    shared_len: usize,
    database: Option<usize>,
}

impl Chunk {
    pub fn new(version: Version) -> Self {
        Self { version, bytes: Vec::new(), deferred: Vec::new(), shared_len: 0, database: None }
    }

    /// About how many bytes it stands for, before compression.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_len
    }

    /// Empties it for reuse.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.deferred.clear();
        (self.shared_len, self.database) = (0, None);
    }

    /// Begins a file.
    pub fn header(&mut self) {
        self.raw(format!("REDIS{:04}", self.version as u8).as_bytes());
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.bytes.push(opcode::AUX);
        self.string(name);
        self.string(value);
    }

    /// The source of a function library.
    pub fn function(&mut self, code: &[u8]) {
        self.bytes.push(opcode::FUNCTION);
        self.string(code);
    }

    /// Lets a reader size its tables. Best placed right before the bulk of the database's entries.
    pub fn database_size(&mut self, database: usize, keys: usize, expiring: usize) {
        self.select(database);
        self.bytes.push(opcode::DATABASE_SIZE);
        self.count(keys);
        self.count(expiring);
    }

    /// Appends a whole entry, however big.
    #[inline]
    pub fn entry(&mut self, database: usize, item: Item, usage: Usage) {
        let cursor = self.begin_entry(database, item, usage);
        self.finish_value(item, cursor);
    }

    /// Appends an entry, or the first piece of a big collection. Then the cursor is for `continue_entry`.
    #[inline]
    pub fn begin_entry(&mut self, database: usize, item: Item, usage: Usage) -> Option<Cursor> {
        self.select(database);
        if let Some(deadline) = item.deadline() {
            self.bytes.push(opcode::DEADLINE_MILLIS);
            self.time(deadline);
        }
        match usage {
            Usage::Unknown => {}
            Usage::IdleSeconds(seconds) => {
                self.bytes.push(opcode::IDLE);
                self.number(seconds);
            }
            Usage::Frequency(counter) => self.raw(&[opcode::FREQUENCY, counter]),
        }
        self.begin_value(item, Some(item.key()))
    }

    /// Appends the type and the value alone.
    pub(super) fn value(&mut self, item: Item) {
        let cursor = self.begin_value(item, None);
        self.finish_value(item, cursor);
    }

    #[inline]
    fn finish_value(&mut self, item: Item, mut cursor: Option<Cursor>) {
        while let Some(next) = cursor {
            cursor = self.continue_entry(item, next);
        }
    }

    #[inline]
    fn select(&mut self, database: usize) {
        if self.database.replace(database) != Some(database) {
            self.bytes.push(opcode::SELECT);
            self.count(database);
        }
    }

    #[inline]
    pub(super) fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    fn number(&mut self, number: u64) {
        put_length(&mut self.bytes, number);
    }

    #[inline]
    fn count(&mut self, count: usize) {
        self.number(count as u64);
    }

    #[inline]
    fn time(&mut self, millis: i64) {
        self.raw(&millis.to_le_bytes());
    }

    #[inline]
    fn string(&mut self, bytes: &[u8]) {
        self.element(if bytes.len() <= MAX_INTEGER_TEXT {
            Element::new(bytes)
        } else {
            Element::Bytes(bytes)
        });
    }

    #[inline]
    fn element(&mut self, element: Element) {
        if let Element::Integer(value) = element
            && let Ok(value) = i32::try_from(value)
        {
            let [a, b, c, d] = value.to_le_bytes();
            return match value {
                -0x80..0x80 => self.raw(&[prefix::INTEGER_8, a]),
                _ if i16::try_from(value).is_ok() => self.raw(&[prefix::INTEGER_16, a, b]),
                _ => self.raw(&[prefix::INTEGER_32, a, b, c, d]),
            };
        }
        let text = element.text();
        if text.len() < MIN_COMPRESSED {
            self.count(text.len());
        } else {
            self.deferred.push((self.bytes.len(), Deferred::Copied(text.len())));
        }
        self.raw(&text);
    }

    fn blob(&mut self, blob: &Blob) {
        self.shared_len += blob.len();
        self.deferred.push((self.bytes.len(), Deferred::Shared(blob.share())));
    }
}

#[inline]
fn put_length(bytes: &mut Vec<u8>, length: u64) {
    if length < prefix::LENGTH_14.into() {
        bytes.push(length as u8);
    } else if length < 1 << 14 {
        bytes.extend_from_slice(&[prefix::LENGTH_14 | (length >> 8) as u8, length as u8]);
    } else if let Ok(length) = u32::try_from(length) {
        bytes.push(prefix::LENGTH_32);
        bytes.extend_from_slice(&length.to_be_bytes());
    } else {
        bytes.push(prefix::LENGTH_64);
        bytes.extend_from_slice(&length.to_be_bytes());
    }
}

/// Compresses and checksums chunks. It makes about one write for each, so the output needs no buffer.
pub struct Writer<W> {
    output: W,
    buffer: Vec<u8>,
    compressor: Option<Compressor>,
    checksum: Option<Digest>,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W, compresses: bool, checksums: bool) -> Self {
        let (compressor, checksum) = (compresses.then(Compressor::default), checksums.then(format::checksum));
        Self { output, buffer: Vec::new(), compressor, checksum }
    }

    pub fn write(&mut self, chunk: &Chunk) -> io::Result<()> {
        let mut done = 0;
        for (offset, deferred) in &chunk.deferred {
            self.buffer.extend_from_slice(&chunk.bytes[done..*offset]);
            done = *offset;
            match deferred {
                Deferred::Shared(bytes) => self.string(bytes)?,
                Deferred::Copied(len) => {
                    done += len;
                    self.string(&chunk.bytes[*offset..done])?;
                }
            }
        }
        self.buffer.extend_from_slice(&chunk.bytes[done..]);
        self.drain()
    }

    /// Ends a file.
    pub fn finish(mut self) -> io::Result<W> {
        self.buffer.push(opcode::END);
        self.seal()
    }

    /// Appends the checksum. Zero tells readers that there is none.
    pub(super) fn seal(mut self) -> io::Result<W> {
        self.drain()?;
        self.output.write_all(&self.checksum.map_or(0, |checksum| checksum.finalize()).to_le_bytes())?;
        Ok(self.output)
    }

    fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        let compressed = self.compressor.as_mut().and_then(|compressor| compressor.compress(bytes));
        if let Some(compressed) = compressed {
            self.buffer.push(prefix::LZF);
            put_length(&mut self.buffer, compressed.len() as u64);
        }
        put_length(&mut self.buffer, bytes.len() as u64);
        let body = compressed.unwrap_or(bytes);
        if self.buffer.len() + body.len() <= MAX_BUFFERED {
            self.buffer.extend_from_slice(body);
        } else {
            emit(&mut self.output, &mut self.checksum, &self.buffer)?;
            self.buffer.clear();
            match body.len() {
                ..=MAX_BUFFERED => self.buffer.extend_from_slice(body),
                _ => emit(&mut self.output, &mut self.checksum, body)?,
            }
        }
        Ok(())
    }

    fn drain(&mut self) -> io::Result<()> {
        emit(&mut self.output, &mut self.checksum, &self.buffer)?;
        self.buffer.clear();
        Ok(())
    }
}

fn emit(output: &mut impl Write, checksum: &mut Option<Digest>, bytes: &[u8]) -> io::Result<()> {
    if let Some(checksum) = checksum {
        checksum.update(bytes);
    }
    output.write_all(bytes)
}
