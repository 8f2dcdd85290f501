//! Reading: takes a file apart into [`Batch`]es, on any thread.

mod batch;
mod packed;
mod source;
mod stream;
mod values;

use std::io::{self, Read};

pub use batch::Batch;
pub(super) use batch::{KeyFacts, Part, Span, StreamPart};

use self::source::Source;
use super::error::{Error, Parsed, Problem, ensure};
use super::format::{FIRST_VERSION_WITH_CHECKSUM, NONE, VALKEY_VERSION, opcode};
use super::usage::Usage;

const BUFFER_BYTES: usize = 128 * 1024;
/// The longest key or element. The types address their packs with 32 bits.
const MAX_ELEMENT: u64 = 1 << 31;

type Deliver<'a> = &'a mut dyn FnMut(&mut Batch) -> io::Result<()>;

/// Reads a whole file, and returns its size: the input may go on, and more of it may have been consumed.
///
/// `deliver` gets each batch, and may swap in another, used or not. An error from it ends the reading.
/// The checksum comes last, so what was delivered is only known to be sound once this has succeeded.
pub fn read(
    mut input: impl Read,
    verifies_checksum: bool,
    mut deliver: impl FnMut(&mut Batch) -> io::Result<()>,
) -> Result<u64, Error> {
    Reader::new(Source::new(&mut input, BUFFER_BYTES, verifies_checksum), 0, &mut deliver).run(Reader::file)
}

/// Reads the body of a DUMP payload, as the value of an empty key.
pub(super) fn read_value(
    body: &[u8],
    version: u16,
    max_expansion: usize,
    deliver: Deliver,
) -> Result<u64, Error> {
    let mut input = body;
    Reader::new(Source::new(&mut input, body.len().min(BUFFER_BYTES), false), version, deliver).run(
        |reader| {
            reader.is_payload = true;
            reader.source.expansion_left = max_expansion as u64;
            let tag = reader.source.byte()?;
            reader.value(tag, KeyFacts::default(), 0..0)
        },
    )
}

/// Reads the body of a FUNCTION DUMP payload.
pub(super) fn read_functions(mut body: &[u8], max_expansion: usize) -> Parsed<Vec<Vec<u8>>> {
    let mut source = Source::new(&mut body, 0, false);
    source.expansion_left = max_expansion as u64;
    let mut libraries = Vec::new();
    while !source.is_at_end()? {
        match source.byte()? {
            opcode::FUNCTION => source.string(MAX_ELEMENT, libraries.push_mut(Vec::new()))?,
            opcode::DRAFT_FUNCTION => {
                return Err(Problem::Unsupported("Pre-GA function format not supported".into()));
            }
            _ => return Err(Problem::Unsupported("given type is not a function".into())),
        }
    }
    Ok(libraries)
}

struct Reader<'a, 'd> {
    source: Source<'a>,
    version: u16,
    is_payload: bool,
    batch: Batch,
    deliver: Deliver<'d>,
    /// Room for a packed collection, kept between values.
    scratch: Vec<u8>,
}

impl<'a, 'd> Reader<'a, 'd> {
    fn new(source: Source<'a>, version: u16, deliver: Deliver<'d>) -> Self {
        Self { source, version, is_payload: false, batch: Batch::default(), deliver, scratch: Vec::new() }
    }

    fn run(mut self, parse: impl FnOnce(&mut Self) -> Parsed) -> Result<u64, Error> {
        let outcome = parse(&mut self).and_then(|()| self.flush());
        let offset = self.source.offset();
        outcome.map(|()| offset).map_err(|problem| Error { offset, problem })
    }

    fn file(&mut self) -> Parsed {
        self.header()?;
        let mut facts = KeyFacts::default();
        loop {
            let offset = self.source.offset();
            match self.source.byte()? {
                opcode::END => return self.trailer(),
                opcode::SELECT => facts.database = self.source.number()?.try_into().unwrap_or(usize::MAX),
                opcode::DEADLINE_MILLIS => facts.deadline = deadline(self.source.time()?),
                opcode::DEADLINE_SECONDS => {
                    facts.deadline = deadline(i64::from(i32::from_le_bytes(self.source.array()?)) * 1000);
                }
                opcode::IDLE => facts.usage = Usage::IdleSeconds(self.source.number()?),
                opcode::FREQUENCY => facts.usage = Usage::Frequency(self.source.byte()?),
                opcode::DATABASE_SIZE => self.source.skip_numbers(2)?,
                opcode::SLOT_INFO => self.source.skip_numbers(3)?,
                opcode::AUX => {
                    let (name, value) = (self.string()?, self.string()?);
                    self.emit(Part::Aux { name, value })?;
                }
                opcode::FUNCTION => {
                    let code = self.string()?;
                    self.emit(Part::Function { offset, code })?;
                }
                tag => {
                    self.kind_of(tag).or_else(|problem| self.name_opcode(tag).and(Err(problem)))?;
                    let key = self.string()?;
                    self.value(tag, KeyFacts { offset, ..facts }, key)?;
                    facts = KeyFacts { database: facts.database, ..KeyFacts::default() };
                }
            }
        }
    }

    /// Refuses the opcodes that are known but not supported.
    fn name_opcode(&mut self, code: u8) -> Parsed {
        let name = match code {
            opcode::MODULE_AUX => return Err(self.module_data()?),
            opcode::DRAFT_FUNCTION => "a function from a release candidate of Redis 7.0",
            opcode::KEY_METADATA if self.version == VALKEY_VERSION => "an unfinished import of cluster slots",
            opcode::KEY_METADATA => "a module's metadata for a key",
            _ => return Ok(()),
        };
        Err(Problem::Unsupported(name.into()))
    }

    fn header(&mut self) -> Parsed {
        let header = self.source.array::<9>()?;
        let (digits, known) = match header.strip_prefix(b"VALKEY") {
            Some(digits) => (Some(digits), VALKEY_VERSION..=VALKEY_VERSION),
            None => (header.strip_prefix(b"REDIS"), 1..=VALKEY_VERSION - 1),
        };
        let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        self.version = version.ok_or(Problem::Damaged("not an RDB file"))?;
        if !known.contains(&self.version) {
            return Err(Problem::Unsupported(format!("RDB version {}", self.version)));
        }
        Ok(())
    }

    fn trailer(&mut self) -> Parsed {
        if self.version < FIRST_VERSION_WITH_CHECKSUM {
            return Ok(());
        }
        let (computed, stated) = (self.source.checksum(), u64::from_le_bytes(self.source.array()?));
        if stated != 0 && computed.is_some_and(|computed| computed != stated) {
            return Err(Problem::Checksum);
        }
        Ok(())
    }

    /// Reads a string into the batch. Its span is good until the next `emit`.
    #[inline]
    fn string(&mut self) -> Parsed<Span> {
        self.string_up_to(MAX_ELEMENT)
    }

    #[inline]
    fn string_up_to(&mut self, max_len: u64) -> Parsed<Span> {
        let start = self.batch.bytes.len();
        self.source.string(max_len, &mut self.batch.bytes)?;
        Ok(start..self.batch.bytes.len())
    }

    /// A number that the types keep as a signed one.
    fn counter(&mut self) -> Parsed<i64> {
        let counter = self.source.number()? as i64;
        ensure(counter >= 0, "counter out of range").map(|()| counter)
    }

    #[inline]
    fn emit(&mut self, part: Part) -> Parsed {
        self.batch.parts.push(part);
        if self.batch.is_full() { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Parsed {
        self.batch.offset = self.source.offset();
        (self.deliver)(&mut self.batch)?;
        self.batch.clear();
        Ok(())
    }
}

fn deadline(millis: i64) -> Option<i64> {
    (millis != NONE).then_some(millis.max(0))
}
