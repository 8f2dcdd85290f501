//! Tests of the whole engine, without sockets and with time moved by hand.

mod rig;
mod strings;
