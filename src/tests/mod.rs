//! Tests of the whole engine, without sockets and with time moved by hand.

mod bitmaps;
mod clients;
mod field_expiry;
mod geo;
mod hashes;
mod hyperloglog;
mod introspection;
mod lists;
mod rig;
mod sets;
mod sorted_sets;
mod sort;
mod strings;
mod tracking;
