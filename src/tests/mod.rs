//! Tests of the whole engine, without sockets and with time moved by hand.

mod clients;
mod geo;
mod introspection;
mod lists;
mod rig;
mod sets;
mod sorted_sets;
mod sort;
mod strings;
mod tracking;
