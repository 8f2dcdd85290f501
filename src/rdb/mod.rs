//! The RDB format, for files and for DUMP payloads. Each type encodes its own values (`value::rdb`).
//!
//! Each direction has two stages, so that the executor does only what needs the data.
//!
//! ```text
//! values -> Chunk (executor)     -> Writer (any thread): compress, checksum -> Write
//! values <- Builder (executor)   <- Batch <- read (any thread): checksum, decompress <- Read
//! ```

mod build;
mod long_string;
pub mod payload;
mod read;
pub mod sink;
mod write;

pub use build::{Aux, Builder, Loaded, LoadedKey};
pub use read::read;
pub use write::{Chunk, Writer, file_of_functions};

pub use crate::value::rdb::error::{Error, Problem};
pub use crate::value::rdb::{Batch, Usage, Version};

#[cfg(test)]
mod tests;
