//! The append-only file, in Redis 7's layout: a folder with a manifest, a base and increments.

mod manifest;
mod reader;

pub use manifest::{Manifest, Part};
pub use reader::{Fault, Reader};
