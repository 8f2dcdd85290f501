//! Tests of the whole engine, without sockets and with time moved by hand.

mod geo;
mod lists;
mod rig;
mod rig;
mod sets;
mod sorted_sets;
mod strings;
