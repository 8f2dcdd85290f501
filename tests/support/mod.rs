//! Real servers and a plain client, for the tests and the benchmarks.
//!
//! Each program uses only a part of this, so include it as a `pub mod`.

mod client;
mod server;
mod value;

use std::time::{Duration, Instant};

pub use client::{Client, encode};
pub use server::{Launch, Program, Server, free_port};
pub use value::Value;

/// How long anything may take before it counts as hung. No test measures speed with it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
