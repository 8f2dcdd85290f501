//! The RDB format, for files and for DUMP payloads.
//!
//! Each direction has two stages, so that the executor does only what needs the data.
//!
//! ```text
//! values -> Chunk (executor)     -> Writer (any thread): compress, checksum -> Write
//! values <- Builder (executor)   <- Batch <- read (any thread): checksum, decompress <- Read
//! ```

mod build;
mod error;
pub mod format;
mod listpack;
mod lzf;
pub mod payload;
mod read;
mod usage;
mod write;

pub use build::{Builder, Loaded, LoadedKey};
pub use error::{Error, Problem};
pub use format::Version;
pub use read::{Batch, read};
pub use usage::Usage;
pub use write::{Chunk, Cursor, Writer};

#[cfg(test)]
mod tests;
