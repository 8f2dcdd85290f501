//! The pieces of the RDB format that values are made of, and what each type implements to be saved and loaded.

mod batch;
mod encoder;
pub mod error;
pub mod format;
mod frozen;
pub mod listpack;
pub mod lzf;
mod packed;
mod reader;
mod source;

pub use batch::{Batch, KeyFacts, Part, Span, Usage};
pub use encoder::{Deferred, Encoder, put_length};
pub use error::{Parsed, Problem, ensure};
pub use format::{Version, tag};
pub use frozen::{Charge, Freeze, Freezer, Heading, STEP_BYTES, STEP_MEMBERS, Unsaved};
pub use packed::{Packed, Packing};
pub use reader::{Deliver, MAX_ELEMENT, Reader, deadline};
pub use source::Source;

use super::{MemberPart, Variant};
use crate::config::Settings;

/// How a type is saved and loaded.
///
/// Saving goes in steps, so that a big value keeps nobody waiting. Loading has two stages: `read` takes the
/// encoding apart on any thread, and `add` builds the value on the executor's.
pub trait Codec: Variant + WrapsParts {
    /// Where saving goes on. It holds only while the value is unchanged.
    type Cursor: Copy;
    /// A member as it was read, whatever its encoding was.
    type Part;
    /// A value that is being loaded.
    type Builder: Default;

    /// Whether only `Version::Redis8` holds all of it. Each database counts such values, so the answer must be
    /// quick, and may change only while the value is open in a `Writer`.
    #[inline]
    fn needs_redis_8(&self) -> bool {
        false
    }

    /// The oldest version of the format that holds all of it.
    fn least_version(&self) -> Version {
        if self.needs_redis_8() { Version::Redis8 } else { Version::Common }
    }

    /// The tag under which it is saved in a file of this version.
    fn tag(&self, version: Version) -> u8;

    /// Writes what comes before the members.
    fn begin_save(&self, out: &mut Encoder) -> Self::Cursor;

    /// Writes members until `out` is `limit` bytes long. None once the value is complete.
    fn save_step(&self, out: &mut Encoder, cursor: Self::Cursor, limit: usize) -> Option<Self::Cursor>;

    /// Keeps the value as it is now for a snapshot, at a cost that does not grow with its size. It follows
    /// `begin_save`, which gave `cursor`.
    fn freeze(&mut self, _cursor: Self::Cursor, _freezer: &Freezer) -> Freeze<Self> {
        Freeze::Whole
    }

    /// `save_step` for a value that is frozen in place, which may have changed since. True once it is complete.
    fn save_frozen(&mut self, _out: &mut Encoder, _limit: usize) -> bool {
        unreachable!("it is never frozen in place")
    }

    /// Stops keeping anything for a snapshot.
    fn thaw(&mut self) {}

    /// Whether `tag` is one of its encodings in a file of this version.
    fn has_tag(tag: u8, version: u16) -> bool;

    /// Reads a value, and passes its parts to `Reader::member`.
    fn read(reader: &mut Reader, tag: u8) -> Parsed;

    /// Adds a part, and checks what the type relies on.
    fn add(builder: &mut Self::Builder, part: &Self::Part, context: &mut BuildContext) -> Parsed;

    /// The value as far as it has been built, if it can be compressed meanwhile.
    fn unfinished(_builder: &mut Self::Builder) -> Option<&mut Self> {
        None
    }

    fn finish(builder: Self::Builder) -> Self;
}

/// Implemented by the type's row.
pub trait WrapsParts {
    fn wrap(part: <Self as Codec>::Part) -> MemberPart
    where
        Self: Codec;
}

/// What building a value needs besides its parts.
pub struct BuildContext<'a> {
    /// Holds the bytes that the parts refer to.
    pub batch: &'a Batch,
    pub settings: &'a Settings,
    /// Members with an earlier deadline are left out.
    pub dead_before: i64,
    /// Set when a member has been left out for that reason.
    pub has_dropped_members: &'a mut bool,
}
