//! The commands that need more than the data: a file for each family, with its rows at the end.

mod about;
mod acl;
mod cache;
mod client;
mod cluster;
mod command;
mod config;
mod connection;
mod databases;
mod debug;
mod digest;
mod hot_keys;
mod info;
mod latency;
mod memory;
mod migrate;
mod monitor;
mod persistence;
mod populate;
mod pubsub;
mod replication;
mod scripting;
mod server;
mod transactions;
mod waits;

pub use cache::{Overview, Reader, amount, size};
#[cfg(fuzzing)]
pub use command::syntax;
pub use info::{Report, Value as InfoValue};

use std::rc::Rc;

use prelude::*;

use crate::clock::Clock;
use crate::commands::help;
use crate::config::Settings;
use crate::engine::Host;

const FAMILIES: &[&Family] = &[
    &about::FAMILY,
    &acl::FAMILY,
    &cache::FAMILY,
    &client::FAMILY,
    &cluster::FAMILY,
    &command::FAMILY,
    &config::FAMILY,
    &connection::FAMILY,
    &databases::FAMILY,
    &debug::FAMILY,
    &hot_keys::FAMILY,
    &info::FAMILY,
    &latency::FAMILY,
    &memory::FAMILY,
    &migrate::FAMILY,
    &monitor::FAMILY,
    &persistence::FAMILY,
    &pubsub::FAMILY,
    &replication::FAMILY,
    &waits::FAMILY,
    &scripting::FAMILY,
    &scripting::functions::FAMILY,
    &server::FAMILY,
    &transactions::FAMILY,
];

/// An engine that knows every command.
pub fn new_engine(settings: Settings, host: Rc<dyn Host>, clock: Clock, seed: u64) -> Engine {
    Engine::new(settings, FAMILIES, host, clock, seed)
}

/// The rows of all commands, data commands included.
pub fn all_specs() -> impl Iterator<Item = (Group, &'static crate::context::CommandSpec)> {
    let data = crate::commands::FAMILIES.iter().flat_map(|family| family.specs());
    data.chain(FAMILIES.iter().flat_map(|family| family.specs()))
}

const fn help_row(name: &'static str, since: &'static str) -> Command {
    help::row(name, since, |engine, args| help::list_subcommands(&mut engine.cx.reply, FAMILIES, args))
}

/// What nearly every family needs.
mod prelude {
    pub(super) use crate::admin::help_row;
    pub(super) use crate::commands::help::subcommand_syntax_error;
    pub(super) use crate::context::{Access, Categories, Flags, Group, flags};
    pub(super) use crate::engine::Engine;
    pub(super) use crate::resp::{Args, Argv, CommandError, Outcome, number};

    pub type Command = crate::context::Row<Engine>;
    pub type Family = crate::context::Family<Engine>;
    pub type Handler = crate::context::Handler<Engine>;
}
