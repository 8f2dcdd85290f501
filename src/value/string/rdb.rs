//! Long strings in RDB. Any string is read in one piece, by `Reader::value`, so none is built from parts.

use std::convert::Infallible;

use super::LongString;
use crate::memory::Blob;
use crate::value::rdb::{BuildContext, Codec, Encoder, Parsed, Problem, Reader, Version, tag};

impl Codec for LongString {
    type Cursor = ();
    type Part = Infallible;
    type Builder = ();

    fn tag(&self, _: Version) -> u8 {
        tag::STRING
    }

    fn begin_save(&self, out: &mut Encoder) {
        out.stored(self.stored());
    }

    fn save_step(&self, _: &mut Encoder, (): (), _: usize) -> Option<()> {
        None
    }

    fn has_tag(tag: u8, _: u16) -> bool {
        tag == tag::STRING
    }

    fn read(_: &mut Reader, _: u8) -> Parsed {
        Err(Problem::Damaged("a string in parts"))
    }

    fn add((): &mut (), part: &Infallible, _: &mut BuildContext) -> Parsed {
        match *part {}
    }

    fn finish((): ()) -> Self {
        Blob::from(&[][..]).into()
    }
}
