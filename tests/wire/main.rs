//! The `mayfly` program over real sockets.

#[path = "../support/mod.rs"]
pub mod support;

mod acl;
mod backpressure;
mod cluster;
mod configuration;
mod connections;
mod embedded;
mod lifecycle;
mod limits;
mod memory;
mod metrics;
mod names;
mod operation;
mod protocol;
mod scripts;
mod tls;
