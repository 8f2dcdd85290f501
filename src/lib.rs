//! Mayfly: a Redis-compatible in-memory server.

mod glob;
