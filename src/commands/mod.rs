//! The commands: one file for each family, with its rows of the command table at the end.

mod about;
mod acl;
mod bitfield;
mod bitmaps;
mod client;
mod cluster;
mod command;
mod config;
mod connection;
mod counters;
mod databases;
mod deadline;
mod debug;
mod digest;
mod dump;
mod expire;
mod geo;
mod hash_ttl;
mod hashes;
mod help;
mod hyperloglog;
mod index_range;
mod info;
mod keys;
mod latency;
mod lcs;
mod list_pops;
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
mod set_algebra;
mod set_string;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;

pub use info::report as info_report;

use crate::context::Family;

pub const FAMILIES: &[&Family] = &[
    &about::FAMILY,
    &acl::FAMILY,
    &bitfield::FAMILY,
    &bitmaps::FAMILY,
    &client::FAMILY,
    &cluster::FAMILY,
    &command::FAMILY,
    &config::FAMILY,
    &connection::FAMILY,
    &counters::FAMILY,
    &databases::FAMILY,
    &debug::FAMILY,
    &dump::FAMILY,
    &expire::FAMILY,
    &hash_ttl::FAMILY,
    &hashes::FAMILY,
    &hyperloglog::FAMILY,
    &geo::places::FAMILY,
    &geo::search::FAMILY,
    &info::FAMILY,
    &keys::FAMILY,
    &latency::FAMILY,
    &lcs::FAMILY,
    &list_pops::FAMILY,
    &lists::FAMILY,
    &memory::FAMILY,
    &migrate::FAMILY,
    &monitor::FAMILY,
    &object::FAMILY,
    &persistence::FAMILY,
    &pubsub::FAMILY,
    &replication::FAMILY,
    &replication::WAITS,
    &scan::FAMILY,
    &scripting::FAMILY,
    &scripting::functions::FAMILY,
    &server::FAMILY,
    &set_algebra::FAMILY,
    &set_string::FAMILY,
    &sets::FAMILY,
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
    &strings::FAMILY,
    &transactions::FAMILY,
];

/// What nearly every family needs.
mod prelude {
    pub(super) use super::help::help_row;
    pub(super) use crate::config::EventClasses;
    pub(super) use crate::context::{Access, Categories, Command, Context, Family, Group, Handler, flags};
    pub(super) use crate::keyspace::Event;
    pub(super) use crate::resp::{Args, Argv, CommandError, Outcome, number};
}
