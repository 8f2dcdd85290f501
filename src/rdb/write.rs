//! Writing: the executor fills [`Chunk`]s, and a [`Writer`] turns them into the file.

use std::io::{self, Write};

use crc_fast::Digest;

use super::long_string::LongString;
use crate::memory::compressed::Pieces;
use crate::table::Payload;
use crate::value::rdb::format::{self, Version, opcode, prefix, tag};
use crate::value::rdb::lzf::Compressor;
use crate::value::rdb::{Deferred, Encoder, Heading, Usage, put_length};
use crate::value::{Elements, Item, StoredStr, Value};

/// A longer string goes to the output directly.
const MAX_BUFFERED: usize = 256 * 1024;

/// A piece of a file. Each chunk selects the databases of its own entries, so chunks may be written in any
/// order, except that nothing may come between the pieces of an entry.
pub struct Chunk {
    pub encoder: Encoder,
    database: Option<usize>,
}

impl Chunk {
    pub fn new(version: Version) -> Self {
        Self { encoder: Encoder::new(version), database: None }
    }

    /// About how many bytes it stands for, before compression.
    #[inline]
    pub fn len(&self) -> usize {
        self.encoder.len()
    }

    /// The memory of its own buffers.
    #[inline]
    pub fn allocated(&self) -> usize {
        self.encoder.allocated()
    }

    /// Empties it for reuse.
    pub fn clear(&mut self) {
        self.encoder.clear();
        self.database = None;
    }

    /// Begins a file.
    pub fn header(&mut self) {
        self.encoder.raw(self.encoder.version.magic().as_bytes());
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.encoder.aux(name, value);
    }

    /// The source of a function library.
    pub fn function(&mut self, code: &[u8]) {
        self.encoder.raw(&[opcode::FUNCTION]);
        self.encoder.string(code);
    }

    /// Lets a reader size its tables. Best placed right before the bulk of the database's entries.
    pub fn database_size(&mut self, database: usize, keys: usize, expiring: usize) {
        self.select(database);
        self.encoder.raw(&[opcode::DATABASE_SIZE]);
        self.encoder.count(keys);
        self.encoder.count(expiring);
    }

    /// Appends a whole entry, however big.
    #[inline]
    pub fn entry(&mut self, heading: Heading, payload: Payload<&Value>) {
        self.heading(heading, self.tag_of(payload));
        self.body(payload);
    }

    /// Appends what comes before an entry's value.
    #[inline]
    pub fn heading(&mut self, heading: Heading, tag: u8) {
        self.select(heading.database);
        if let Some(deadline) = heading.deadline {
            self.encoder.raw(&[opcode::DEADLINE_MILLIS]);
            self.encoder.time(deadline);
        }
        match heading.usage {
            Usage::Unknown => {}
            Usage::IdleSeconds(seconds) => {
                self.encoder.raw(&[opcode::IDLE]);
                self.encoder.number(seconds);
            }
            Usage::Frequency(counter) => self.encoder.raw(&[opcode::FREQUENCY, counter]),
        }
        self.encoder.raw(&[tag]);
        self.encoder.string(heading.key);
    }

    /// Appends the type and the value alone.
    pub(super) fn value(&mut self, item: Item) {
        self.encoder.raw(&[self.tag_of(item.payload())]);
        self.body(item.payload());
    }

    #[inline]
    fn tag_of(&self, payload: Payload<&Value>) -> u8 {
        match payload {
            Payload::Inline(_) | Payload::Compressed(_) => tag::STRING,
            Payload::Object(value) => value.tag(self.encoder.version),
        }
    }

    #[inline]
    fn body(&mut self, payload: Payload<&Value>) {
        match payload {
            Payload::Inline(bytes) => self.encoder.string(bytes),
            Payload::Compressed(compressed) => self.encoder.stored(StoredStr::Compressed(compressed)),
            Payload::Object(value) => {
                let mut cursor = value.begin_save(&mut self.encoder);
                while let Some(next) = value.save_step(&mut self.encoder, cursor, usize::MAX) {
                    cursor = next;
                }
            }
        }
    }

    #[inline]
    fn select(&mut self, database: usize) {
        if self.database.replace(database) != Some(database) {
            self.encoder.raw(&[opcode::SELECT]);
            self.encoder.count(database);
        }
    }
}

/// Compresses and checksums chunks. It makes about one write for each, so the output needs no buffer.
pub struct Writer<W> {
    output: W,
    buffer: Vec<u8>,
    compressor: Option<Compressor>,
    checksum: Option<Digest>,
    long_string: LongString,
    /// The last compressed value, expanded.
    expanded: Vec<u8>,
    /// A longer compressed string is written a piece at a time, which gives other bytes than the plain one would.
    pub(super) longest_expanded: usize,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W, compresses: bool, checksums: bool) -> Self {
        let compressor = compresses.then(Compressor::default);
        let checksum = checksums.then(format::checksum);
        Self {
            output,
            buffer: Vec::new(),
            compressor,
            checksum,
            long_string: LongString::NotBegun,
            expanded: Vec::new(),
            longest_expanded: MAX_BUFFERED,
        }
    }

    pub fn write(&mut self, chunk: &Chunk) -> io::Result<()> {
        self.append(&chunk.encoder)?;
        self.drain()
    }

    fn append(&mut self, encoder: &Encoder) -> io::Result<()> {
        let mut done = 0;
        for (offset, deferred) in &encoder.deferred {
            self.buffer.extend_from_slice(&encoder.bytes[done..*offset]);
            done = *offset;
            match deferred {
                Deferred::Shared(bytes) => self.string(bytes)?,
                Deferred::Copied(len) => {
                    done += len;
                    self.string(&encoder.bytes[*offset..done])?;
                }
                Deferred::Piece { len, left } => {
                    done += len;
                    let piece = &encoder.bytes[*offset..done];
                    self.long_string.add(piece, *left, self.compressor.as_mut(), &mut self.buffer);
                }
                Deferred::Compressed { len, plain_len, dictionary } => {
                    done += usize::from(*len);
                    let mut expanded = std::mem::take(&mut self.expanded);
                    expanded.clear();
                    dictionary.expand(&encoder.bytes[*offset..done], usize::from(*plain_len), &mut expanded);
                    self.string(&expanded)?;
                    self.expanded = expanded;
                }
                Deferred::CompressedString(pieces) => self.compressed_string(pieces)?,
                Deferred::CompressedElements(pieces) => {
                    let mut elements = Encoder::new(encoder.version);
                    for element in Elements::<true>::of_encoded(&pieces.expand()) {
                        elements.element(element);
                    }
                    self.append(&elements)?;
                }
            }
        }
        self.buffer.extend_from_slice(&encoder.bytes[done..]);
        Ok(())
    }

    fn compressed_string(&mut self, pieces: &Pieces) -> io::Result<()> {
        let mut left = pieces.len();
        if left <= self.longest_expanded {
            return self.string(&pieces.expand());
        }
        for piece in pieces.iter() {
            left -= piece.len();
            self.long_string.add(&piece.expand(), left, self.compressor.as_mut(), &mut self.buffer);
            if self.buffer.len() > MAX_BUFFERED {
                self.drain()?;
            }
        }
        Ok(())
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
        self.buffer.shrink_to(2 * MAX_BUFFERED);
        Ok(())
    }
}

/// A whole file with these function libraries and no keys.
pub fn file_of_functions<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut chunk = Chunk::new(Version::Common);
    chunk.header();
    for source in sources {
        chunk.function(source);
    }
    let mut writer = Writer::new(Vec::new(), true, true);
    writer.write(&chunk).and_then(|()| writer.finish()).expect("writing to memory cannot fail")
}

fn emit(output: &mut impl Write, checksum: &mut Option<Digest>, bytes: &[u8]) -> io::Result<()> {
    if let Some(checksum) = checksum {
        checksum.update(bytes);
    }
    output.write_all(bytes)
}
