//! Hashes in RDB. They are saved in the plain encoding, or in Redis 7.4's or Valkey's if a field has a deadline.

use std::hash::BuildHasher;

use foldhash::HashSet;

use super::{Encoding, Field, FieldValue, Hash};
use crate::value::Object;
use crate::value::rdb::format::{NONE, VALKEY_VERSION};
use crate::value::rdb::{
    Batch, BuildContext, Codec, Encoder, Freeze, Freezer, Packed, Packing, Parsed, Reader, Span, Version,
    deadline, ensure, tag,
};

#[derive(Clone, Copy)]
pub struct Cursor {
    scan: u32,
    deadlines: Deadlines,
}

/// How the fields' deadlines are saved.
#[derive(Clone, Copy)]
enum Deadlines {
    Omitted,
    /// Before each field, as the distance from this time.
    CountedFrom(i64),
    /// After each field, in full.
    Valkey,
}

pub struct FieldPart {
    name: Span,
    value: Span,
    deadline: Option<i64>,
}

#[derive(Default)]
pub struct Builder {
    hash: Hash,
    /// Digests of a small hash's field names. Searching its pack for each would take quadratic time.
    names: HashSet<u64>,
}

impl Hash {
    fn deadlines_in(&self, version: Version) -> Deadlines {
        match (self.earliest_deadline(), version) {
            (None, _) | (_, Version::Common) => Deadlines::Omitted,
            (Some(_), Version::Valkey) => Deadlines::Valkey,
            (Some(time), Version::FieldDeadlines | Version::Redis8) => Deadlines::CountedFrom(time.max(0)),
        }
    }
}

impl Codec for Hash {
    type Cursor = Cursor;
    type Part = FieldPart;
    type Builder = Builder;

    fn least_version(&self) -> Version {
        Version::holding(
            self.earliest_deadline().is_some() && self.iter().any(|field| field.deadline.is_some()),
        )
    }

    fn tag(&self, version: Version) -> u8 {
        match self.deadlines_in(version) {
            Deadlines::Omitted => tag::HASH,
            Deadlines::CountedFrom(_) => tag::DATED_HASH,
            Deadlines::Valkey => tag::VALKEY_DATED_HASH,
        }
    }

    fn begin_save(&self, out: &mut Encoder) -> Cursor {
        let deadlines = self.deadlines_in(out.version);
        if let Deadlines::CountedFrom(time) = deadlines {
            out.time(time);
        }
        out.count(self.len());
        Cursor { scan: 0, deadlines }
    }

    fn save_step(&self, out: &mut Encoder, cursor: Cursor, limit: usize) -> Option<Cursor> {
        let Encoding::Table(table) = &self.0 else {
            self.iter().for_each(|field| save_field(out, field, cursor.deadlines));
            return None;
        };
        let scan = out
            .scan(table, cursor.scan, limit, |out, entry| save_field(out, entry.into(), cursor.deadlines))?;
        Some(Cursor { scan, ..cursor })
    }

    fn freeze(&mut self, cursor: Cursor, freezer: &Freezer) -> Freeze<Self> {
        let Encoding::Table(table) = &mut self.0 else { return Freeze::Whole };
        table.freeze(freezer, move |out, entry| save_field(out, entry.into(), cursor.deadlines));
        Freeze::InPlace
    }

    fn save_frozen(&mut self, out: &mut Encoder, limit: usize) -> bool {
        let Encoding::Table(table) = &mut self.0 else { unreachable!("a table is never packed again") };
        table.save_frozen(out, limit)
    }

    fn thaw(&mut self) {
        if let Encoding::Table(table) = &mut self.0 {
            table.thaw();
        }
    }

    fn has_tag(tag: u8, version: u16) -> bool {
        match tag {
            tag::HASH | tag::HASH_ZIPMAP | tag::HASH_ZIPLIST | tag::HASH_LISTPACK => true,
            _ if version == VALKEY_VERSION => tag == tag::VALKEY_DATED_HASH,
            _ => (tag::DRAFT_DATED_HASH..=tag::DATED_HASH_LISTPACK).contains(&tag),
        }
    }

    fn read(reader: &mut Reader, tag: u8) -> Parsed {
        match tag {
            tag::HASH => reader.repeat(|reader| read_field(reader, |_| Ok(None))),
            tag::HASH_ZIPMAP => reader.packed::<Self>(Packing::Zipmap, packed_field),
            tag::HASH_ZIPLIST => reader.packed::<Self>(Packing::Ziplist, packed_field),
            tag::HASH_LISTPACK => reader.packed::<Self>(Packing::Listpack, packed_field),
            tag::VALKEY_DATED_HASH if reader.version == VALKEY_VERSION => {
                reader.repeat(|reader| read_field(reader, |reader| reader.source.time().map(deadline)))
            }
            tag::DRAFT_DATED_HASH => read_fields_with_deadlines(reader, 1),
            tag::DATED_HASH => {
                let base = reader.source.time()?;
                read_fields_with_deadlines(reader, base)
            }
            tag::DRAFT_DATED_HASH_LISTPACK => {
                reader.packed::<Self>(Packing::Listpack, packed_field_with_deadline)
            }
            _ => {
                let _earliest_deadline = reader.source.time()?;
                reader.packed::<Self>(Packing::Listpack, packed_field_with_deadline)
            }
        }
    }

    #[inline]
    fn add(Builder { hash, names }: &mut Builder, field: &FieldPart, context: &mut BuildContext) -> Parsed {
        if field.deadline.is_some_and(|deadline| deadline < context.dead_before) {
            *context.has_dropped_members = true;
            return Ok(());
        }
        let name = context.batch.at(&field.name);
        let value = context.batch.at(&field.value);
        let settings = context.settings;
        let is_surely_new =
            hash.len() < settings.hash_max_listpack_entries && names.insert(names.hasher().hash_one(name));
        if is_surely_new && field.deadline.is_none() {
            hash.add_new(name, value, settings);
            return Ok(());
        }
        let deadline = field.deadline.map(|deadline| deadline.min(Self::MAX_DEADLINE));
        ensure(hash.set(name, value, deadline, settings), "duplicate field of a hash")
    }

    fn unfinished(builder: &mut Builder) -> Option<&mut Self> {
        Some(&mut builder.hash)
    }

    fn finish(builder: Builder) -> Self {
        builder.hash
    }
}

#[inline]
fn save_field(out: &mut Encoder, field: Field, deadlines: Deadlines) {
    if let Deadlines::CountedFrom(base) = deadlines {
        out.number(field.deadline.map_or(0, |deadline| deadline.max(base).abs_diff(base) + 1));
    }
    out.element(field.name);
    match field.value {
        FieldValue::Short(element) => out.element(element),
        FieldValue::Stored(string) => out.stored(string),
    }
    if let Deadlines::Valkey = deadlines {
        out.time(field.deadline.map_or(NONE, |deadline| deadline.max(0)));
    }
}

/// Reads a name and a value, and then asks for the deadline.
#[inline]
fn read_field(reader: &mut Reader, deadline: impl FnOnce(&mut Reader) -> Parsed<Option<i64>>) -> Parsed {
    let field = FieldPart { name: reader.string()?, value: reader.string()?, deadline: deadline(reader)? };
    reader.member::<Hash>(field)
}

/// Before each field comes zero for no deadline, or one more than its distance from `base`.
fn read_fields_with_deadlines(reader: &mut Reader, base: i64) -> Parsed {
    ensure(base >= 0, "negative field deadline")?;
    reader.repeat(|reader| {
        let distance = reader.source.number()?.checked_sub(1);
        read_field(reader, |_| Ok(distance.map(|distance| base.saturating_add_unsigned(distance))))
    })
}

fn packed_field(batch: &mut Batch, packed: &mut Packed) -> Parsed<FieldPart> {
    Ok(FieldPart { name: batch.add(packed.element()?), value: batch.add(packed.element()?), deadline: None })
}

fn packed_field_with_deadline(batch: &mut Batch, packed: &mut Packed) -> Parsed<FieldPart> {
    let field = packed_field(batch, packed)?;
    let time = packed.integer()?;
    ensure(time >= 0, "negative field deadline")?;
    Ok(FieldPart { deadline: (time > 0).then_some(time), ..field })
}
