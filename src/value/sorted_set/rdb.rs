//! Sorted sets in RDB. They are saved in the plain encoding, which every version reads.

use super::table::save_member;
use super::{Form, Limits, SortedSet};
use crate::value::Element;
use crate::value::rdb::{
    Batch, BuildContext, Codec, Encoder, Freeze, Freezer, Packed, Packing, Parsed, Problem, Reader, Span,
    Version, ensure, tag,
};

impl Codec for SortedSet {
    /// The rank of the next member.
    type Cursor = usize;
    type Part = (Span, f64);
    type Builder = Self;

    fn tag(&self, _: Version) -> u8 {
        tag::SORTED_SET
    }

    fn begin_save(&self, out: &mut Encoder) -> usize {
        out.count(self.len());
        0
    }

    fn save_step(&self, out: &mut Encoder, first: usize, limit: usize) -> Option<usize> {
        for (rank, (member, score)) in (first..).zip(self.range(first..self.len())) {
            if out.len() >= limit {
                return Some(rank);
            }
            save_member(out, member, score);
        }
        None
    }

    fn freeze(&mut self, _: usize, freezer: &Freezer) -> Freeze<Self> {
        let Form::Ranked(table) = &mut self.0 else { return Freeze::Whole };
        table.freeze(freezer);
        Freeze::InPlace
    }

    fn save_frozen(&mut self, out: &mut Encoder, limit: usize) -> bool {
        let Form::Ranked(table) = &mut self.0 else { unreachable!("a table is never packed again") };
        table.save_frozen(out, limit)
    }

    fn thaw(&mut self) {
        if let Form::Ranked(table) = &mut self.0 {
            table.thaw();
        }
    }

    fn has_tag(tag: u8, _: u16) -> bool {
        matches!(
            tag,
            tag::SORTED_SET | tag::SORTED_SET_TEXT | tag::SORTED_SET_ZIPLIST | tag::SORTED_SET_LISTPACK
        )
    }

    fn read(reader: &mut Reader, tag: u8) -> Parsed {
        match tag {
            tag::SORTED_SET_ZIPLIST => reader.packed::<Self>(Packing::Ziplist, packed_member),
            tag::SORTED_SET_LISTPACK => reader.packed::<Self>(Packing::Listpack, packed_member),
            _ => reader.repeat(|reader| {
                let member = reader.string()?;
                let score = match tag {
                    tag::SORTED_SET => f64::from_le_bytes(reader.source.array()?),
                    _ => text_score(reader)?,
                };
                reader.member::<Self>((member, score))
            }),
        }
    }

    #[inline]
    fn add(set: &mut Self, (member, score): &(Span, f64), context: &mut BuildContext) -> Parsed {
        ensure(!score.is_nan(), "a score is not a number")?;
        let before = set.len();
        set.update(context.batch.at(member), Limits::of(context.settings), |_| Some(*score));
        ensure(set.len() > before, "duplicate member of a sorted set")
    }

    fn finish(set: Self) -> Self {
        set
    }
}

fn packed_member(batch: &mut Batch, packed: &mut Packed) -> Parsed<(Span, f64)> {
    Ok((batch.add(packed.element()?), score_of(packed.element()?)?))
}

fn text_score(reader: &mut Reader) -> Parsed<f64> {
    match reader.source.byte()? {
        253 => Ok(f64::NAN),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => {
            reader.scratch.clear();
            reader.source.bytes(len.into(), &mut reader.scratch)?;
            score_of(Element::Bytes(&reader.scratch))
        }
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
