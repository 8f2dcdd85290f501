//! The list commands, and what their families share.

pub mod elements;
pub mod pop;

use super::prelude::*;
use crate::value::End;

pub const fn event(name: &'static str) -> Event {
    Event::new(EventClasses::LIST, name)
}

const fn push_event(end: End) -> Event {
    event(if matches!(end, End::Left) { "lpush" } else { "rpush" })
}
