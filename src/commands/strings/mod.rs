//! The string commands, with those that treat a string as a number or as bits.

pub mod access;
pub mod bitfield;
pub mod bitmaps;
pub mod condition;
pub mod counters;
pub mod increx;
pub mod lcs;
pub mod set;
