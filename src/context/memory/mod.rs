//! What keeps memory within bounds: the data, the resident pages and the clients' buffers.

mod clients;
mod defragmenter;
mod footprint;
mod limit;

pub use defragmenter::Defragmenter;
pub use limit::{MemoryLimit, Room};
