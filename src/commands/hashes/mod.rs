//! The hash commands, and what their families share.

pub mod fields;
mod options;
pub mod ttl;

use super::prelude::*;
use crate::resp::Reply;
use crate::value::Field;

const HSET: Event = Event::new(EventClasses::HASH, "hset");
const HDEL: Event = Event::new(EventClasses::HASH, "hdel");

/// Writes a field's value, or a null for none.
#[inline]
fn reply_value(field: Option<Field>, reply: &mut Reply) {
    match field {
        Some(field) => field.value.reply(reply),
        None => reply.null(),
    }
}
