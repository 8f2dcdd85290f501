//! CLIENT LIST and CLIENT INFO.

use super::client_id;
use crate::admin::prelude::*;
use crate::clients::{Client, ClientFlags};
use crate::resp::Keyword;

/// What the TYPE filter tells apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Normal,
    Primary,
    Replica,
    Subscriber,
}

impl Kind {
    pub fn parse(name: &[u8]) -> Outcome<Self> {
        match &*Keyword::new(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" => Ok(Self::Primary),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::Subscriber),
            _ => Err(CommandError::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    pub fn of(client: &Client) -> Self {
        [
            (ClientFlags::PRIMARY, Self::Primary),
            (ClientFlags::REPLICA, Self::Replica),
            (ClientFlags::SUBSCRIBED, Self::Subscriber),
        ]
        .into_iter()
        .find(|&(flag, _)| client.is(flag))
        .map_or(Self::Normal, |(_, kind)| kind)
    }
}

pub fn info(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.verbatim(engine.describe_client(engine.client()) + "\n");
    Ok(())
}

pub fn list(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut listed = Vec::new();
    if args.remaining() >= 2 && args.flag("ID") {
        while args.remaining() > 0 {
            listed.extend(
                engine
                    .clients
                    .registry
                    .get(client_id(args.integer_or(i64::MIN..=i64::MAX, "Invalid client ID")?)),
            );
        }
    } else {
        let kind =
            if args.remaining() == 2 && args.flag("TYPE") { Some(Kind::parse(args.bytes()?)?) } else { None };
        args.finish()?;
        listed.extend(
            engine.clients.registry.iter().filter(|client| kind.is_none_or(|kind| kind == Kind::of(client))),
        );
        listed.sort_unstable_by_key(|client| client.id);
    }
    let mut text = String::new();
    // An id may be named any number of times. Past its limit the reply is cut anyway.
    for client in listed {
        if text.len() > engine.cx.reply.limit {
            break;
        }
        text.extend([&engine.describe_client(client), "\n"]);
    }
    engine.cx.reply.verbatim(text);
    Ok(())
}
