//! Strings, lists, sets, sorted sets and hashes, in each of their encodings.

use super::packed::{Packed, Packing};
use super::{KeyFacts, MAX_ELEMENT, Part, Reader, Span, deadline};
use crate::persist::rdb::error::{Parsed, Problem, ensure};
use crate::persist::rdb::format::{VALKEY_VERSION, tag};
use crate::value::{Element, Type};

/// The kinds of node in a quicklist.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// What a run of elements in a packed collection stands for.
#[derive(Clone, Copy)]
enum Shape {
    Element,
    Scored,
    Field,
    DatedField,
}

impl Reader<'_, '_> {
    #[inline]
    pub(super) fn kind_of(&self, tag: u8) -> Parsed<Option<Type>> {
        use tag::*;
        let unknown = || Problem::Unsupported(format!("a value of unknown type {tag}"));
        Ok(Some(match tag {
            _ if self.version == VALKEY_VERSION && tag > VALKEY_DATED_HASH => return Err(unknown()),
            STRING => Type::String,
            LIST | LIST_ZIPLIST | LIST_QUICKLIST | LIST_QUICKLIST_2 => Type::List,
            SET | SET_INTSET | SET_LISTPACK => Type::Set,
            SORTED_SET | SORTED_SET_TEXT | SORTED_SET_ZIPLIST | SORTED_SET_LISTPACK => Type::SortedSet,
            HASH | HASH_ZIPMAP | HASH_ZIPLIST | HASH_LISTPACK | DRAFT_DATED_HASH..=DATED_HASH_LISTPACK => {
                Type::Hash
            }
            STREAM_1 | STREAM_2 | STREAM_3 | STREAM_4 | STREAM_5 => Type::Stream,
            MODULE | DRAFT_MODULE => return Ok(None),
            _ => return Err(unknown()),
        }))
    }

    /// Reads a module's id: nine characters of six bits, then ten bits of version.
    pub(super) fn module_data(&mut self) -> Parsed<Problem> {
        const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let id = self.source.number()?;
        let name: String =
            (0..9).map(|index| char::from(ALPHABET[(id >> (58 - 6 * index)) as usize % 64])).collect();
        Ok(Problem::Unsupported(format!("data of the module type '{name}'")))
    }

    #[inline]
    pub(super) fn value(&mut self, tag: u8, facts: KeyFacts, key: Span) -> Parsed {
        match self.kind_of(tag)? {
            None => Err(self.module_data()?),
            Some(Type::String) => {
                let value = self.string_up_to(isize::MAX as u64)?;
                self.emit(Part::String { facts, key, value })
            }
            Some(kind) => {
                self.emit(Part::Begin { facts, key, kind })?;
                self.contents(tag)?;
                self.emit(Part::End)
            }
        }
    }

    fn contents(&mut self, tag: u8) -> Parsed {
        use tag::*;
        match tag {
            LIST | SET => self.repeat(Self::element),
            LIST_ZIPLIST => self.packed(Packing::Ziplist, Shape::Element),
            LIST_QUICKLIST => self.repeat(|reader| reader.packed(Packing::Ziplist, Shape::Element)),
            LIST_QUICKLIST_2 => self.repeat(|reader| match reader.source.number()? {
                PLAIN_NODE => reader.element(),
                PACKED_NODE => reader.packed(Packing::Listpack, Shape::Element),
                _ => Err(Problem::Damaged("unknown kind of list node")),
            }),
            SET_INTSET => self.packed(Packing::Intset, Shape::Element),
            SET_LISTPACK => self.packed(Packing::Listpack, Shape::Element),
            SORTED_SET | SORTED_SET_TEXT => self.repeat(|reader| {
                let member = reader.string()?;
                let score = if tag == SORTED_SET {
                    f64::from_le_bytes(reader.source.array()?)
                } else {
                    reader.text_score()?
                };
                reader.emit(Part::Scored(member, score))
            }),
            SORTED_SET_ZIPLIST => self.packed(Packing::Ziplist, Shape::Scored),
            SORTED_SET_LISTPACK => self.packed(Packing::Listpack, Shape::Scored),
            HASH => self.repeat(|reader| reader.field(|_| Ok(None))),
            HASH_ZIPMAP => self.packed(Packing::Zipmap, Shape::Field),
            HASH_ZIPLIST => self.packed(Packing::Ziplist, Shape::Field),
            HASH_LISTPACK => self.packed(Packing::Listpack, Shape::Field),
            VALKEY_DATED_HASH if self.version == VALKEY_VERSION => {
                self.repeat(|reader| reader.field(|reader| reader.source.time().map(deadline)))
            }
            DRAFT_DATED_HASH => self.dated_fields(1),
            DATED_HASH => self.source.time().and_then(|base| self.dated_fields(base)),
            DRAFT_DATED_HASH_LISTPACK => self.packed(Packing::Listpack, Shape::DatedField),
            DATED_HASH_LISTPACK => {
                self.source.time().and_then(|_| self.packed(Packing::Listpack, Shape::DatedField))
            }
            _ => self.stream(tag),
        }
    }

    /// Reads a count, then that many items. Each takes input, so a false count ends with the data.
    #[inline]
    pub(super) fn repeat(&mut self, mut item: impl FnMut(&mut Self) -> Parsed) -> Parsed {
        (0..self.source.number()?).try_for_each(|_| item(self))
    }

    fn element(&mut self) -> Parsed {
        let element = self.string()?;
        self.emit(Part::Element(element))
    }

    /// Reads a name and a value, and then asks for the deadline.
    #[inline]
    fn field(&mut self, deadline: impl FnOnce(&mut Self) -> Parsed<Option<i64>>) -> Parsed {
        let (name, value, deadline) = (self.string()?, self.string()?, deadline(self)?);
        self.emit(Part::Field { name, value, deadline })
    }

    /// Before each field comes zero for no deadline, or one more than its distance from `base`.
    fn dated_fields(&mut self, base: i64) -> Parsed {
        ensure(base >= 0, "negative field deadline")?;
        self.repeat(|reader| {
            let distance = reader.source.number()?.checked_sub(1);
            reader.field(|_| Ok(distance.map(|distance| base.saturating_add_unsigned(distance))))
        })
    }

    fn text_score(&mut self) -> Parsed<f64> {
        match self.source.byte()? {
            253 => Ok(f64::NAN),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            len => {
                self.scratch.clear();
                self.source.bytes(len.into(), &mut self.scratch)?;
                score_of(Element::Bytes(&self.scratch))
            }
        }
    }

    /// Reads a string and has `walk` go through the collection in it.
    pub(super) fn unpack(
        &mut self,
        packing: Packing,
        walk: impl FnOnce(&mut Self, Packed) -> Parsed,
    ) -> Parsed {
        let mut bytes = std::mem::take(&mut self.scratch);
        bytes.clear();
        self.source.string(MAX_ELEMENT, &mut bytes)?;
        walk(self, Packed::open(packing, &bytes)?)?;
        self.scratch = bytes;
        Ok(())
    }

    fn packed(&mut self, packing: Packing, shape: Shape) -> Parsed {
        self.unpack(packing, |reader, mut packed| {
            while packed.has_more()? {
                let first = reader.batch.add(packed.element()?);
                let part = match shape {
                    Shape::Element => Part::Element(first),
                    Shape::Scored => Part::Scored(first, score_of(packed.element()?)?),
                    Shape::Field | Shape::DatedField => {
                        let value = reader.batch.add(packed.element()?);
                        let time = if matches!(shape, Shape::DatedField) { packed.integer()? } else { 0 };
                        ensure(time >= 0, "negative field deadline")?;
                        Part::Field { name: first, value, deadline: (time > 0).then_some(time) }
                    }
                };
                reader.emit(part)?;
            }
            Ok(())
        })
    }
}

fn score_of(element: Element) -> Parsed<f64> {
    match element {
        Element::Integer(value) => Ok(value as f64),
        Element::Bytes(text) => {
            str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Problem::Damaged("bad score"))
        }
    }
}
