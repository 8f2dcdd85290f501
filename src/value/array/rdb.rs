//! Arrays in RDB: the count, the index of the last insert if there is one, then each index with a tagged element.

use super::Array;
use super::decimal::{decimal_text, exact_decimal};
use crate::value::Element;
use crate::value::rdb::format::VALKEY_VERSION;
use crate::value::rdb::{
    BuildContext, Codec, Encoder, Freeze, Freezer, Parsed, Problem, Reader, Span, Version, ensure, tag,
};

/// How an element is written.
const STRING: u64 = 0;
const INTEGER: u64 = 1;
const DOUBLE: u64 = 2;
const SHORT_STRING: u64 = 3;

/// Redis holds the last three kinds in a word with a tag, which sets their limits.
const MAX_SHORT_STRING: usize = 7;
const INTEGERS: std::ops::Range<i64> = -(1 << 61)..1 << 61;

pub enum Part {
    Cursor(u64),
    Element(u64, Span),
}

fn write_element(out: &mut Encoder, element: Element) {
    match element {
        Element::Integer(value) if INTEGERS.contains(&value) => {
            out.number(INTEGER);
            out.raw(&value.to_le_bytes());
        }
        Element::Bytes(bytes) if let Some(value) = exact_decimal(bytes) => {
            out.number(DOUBLE);
            out.raw(&value.to_le_bytes());
        }
        _ => {
            out.number(if element.text().len() <= MAX_SHORT_STRING { SHORT_STRING } else { STRING });
            out.element(element);
        }
    }
}

fn read_index(reader: &mut Reader) -> Parsed<u64> {
    let index = reader.source.number()?;
    ensure(index <= Array::MAX_INDEX, "array index out of range")?;
    Ok(index)
}

fn read_element(reader: &mut Reader) -> Parsed<Span> {
    match reader.source.number()? {
        STRING | SHORT_STRING => reader.string(),
        INTEGER => {
            let value = i64::from_le_bytes(reader.source.array()?);
            Ok(reader.batch.add(Element::Integer(value)))
        }
        DOUBLE => {
            let text = decimal_text(f64::from_le_bytes(reader.source.array()?));
            Ok(reader.batch.add(Element::Bytes(&text)))
        }
        _ => Err(Problem::Damaged("unknown kind of array element")),
    }
}

impl Codec for Array {
    /// The index from which to go on.
    type Cursor = u64;
    type Part = Part;
    type Builder = Self;

    fn needs_redis_8(&self) -> bool {
        true
    }

    fn tag(&self, _: Version) -> u8 {
        tag::ARRAY
    }

    fn begin_save(&self, out: &mut Encoder) -> u64 {
        out.count(self.count());
        out.number(u64::from(self.cursor() > 0));
        if self.cursor() > 0 {
            out.number(self.cursor() - 1);
        }
        0
    }

    fn save_step(&self, out: &mut Encoder, from: u64, limit: usize) -> Option<u64> {
        for (index, element) in self.range(from..=Self::MAX_INDEX) {
            if out.len() >= limit {
                return Some(index);
            }
            out.number(index);
            write_element(out, element);
        }
        None
    }

    fn freeze(&mut self, _: u64, _: &Freezer) -> Freeze<Self> {
        Freeze::Shared(self.snapshot())
    }

    fn has_tag(tag: u8, version: u16) -> bool {
        tag == tag::ARRAY && version < VALKEY_VERSION
    }

    fn read(reader: &mut Reader, _: u8) -> Parsed {
        let count = reader.source.number()?;
        let has_cursor = reader.source.number()?;
        ensure(has_cursor <= 1, "unknown kind of array cursor")?;
        if has_cursor == 1 {
            let last_insert = read_index(reader)?;
            reader.member::<Self>(Part::Cursor(last_insert + 1))?;
        }
        for _ in 0..count {
            let index = read_index(reader)?;
            let element = read_element(reader)?;
            reader.member::<Self>(Part::Element(index, element))?;
        }
        Ok(())
    }

    fn add(array: &mut Self, part: &Part, context: &mut BuildContext) -> Parsed {
        match part {
            Part::Cursor(cursor) => array.seek(*cursor),
            Part::Element(index, element) => {
                let is_new = array.set(*index, Element::new(context.batch.at(element)));
                ensure(is_new, "duplicate array index")?;
            }
        }
        Ok(())
    }

    fn finish(array: Self) -> Self {
        array
    }
}
