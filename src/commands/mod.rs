//! The commands: a folder for each type, and a file for each family with its rows of the command table at the end.

mod about;
mod acl;
mod client;
mod cluster;
mod command;
mod config;
mod connection;
mod databases;
mod deadline;
mod debug;
mod digest;
mod dump;
mod expire;
mod geo;
mod hashes;
mod help;
mod hyperloglog;
mod index_range;
mod info;
mod keys;
mod latency;
mod lists;
mod memory;
mod migrate;
mod monitor;
mod multi_pop;
mod object;
mod persistence;
mod pubsub;
mod random_pick;
mod replication;
mod scan;
mod scripting;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;
mod waits;

#[cfg(fuzzing)]
pub use command::syntax;

pub use info::report as info_report;

use crate::context::Family;

pub const FAMILIES: &[&Family] = &[
    &about::FAMILY,
    &acl::FAMILY,
    &strings::bitfield::FAMILY,
    &strings::bitmaps::FAMILY,
    &client::FAMILY,
    &cluster::FAMILY,
    &command::FAMILY,
    &config::FAMILY,
    &connection::FAMILY,
    &strings::counters::FAMILY,
    &databases::FAMILY,
    &debug::FAMILY,
    &dump::FAMILY,
    &expire::FAMILY,
    &hashes::ttl::FAMILY,
    &hashes::fields::FAMILY,
    &hyperloglog::FAMILY,
    &geo::places::FAMILY,
    &geo::search::FAMILY,
    &info::FAMILY,
    &keys::FAMILY,
    &latency::FAMILY,
    &strings::lcs::FAMILY,
    &lists::pop::FAMILY,
    &lists::elements::FAMILY,
    &memory::FAMILY,
    &migrate::FAMILY,
    &monitor::FAMILY,
    &object::FAMILY,
    &persistence::FAMILY,
    &pubsub::FAMILY,
    &replication::FAMILY,
    &waits::FAMILY,
    &scan::FAMILY,
    &scripting::FAMILY,
    &scripting::functions::FAMILY,
    &server::FAMILY,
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
    &streams::groups::FAMILY,
    &streams::info::FAMILY,
    &streams::pending::FAMILY,
    &streams::range::FAMILY,
    &streams::read::FAMILY,
    &strings::access::FAMILY,
    &transactions::FAMILY,
];

/// What nearly every family needs.
mod prelude {
    pub(super) use super::help::help_row;
    pub(super) use super::unlimited_if_zero;
    pub(super) use crate::config::EventClasses;
    pub(super) use crate::context::{Access, Categories, Command, Context, Family, Group, Handler, flags};
    pub(super) use crate::keyspace::Event;
    pub(super) use crate::resp::{Args, Argv, CommandError, Outcome, number};
}

/// For the counts and limits where zero means no limit.
fn unlimited_if_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}
