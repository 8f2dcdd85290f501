//! The types that a key can hold. A short string lives in its entry; everything else is a [`Value`].

pub mod geo;
mod hash;
pub mod hyperloglog;
mod list;
mod pack;
mod set;
pub mod sorted_set;
pub mod stream;
mod string;

pub use hash::{Field, FieldValue, Hash, LiveFields};
pub use list::{End, List, ListLimits};
pub use pack::{Element, Elements, Pack, Text};
pub use set::{Set, SetLimits};
pub use sorted_set::SortedSet;
pub use string::{Str, string_payload};

use crate::memory::Blob;
use crate::table::EntryRef;

/// What the keyspace needs from every type.
pub trait Object: Clone + Send {
    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;

    /// Bytes held outside the entry, judged from `samples` elements (`usize::MAX` for all).
    fn allocated(&self, samples: usize) -> usize;

    /// About how many blocks dropping it frees.
    fn block_count(&self) -> usize;

    /// Whether the key should go because nothing is left in it.
    fn is_exhausted(&self) -> bool;

    /// Relocates a bounded number of its blocks. Returns the next cursor; start at 0 and stop at 0.
    /// The value may change between calls.
    fn defragment(&mut self, cursor: u64) -> u64;

    /// Starts loading what a command on `member` will need, one pointer further at each `step` (0, then 1).
    fn prefetch(&self, _member: &[u8], _step: u8) {}
}

/// One of the variants of [`Value`].
pub trait Variant: Object + Into<Value> {
    const TYPE: Type;
    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! values {
    ($($variant:ident($object:ty) = $name:literal,)+) => {
        /// Stored inside the entry, so each variant is at most two words.
        #[derive(Clone)]
        pub enum Value {
            $($variant($object),)+
        }

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Type {
            $($variant,)+
        }

        impl Type {
            /// The name that TYPE gives.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }
        }

        impl Value {
            pub fn kind(&self) -> Type {
                match self { $(Self::$variant(_) => Type::$variant,)+ }
            }
        }

        impl Object for Value {
            fn encoding(&self) -> &'static str {
                match self { $(Self::$variant(object) => object.encoding(),)+ }
            }

            fn allocated(&self, samples: usize) -> usize {
                match self { $(Self::$variant(object) => Object::allocated(object, samples),)+ }
            }

            fn block_count(&self) -> usize {
                match self { $(Self::$variant(object) => object.block_count(),)+ }
            }

            fn is_exhausted(&self) -> bool {
                match self { $(Self::$variant(object) => object.is_exhausted(),)+ }
            }

            fn defragment(&mut self, cursor: u64) -> u64 {
                match self { $(Self::$variant(object) => object.defragment(cursor),)+ }
            }

            fn prefetch(&self, member: &[u8], step: u8) {
                match self { $(Self::$variant(object) => object.prefetch(member, step),)+ }
            }
        }

        $(
            impl From<$object> for Value {
                fn from(object: $object) -> Self {
                    Self::$variant(object)
                }
            }

            impl Variant for $object {
                const TYPE: Type = Type::$variant;

                #[inline]
                fn of(value: &Value) -> Option<&Self> {
                    if let Value::$variant(object) = value { Some(object) } else { None }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$variant(object) = value { Some(object) } else { None }
                }
            }
        )+
    };
}

values! {
    String(Blob) = "string",
    Hash(Hash) = "hash",
    List(List) = "list",
    Set(Set) = "set",
    SortedSet(SortedSet) = "zset",
    Stream(stream::Stream) = "stream",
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

#[cfg(test)]
fn defragment_fully(object: &mut impl Object) {
    let mut cursor = object.defragment(0);
    while cursor != 0 {
        cursor = object.defragment(cursor);
    }
}
