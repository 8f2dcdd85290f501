//! Sets in RDB. They are saved in the plain encoding, which every version reads.

use super::{Encoding, Set, SetLimits};
use crate::value::rdb::{
    BuildContext, Codec, Encoder, Freeze, Freezer, Packing, Parsed, Reader, Span, Version, ensure, tag,
};

impl Codec for Set {
    /// A scan cursor.
    type Cursor = u32;
    type Part = Span;
    type Builder = Self;

    fn tag(&self, _: Version) -> u8 {
        tag::SET
    }

    fn begin_save(&self, out: &mut Encoder) -> u32 {
        out.count(self.len());
        0
    }

    fn save_step(&self, out: &mut Encoder, cursor: u32, limit: usize) -> Option<u32> {
        let Some(table) = self.table() else {
            self.iter().for_each(|member| out.element(member));
            return None;
        };
        out.scan(table, cursor, limit, |out, entry| out.string(entry.key()))
    }

    fn freeze(&mut self, _: u32, freezer: &Freezer) -> Freeze<Self> {
        let Encoding::Table(table) = &mut self.0 else { return Freeze::Whole };
        table.freeze(freezer, |out, entry| out.string(entry.key()));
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

    fn has_tag(tag: u8, _: u16) -> bool {
        matches!(tag, tag::SET | tag::SET_INTSET | tag::SET_LISTPACK)
    }

    fn read(reader: &mut Reader, tag: u8) -> Parsed {
        match tag {
            tag::SET => reader.repeat(Reader::element::<Self>),
            tag::SET_INTSET => reader.packed_elements::<Self>(Packing::Intset),
            _ => reader.packed_elements::<Self>(Packing::Listpack),
        }
    }

    #[inline]
    fn add(set: &mut Self, member: &Span, context: &mut BuildContext) -> Parsed {
        let is_new = set.insert(context.batch.at(member), SetLimits::of(context.settings));
        ensure(is_new, "duplicate member of a set")
    }

    fn finish(set: Self) -> Self {
        set
    }
}
