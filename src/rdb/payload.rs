//! What DUMP and FUNCTION DUMP give: a body, the version as a u16, and a checksum of both.

use std::io;

use super::build::{Builder, Loaded};
use super::read::{read_functions, read_value};
use super::write::{Chunk, Writer};
use crate::config::Settings;
use crate::table::Payload;
use crate::value::rdb::Problem;
use crate::value::rdb::format::{self, VALKEY_VERSION, Version};
use crate::value::{Item, Value};

/// The type before the value, and the version and the checksum after it.
const FRAME_BYTES: usize = 11;

pub fn least_version(item: Item) -> Version {
    item.object().map_or(Version::Common, Value::least_version)
}

pub fn dump(item: Item, compresses: bool) -> Vec<u8> {
    dump_as(item, least_version(item), compresses)
}

/// As `rdb-format` and `rdbcompression` say.
pub fn dump_for_client(item: Item, settings: &Settings) -> Vec<u8> {
    dump_as(item, least_version(item).in_format(settings.rdb_format), settings.rdbcompression)
}

/// What that version has no place for is left out.
pub fn dump_as(item: Item, version: Version, compresses: bool) -> Vec<u8> {
    sealed(version, compresses, |chunk| chunk.value(item))
}

/// How many bytes the value takes in a file.
pub fn value_size(item: Item, compresses: bool) -> usize {
    dump(item, compresses).len() - FRAME_BYTES
}

pub fn dump_functions<'a>(sources: impl Iterator<Item = &'a [u8]>, compresses: bool) -> Vec<u8> {
    sealed(Version::Common, compresses, |chunk| sources.for_each(|code| chunk.function(code)))
}

fn sealed(version: Version, compresses: bool, fill: impl FnOnce(&mut Chunk)) -> Vec<u8> {
    let mut chunk = Chunk::new(version);
    let mut writer = Writer::new(Vec::new(), compresses, true);
    writer.longest_expanded = usize::MAX;
    fill(&mut chunk);
    chunk.encoder.raw(&(version as u16).to_le_bytes());
    writer.write(&chunk).and_then(|()| writer.seal()).expect("writing to memory cannot fail")
}

/// A payload whose version and checksum are right.
pub struct Verified<'a> {
    body: &'a [u8],
    version: u16,
}

/// A value that no key holds yet.
pub enum Restored {
    Inline(Vec<u8>),
    Object(Value),
}

impl<'a> Verified<'a> {
    pub fn new(payload: &'a [u8]) -> Option<Self> {
        let (covered, stated) = payload.split_last_chunk()?;
        let (body, version) = covered.split_last_chunk()?;
        let version = u16::from_le_bytes(*version);
        let mut checksum = format::checksum();
        checksum.update(covered);
        (version <= VALKEY_VERSION && checksum.finalize() == u64::from_le_bytes(*stated))
            .then_some(Self { body, version })
    }

    /// Whether Redis 7.0 would take it.
    pub fn is_common(&self) -> bool {
        self.version <= Version::Common as u16
    }

    /// Fails if it is damaged, empty or of an unsupported type, or if decompressing adds more than `max_expansion`
    /// bytes. Dead hash fields are kept, so the result does not depend on the time.
    pub fn value(&self, settings: &Settings, max_expansion: usize) -> Result<Restored, Problem> {
        let mut builder = Builder::new(None);
        let mut restored = None;
        let mut keep = |loaded: Loaded| {
            if let Loaded::Key(key) = loaded {
                restored = Some(match key.payload {
                    Payload::Inline(bytes) => Restored::Inline(bytes.to_vec()),
                    Payload::Compressed(compressed) => Restored::Inline(compressed.expand()),
                    Payload::Object(value) => Restored::Object(value),
                });
            }
            Ok(())
        };
        read_value(self.body, self.version, max_expansion, &mut |batch| {
            builder.build(batch, settings, &mut keep).map_err(io::Error::other)
        })
        .map_err(|error| error.problem)?;
        restored.ok_or(Problem::Damaged("empty value"))
    }

    /// The source of each library.
    pub fn functions(&self, max_expansion: usize) -> Result<Vec<Vec<u8>>, Problem> {
        read_functions(self.body, max_expansion)
    }
}
