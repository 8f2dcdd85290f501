//! The data commands: a folder for each type, and a file for each family with its rows at the end.

mod arrays;
mod deadline;
mod dump;
mod expire;
mod geo;
mod hashes;
pub mod help;
mod hyperloglog;
mod index_range;
mod keys;
mod lists;
mod multi_pop;
mod object;
mod random_pick;
mod scan;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;

pub use dump::verify as verify_payload;

use prelude::Family;

pub const FAMILIES: &[&Family] = &[
    &arrays::aggregate::FAMILY,
    &arrays::elements::FAMILY,
    &arrays::ring::FAMILY,
    &arrays::search::FAMILY,
    &strings::bitfield::FAMILY,
    &strings::bitmaps::FAMILY,
    &strings::condition::FAMILY,
    &strings::counters::FAMILY,
    &strings::increx::FAMILY,
    &dump::FAMILY,
    &expire::FAMILY,
    &hashes::ttl::FAMILY,
    &hashes::fields::FAMILY,
    &hyperloglog::FAMILY,
    &geo::places::FAMILY,
    &geo::search::FAMILY,
    &keys::FAMILY,
    &strings::lcs::FAMILY,
    &lists::pop::FAMILY,
    &lists::elements::FAMILY,
    &object::FAMILY,
    &scan::FAMILY,
    &sets::algebra::FAMILY,
    &strings::set::FAMILY,
    &sets::members::FAMILY,
    &sort::FAMILY,
    &sorted_sets::algebra::FAMILY,
    &sorted_sets::members::FAMILY,
    &sorted_sets::pop::FAMILY,
    &sorted_sets::ranges::FAMILY,
    &streams::add::FAMILY,
    &streams::claim::FAMILY,
    &streams::delete::FAMILY,
    &streams::groups::FAMILY,
    &streams::idempotence::FAMILY,
    &streams::info::FAMILY,
    &streams::pending::FAMILY,
    &streams::range::FAMILY,
    &streams::read::FAMILY,
    &strings::access::FAMILY,
];

/// What nearly every family needs.
mod prelude {
    pub(super) use crate::commands::help::help_row;
    pub(super) use crate::commands::unlimited_if_zero;
    pub(super) use crate::config::EventClasses;
    pub(super) use crate::context::{Access, Categories, Context, Group, flags};
    pub(super) use crate::keyspace::Event;
    pub(super) use crate::resp::{Args, Argv, CommandError, Outcome, number};

    pub type Command = crate::context::Row<Context>;
    pub type Family = crate::context::Family<Context>;
    pub type Handler = crate::context::Handler<Context>;
}

/// For the counts and limits where zero means no limit.
pub fn unlimited_if_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}
