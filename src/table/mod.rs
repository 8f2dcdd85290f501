//! The dictionary behind the keyspace and the big collections.
//!
//! A [`Dict`] owns [`Entry`]s. A hash table finds them by key, and an expires index finds those with a
//! deadline by time. Both hold bare 48-bit addresses; `Dict` keeps them in step and is the safe interface.
#![allow(unsafe_code)]

mod bookmark;
mod bucket;
mod dict;
mod directory;
mod entry;
mod expires;
mod position;
mod prefetch;
mod rank_tree;
mod ranked;
mod segment;

pub use bookmark::Bookmark;
pub use dict::Dict;
pub use entry::{Entry, EntryRef, MAX_INLINE, Notes, Payload};
pub use position::{EntryPosition, KeyHash};
pub use prefetch::PrefetchBatch;
pub use ranked::{Ranked, RankedRange};

#[cfg(test)]
mod tests;
