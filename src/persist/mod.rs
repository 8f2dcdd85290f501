//! The formats in which data is kept on disk, over `Read` and `Write`.

pub mod rdb;
