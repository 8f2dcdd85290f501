//! CLIENT LIST and CLIENT INFO.

use super::client_id;
use super::filter::Filter;
use crate::admin::prelude::*;
use crate::context::ClientId;

pub fn info(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.verbatim(engine.describe_client(engine.client()) + "\n");
    Ok(())
}

/// The ids, if the arguments are Redis's `ID id [id ...]`. Those are listed as they are given.
fn named_ids(args: &Args) -> Outcome<Option<Vec<ClientId>>> {
    let mut args = Args::new(args.argv(), args.position());
    if args.remaining() < 2 || !args.flag("ID") {
        return Ok(None);
    }
    let mut ids = Vec::new();
    while let Some(word) = args.optional() {
        match number::parse_integer(word) {
            Some(number) => ids.push(client_id(number)),
            None if ids.is_empty() || args.remaining() == 0 => {
                return Err(CommandError::Message("Invalid client ID"));
            }
            // Another filter follows.
            None => return Ok(None),
        }
    }
    Ok(Some(ids))
}

pub fn list(engine: &mut Engine, args: &mut Args) -> Outcome {
    let ids = match named_ids(args)? {
        Some(ids) => ids,
        None => Filter::parse(engine, args, false)?.select(engine),
    };
    let mut text = String::new();
    // An id may be named any number of times. Past its limit the reply is cut anyway.
    for client in ids.into_iter().filter_map(|id| engine.clients.registry.get(id)) {
        if text.len() > engine.cx.reply.limit {
            break;
        }
        text.extend([&engine.describe_client(client), "\n"]);
    }
    engine.cx.reply.verbatim(text);
    Ok(())
}
