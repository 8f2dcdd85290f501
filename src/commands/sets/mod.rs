//! The set commands, and what their families share.

pub mod algebra;
pub mod members;

use super::prelude::*;
use crate::resp::Reply;
use crate::value::Set;

const fn event(name: &'static str) -> Event {
    Event::new(EventClasses::SET, name)
}

fn reply_members(reply: &mut Reply, set: Option<&Set>) {
    reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| member.reply(reply));
}
