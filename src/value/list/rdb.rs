//! Lists in RDB. They are saved in the plain encoding, which every version reads.

use super::{End, List, ListLimits};
use crate::value::rdb::{BuildContext, Codec, Encoder, Packing, Parsed, Problem, Reader, Span, Version, tag};

/// How many elements are looked up at a time.
const RUN: usize = 64;
/// The kinds of node in a quicklist.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

impl Codec for List {
    /// The index of the next element.
    type Cursor = usize;
    type Part = Span;
    type Builder = Self;

    fn tag(&self, _: Version) -> u8 {
        tag::LIST
    }

    fn begin_save(&self, out: &mut Encoder) -> usize {
        out.count(self.len());
        0
    }

    fn save_step(&self, out: &mut Encoder, mut index: usize, limit: usize) -> Option<usize> {
        while index < self.len() && out.len() < limit {
            self.visit(index..self.len().min(index + RUN), |element| {
                if out.len() < limit {
                    out.element(element);
                    index += 1;
                }
            });
        }
        (index < self.len()).then_some(index)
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

    fn finish(list: Self) -> Self {
        list
    }
}
