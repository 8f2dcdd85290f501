//! Mayfly: a Redis-compatible in-memory server.
//!
//! The crate is mainly the `mayfly` program. To run a server inside a Rust program or test, build a
//! [`Config`] and start a [`Server`].

mod acl;
mod admin;
mod aof;
/// For the `mayfly` binary alone; not part of the API.
#[doc(hidden)]
pub mod cli;
mod clients;
mod clock;
mod cluster;
mod commands;
mod config;
mod context;
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
mod glob;
mod keyspace;
mod memory;
mod persistence;
mod rdb;
mod replication;
mod resp;
mod script;
mod server;
mod slot;
mod stats;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod value;
mod words;

pub use config::ConfigError;
pub use server::{Config, Server};
