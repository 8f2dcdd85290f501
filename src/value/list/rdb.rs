//! Lists in RDB. They are saved in the plain encoding, which every version reads.

use super::chain::Place;
use super::{Encoding, End, List, ListLimits};
use crate::memory;
use crate::value::rdb::{
    BuildContext, Codec, Encoder, Freeze, Freezer, Packing, Parsed, Problem, Reader, Span, Version, tag,
};

/// The kinds of node in a quicklist.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

impl Codec for List {
    /// The next node of a chain.
    type Cursor = Place;
    type Part = Span;
    type Builder = Self;

    fn tag(&self, _: Version) -> u8 {
        tag::LIST
    }

    fn begin_save(&self, out: &mut Encoder) -> Place {
        out.count(self.len());
        Place::default()
    }

    fn save_step(&self, out: &mut Encoder, first: Place, limit: usize) -> Option<Place> {
        let Encoding::Chained(chain) = &self.0 else {
            self.visit(0..self.len(), |element| out.element(element));
            return None;
        };
        for (place, node) in chain.nodes_at(first) {
            if out.len() >= limit {
                return Some(place);
            }
            node.save(out);
        }
        None
    }

    fn freeze(&mut self, _: Place, _: &Freezer) -> Freeze<Self> {
        match &self.0 {
            Encoding::Packed(_) => Freeze::Whole,
            Encoding::Chained(chain) => Freeze::Shared(Self(Encoding::Chained(memory::boxed(chain.share())))),
        }
    }

    fn has_tag(tag: u8, _: u16) -> bool {
        matches!(tag, tag::LIST | tag::LIST_ZIPLIST | tag::LIST_QUICKLIST | tag::LIST_QUICKLIST_2)
    }

    fn read(reader: &mut Reader, tag: u8) -> Parsed {
        match tag {
            tag::LIST => reader.repeat(Reader::element::<Self>),
            tag::LIST_ZIPLIST => reader.packed_elements::<Self>(Packing::Ziplist),
            tag::LIST_QUICKLIST => reader.repeat(|reader| reader.packed_elements::<Self>(Packing::Ziplist)),
            _ => reader.repeat(|reader| match reader.source.number()? {
                PLAIN_NODE => reader.element::<Self>(),
                PACKED_NODE => reader.packed_elements::<Self>(Packing::Listpack),
                _ => Err(Problem::Damaged("unknown kind of list node")),
            }),
        }
    }

    #[inline]
    fn add(list: &mut Self, element: &Span, context: &mut BuildContext) -> Parsed {
        list.push(End::Right, context.batch.at(element), ListLimits::of(context.settings));
        Ok(())
    }

    fn unfinished(list: &mut Self) -> Option<&mut Self> {
        Some(list)
    }

    fn finish(list: Self) -> Self {
        list
    }
}
