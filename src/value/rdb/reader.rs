//! What the types read their encodings with. It fills batches, and hands each over when it is full.

use std::io;

use super::Codec;
use super::batch::{Batch, KeyFacts, Part, Span};
use super::error::{Error, Parsed, Problem, ensure};
use super::format::NONE;
use super::packed::{Packed, Packing};
use super::source::Source;
use crate::value::Type;

/// The longest key or element. The types address their packs with 32 bits.
pub const MAX_ELEMENT: u64 = 1 << 31;

pub type Deliver<'a> = &'a mut dyn FnMut(&mut Batch) -> io::Result<()>;

pub struct Reader<'a, 'd> {
    pub source: Source<'a>,
    pub version: u16,
    /// The data is a client's, not a file's.
    pub is_payload: bool,
    pub batch: Batch,
    deliver: Deliver<'d>,
    /// Room for a packed collection, kept between values.
    pub scratch: Vec<u8>,
}

impl<'a, 'd> Reader<'a, 'd> {
    pub fn new(source: Source<'a>, version: u16, deliver: Deliver<'d>) -> Self {
        Self { source, version, is_payload: false, batch: Batch::default(), deliver, scratch: Vec::new() }
    }

    pub fn run(mut self, parse: impl FnOnce(&mut Self) -> Parsed) -> Result<u64, Error> {
        let outcome = parse(&mut self).and_then(|()| self.flush());
        let offset = self.source.offset();
        outcome.map(|()| offset).map_err(|problem| Error { offset, problem })
    }

    /// Reads a module's id: nine characters of six bits, then ten bits of version.
    pub fn module_name(&mut self) -> Parsed<String> {
        const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let id = self.source.number()?;
        Ok((0..9).map(|index| char::from(ALPHABET[(id >> (58 - 6 * index)) as usize % 64])).collect())
    }

    #[inline]
    pub fn value(&mut self, tag: u8, facts: KeyFacts, key: Span) -> Parsed {
        match Type::of_tag(tag, self.version) {
            None => Err(Problem::Unsupported(format!("a value of unknown type {tag}"))),
            Some(Type::String) => {
                let value = self.string_up_to(isize::MAX as u64)?;
                self.emit(Part::String { facts, key, value })
            }
            Some(kind) => {
                self.emit(Part::Begin { facts, key, kind })?;
                kind.read(self, tag)?;
                self.emit(Part::End)
            }
        }
    }

    /// Reads a count, then that many items. Each takes input, so a false count ends with the data.
    #[inline]
    pub fn repeat(&mut self, mut item: impl FnMut(&mut Self) -> Parsed) -> Parsed {
        (0..self.source.number()?).try_for_each(|_| item(self))
    }

    /// Reads a string and has `walk` go through the collection in it.
    pub fn unpack(&mut self, packing: Packing, walk: impl FnOnce(&mut Self, Packed) -> Parsed) -> Parsed {
        let mut bytes = std::mem::take(&mut self.scratch);
        bytes.clear();
        self.source.string(MAX_ELEMENT, &mut bytes)?;
        walk(self, Packed::open(packing, &bytes)?)?;
        self.scratch = bytes;
        Ok(())
    }

    /// Reads a packed collection. `member` takes one member's elements from it.
    pub fn packed<T: Codec>(
        &mut self,
        packing: Packing,
        member: impl Fn(&mut Batch, &mut Packed) -> Parsed<T::Part>,
    ) -> Parsed {
        self.unpack(packing, |reader, mut packed| {
            while packed.has_more()? {
                let part = member(&mut reader.batch, &mut packed)?;
                reader.member::<T>(part)?;
            }
            Ok(())
        })
    }

    /// Reads a string as a member.
    pub fn element<T: Codec<Part = Span>>(&mut self) -> Parsed {
        let element = self.string()?;
        self.member::<T>(element)
    }

    /// Reads a packed collection in which each element is a member.
    pub fn packed_elements<T: Codec<Part = Span>>(&mut self, packing: Packing) -> Parsed {
        self.packed::<T>(packing, |batch, packed| Ok(batch.add(packed.element()?)))
    }

    /// Adds a part of the collection that is being read.
    #[inline]
    pub fn member<T: Codec>(&mut self, part: T::Part) -> Parsed {
        self.emit(Part::Member(T::wrap(part)))
    }

    /// Reads a string into the batch. Its span is good until the next `emit`.
    #[inline]
    pub fn string(&mut self) -> Parsed<Span> {
        self.string_up_to(MAX_ELEMENT)
    }

    #[inline]
    pub fn string_up_to(&mut self, max_len: u64) -> Parsed<Span> {
        let start = self.batch.bytes.len();
        self.source.string(max_len, &mut self.batch.bytes)?;
        Ok(start..self.batch.bytes.len())
    }

    /// A number that the types keep as a signed one.
    pub fn counter(&mut self) -> Parsed<i64> {
        let counter = self.source.number()? as i64;
        ensure(counter >= 0, "counter out of range").map(|()| counter)
    }

    #[inline]
    pub fn emit(&mut self, part: Part) -> Parsed {
        self.batch.parts.push(part);
        if self.batch.is_full() { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Parsed {
        self.batch.offset = self.source.offset();
        (self.deliver)(&mut self.batch)?;
        self.batch.clear();
        Ok(())
    }
}

pub fn deadline(millis: i64) -> Option<i64> {
    (millis != NONE).then_some(millis.max(0))
}
