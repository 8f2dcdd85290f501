//! The types that a key can hold. A short string lives in its entry; everything else is a [`Value`].

pub mod array;
pub mod compression;
mod digest;
pub mod geo;
mod hash;
pub mod hyperloglog;
mod list;
mod member_table;
mod ordered_map;
mod pack;
pub mod rdb;
mod row;
mod set;
pub mod sorted_set;
pub mod stream;
mod string;

pub use array::Array;
pub use digest::Digest;
pub use hash::{Field, Hash, LiveFields};
pub use list::{End, List, ListLimits};
pub use pack::{Element, Elements, Pack, Text};
pub use set::{Set, SetLimits};
pub use sorted_set::SortedSet;
pub use string::{LongString, StoredStr, Str, StringUndo, string_payload};

use crate::config::EventClasses;
use crate::table::EntryRef;
use compression::Compressor;
use rdb::{BuildContext, Codec, Encoder, Parsed, Problem, Reader, Version, WrapsParts};

/// What the keyspace needs from every type.
pub trait Object: Clone + Send {
    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;

    /// Bytes held outside the entry, judged from `samples` elements (`usize::MAX` for all).
    fn allocated(&self, samples: usize) -> usize;

    /// The same, as it would be if nothing in it were compressed.
    fn allocated_if_plain(&self, samples: usize) -> usize {
        self.allocated(samples)
    }

    /// About how many blocks dropping it frees.
    fn block_count(&self) -> usize;

    /// Whether the key should go because nothing is left in it.
    fn is_exhausted(&self) -> bool;

    /// Relocates a bounded number of its blocks. Returns the next cursor; start at 0 and stop at 0.
    /// The value may change between calls.
    fn defragment(&mut self, cursor: u64) -> u64;

    /// Whether it is in an encoding that `compress` may shrink. The answer must be quick.
    #[inline]
    fn may_compress(&self) -> bool {
        false
    }

    /// Does a bounded part of what the compressor's goal calls for. The cursor is as in `defragment`.
    fn compress(&mut self, _cursor: u64, _compressor: &mut Compressor) -> u64 {
        0
    }

    /// Makes a bounded part of it plain again. The cursor is as in `defragment`.
    fn expand(&mut self, _cursor: u64) -> u64 {
        0
    }

    /// Starts loading what a command on `member` will need, one pointer further at each `step` (0, then 1).
    /// True if the next step has anything to load.
    fn prefetch(&self, _member: &[u8], _step: u8) -> bool {
        false
    }

    /// Adds the value to a DEBUG DIGEST, as Redis does.
    fn digest(&self, digest: &mut Digest);

    /// None if it cannot have had a member with a deadline since it was made.
    #[inline]
    fn member_expiry(&self) -> Option<&'static MemberExpiry> {
        None
    }

    /// No member's deadline is earlier than this. It is exact after `remove_due` has found nothing.
    #[inline]
    fn earliest_deadline(&self) -> Option<i64> {
        None
    }

    /// False only if no member is dead.
    #[inline]
    fn may_have_dead(&self, now: i64) -> bool {
        self.earliest_deadline().is_some_and(|deadline| now > deadline)
    }

    /// Whether it has members, and all of them are dead.
    #[inline]
    fn is_dead(&self, _now: i64) -> bool {
        false
    }

    /// Removes a bounded number of dead members, earliest first. It removes none only if none is dead.
    fn remove_due(&mut self, _now: i64) -> Expired {
        Expired::default()
    }
}

/// How a type tells the world that members have expired.
pub struct MemberExpiry {
    /// The command that deletes members, given the key and their names.
    pub command: &'static [u8],
    pub event_class: EventClasses,
    pub event: &'static str,
}

/// What `Object::remove_due` has done.
#[derive(Default)]
pub struct Expired {
    pub names: Vec<Vec<u8>>,
    /// How many members the value still has.
    pub left: usize,
}

/// One of the variants of [`Value`].
pub trait Variant: Object + Into<Value> {
    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

row::values! {
    String(LongString) = "string",
    Hash(Hash) = "hash",
    List(List) = "list",
    Set(Set) = "set",
    SortedSet(SortedSet) = "zset",
    Stream(stream::Stream) = "stream",
    Array(Array) = "array",
}

/// A key with its value, as the keyspace holds it.
pub type Item<'a> = EntryRef<'a, Value>;

pub fn type_of(item: Item) -> Type {
    item.object().map_or(Type::String, Value::kind)
}

/// The name that OBJECT ENCODING gives.
pub fn encoding_of(item: Item) -> &'static str {
    item.object().map_or_else(|| string::inline_encoding(item), Value::encoding)
}

/// Bytes of the entry and all that it holds, judged from `samples` elements.
pub fn allocated_by(item: Item, samples: usize) -> usize {
    item.allocated() + item.object().map_or(0, |value| value.allocated(samples))
}

/// Like `allocated_by`, but the result does not depend on how well anything has compressed.
pub fn allocated_if_plain(item: Item, samples: usize) -> usize {
    item.allocated_if_plain() + item.object().map_or(0, |value| value.allocated_if_plain(samples))
}

#[cfg(test)]
fn defragment_fully(object: &mut impl Object) {
    let mut cursor = object.defragment(0);
    while cursor != 0 {
        cursor = object.defragment(cursor);
    }
}
