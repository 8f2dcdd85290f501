//! CLIENT KILL.

use super::filter::Filter;
use crate::admin::prelude::*;
use crate::clients::Close;

pub fn kill(engine: &mut Engine, args: &mut Args) -> Outcome {
    let is_bare_address = args.remaining() == 1;
    let filter =
        if is_bare_address { Filter::by_address(args.bytes()?) } else { Filter::parse(engine, args, true)? };
    let doomed = filter.select(engine);
    for &id in &doomed {
        engine.close_client(id, if id == engine.client().id { Close::AfterReplies } else { Close::Now });
    }
    match doomed.len() {
        0 if is_bare_address => return Err(CommandError::Message("No such client")),
        _ if is_bare_address => engine.cx.reply.ok(),
        count => engine.cx.reply.integer(count),
    }
    Ok(())
}
