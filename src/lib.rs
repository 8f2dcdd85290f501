//! Mayfly: a Redis-compatible in-memory server.

mod config;
mod glob;
mod memory;
mod table;
mod words;

pub use config::{Config, ConfigError};
