//! The string commands, with those that treat a string as a number or as bits.

pub mod access;
pub mod bitfield;
pub mod bitmaps;
pub mod counters;
pub mod lcs;
pub mod set;
