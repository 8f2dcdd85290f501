//! Tests of the whole engine, without sockets and with time moved by hand.

mod acl;
mod bitmaps;
mod cache_policies;
mod clients;
mod command_list;
mod defrag;
mod disk;
mod dump;
mod eviction;
mod expiry;
mod extremes;
mod field_expiry;
mod geo;
mod hashes;
mod hyperloglog;
mod introspection;
mod lists;
mod persistence;
mod replication;
pub mod rig;
mod scripts;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod tracking;
