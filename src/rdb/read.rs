//! Reading: takes a file apart into [`Batch`]es, on any thread.

use std::io::{self, Read};

use crate::value::Type;
use crate::value::rdb::error::{Error, Parsed, Problem};
use crate::value::rdb::format::{FIRST_VERSION_WITH_CHECKSUM, VALKEY_VERSION, module_item, opcode, tag};
use crate::value::rdb::{Batch, Deliver, KeyFacts, MAX_ELEMENT, Part, Reader, Source, Usage, deadline};
use crate::words;

const BUFFER_BYTES: usize = 128 * 1024;
const MAX_QUOTED_KEY: usize = 200;

/// Reads a whole file, and returns its size: the input may go on, and more of it may have been consumed.
///
/// `deliver` gets each batch, and may swap in another, used or not. An error from it ends the reading.
/// The checksum comes last, so what was delivered is only known to be sound once this has succeeded.
pub fn read(
    mut input: impl Read,
    verifies_checksum: bool,
    mut deliver: impl FnMut(&mut Batch) -> io::Result<()>,
) -> Result<u64, Error> {
    Reader::new(Source::new(&mut input, BUFFER_BYTES, verifies_checksum), 0, &mut deliver).run(file)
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

fn file(reader: &mut Reader) -> Parsed {
    header(reader)?;
    let mut facts = KeyFacts::default();
    loop {
        let offset = reader.source.offset();
        match reader.source.byte()? {
            opcode::END => return trailer(reader),
            opcode::SELECT => facts.database = reader.source.number()?.try_into().unwrap_or(usize::MAX),
            opcode::DEADLINE_MILLIS => facts.deadline = deadline(reader.source.time()?),
            opcode::DEADLINE_SECONDS => {
                facts.deadline = deadline(i64::from(i32::from_le_bytes(reader.source.array()?)) * 1000);
            }
            opcode::IDLE => facts.usage = Usage::IdleSeconds(reader.source.number()?),
            opcode::FREQUENCY => facts.usage = Usage::Frequency(reader.source.byte()?),
            opcode::DATABASE_SIZE => reader.source.skip_numbers(2)?,
            opcode::SLOT_INFO => reader.source.skip_numbers(3)?,
            opcode::AUX => {
                let name = reader.string()?;
                let value = reader.string()?;
                reader.emit(Part::Aux { name, value })?;
            }
            opcode::FUNCTION => {
                let code = reader.string()?;
                reader.emit(Part::Function { offset, code })?;
            }
            tag => {
                if Type::of_tag(tag, reader.version).is_none() {
                    return Err(Problem::Unsupported(name_foreign_data(reader, tag)?));
                }
                let key = reader.string()?;
                reader.value(tag, KeyFacts { offset, ..facts }, key)?;
                facts = KeyFacts { database: facts.database, ..KeyFacts::default() };
            }
        }
    }
}

/// Says what begins with `code`, which is neither a supported opcode nor a supported type.
fn name_foreign_data(reader: &mut Reader, code: u8) -> Parsed<String> {
    Ok(match code {
        opcode::MODULE_AUX => format!("data of the module type '{}'", reader.module_name()?),
        opcode::DRAFT_FUNCTION => "a function from a release candidate of Redis 7.0".into(),
        opcode::KEY_METADATA if reader.version == VALKEY_VERSION => {
            "an unfinished import of cluster slots".into()
        }
        opcode::KEY_METADATA => {
            reader.repeat(skip_metadata)?;
            let _tag = reader.source.byte()?;
            format!("a module's metadata for the key {}", quoted_key(reader)?)
        }
        tag::MODULE | tag::DRAFT_MODULE => {
            let key = quoted_key(reader)?;
            format!("data of the module type '{}' in the key {key}", reader.module_name()?)
        }
        // It may as well be damage, and then no key follows.
        _ => match quoted_key(reader) {
            Ok(key) => format!("a value of unknown type {code} in the key {key}"),
            Err(_) => format!("a value of unknown type {code}"),
        },
    })
}

fn quoted_key(reader: &mut Reader) -> Parsed<String> {
    let span = reader.string()?;
    let key = reader.batch.at(&span);
    Ok(words::quote(&key[..key.len().min(MAX_QUOTED_KEY)]))
}

/// Skips one module's metadata for a key: a class, and items that each state their kind.
fn skip_metadata(reader: &mut Reader) -> Parsed {
    let _class = reader.source.array::<4>()?;
    loop {
        match reader.source.number()? {
            module_item::END => return Ok(()),
            module_item::SIGNED | module_item::UNSIGNED => reader.source.skip_numbers(1)?,
            module_item::FLOAT => _ = reader.source.array::<4>()?,
            module_item::DOUBLE => _ = reader.source.array::<8>()?,
            module_item::STRING => {
                let span = reader.string()?;
                reader.batch.bytes.truncate(span.start);
            }
            _ => return Err(Problem::Damaged("bad item in a key's metadata")),
        }
    }
}

fn header(reader: &mut Reader) -> Parsed {
    let header = reader.source.array::<9>()?;
    let (digits, known) = match header.strip_prefix(b"VALKEY") {
        Some(digits) => (Some(digits), VALKEY_VERSION..=VALKEY_VERSION),
        None => (header.strip_prefix(b"REDIS"), 1..=VALKEY_VERSION - 1),
    };
    let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    reader.version = version.ok_or(Problem::Damaged("not an RDB file"))?;
    if !known.contains(&reader.version) {
        return Err(Problem::Unsupported(format!("RDB version {}", reader.version)));
    }
    Ok(())
}

fn trailer(reader: &mut Reader) -> Parsed {
    if reader.version < FIRST_VERSION_WITH_CHECKSUM {
        return Ok(());
    }
    let computed = reader.source.checksum();
    let stated = u64::from_le_bytes(reader.source.array()?);
    if stated != 0 && computed.is_some_and(|computed| computed != stated) {
        return Err(Problem::Checksum);
    }
    Ok(())
}
