//! Tests of the whole engine, without sockets and with time moved by hand.

mod lists;
mod rig;
mod sets;
mod strings;
