//! The formats in which data is kept on disk, over `Read` and `Write`.

pub mod aof;
pub mod file_sink;
pub mod loader;
pub mod outlet;
pub mod pipe;
pub mod rdb;
pub mod recorder;
pub mod sink;
pub mod storage;
