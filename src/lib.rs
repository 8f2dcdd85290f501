//! Mayfly: a Redis-compatible in-memory server.
//!
//! The crate is mainly the `mayfly` program. To run a server inside a Rust program or test, build a
//! [`Config`] and start a [`Server`].

/// For the `mayfly` binary alone; not part of the API.
#[doc(hidden)]
pub mod cli;
mod clock;
mod commands;
mod config;
mod context;
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
mod glob;
mod keyspace;
mod memory;
mod persist;
mod resp;
mod script;
mod server;
mod table;
#[cfg(test)]
mod tests;
mod value;
mod words;

pub use config::{Config, ConfigError};
pub use server::Server;
