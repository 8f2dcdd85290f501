//! CLIENT KILL and its filters.

use super::client_id;
use super::list::Kind;
use crate::admin::prelude::*;
use crate::clients::{Client, Close};
use crate::clock::SECOND;
use crate::context::ClientId;

#[derive(Default)]
struct Filter<'a> {
    id: Option<ClientId>,
    kind: Option<Kind>,
    user: Option<&'a [u8]>,
    remote: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    least_age_seconds: u64,
    spared: Option<ClientId>,
}

impl<'a> Filter<'a> {
    fn parse(engine: &Engine, args: &mut Args<'a>) -> Outcome<Self> {
        let caller = engine.client().id;
        let mut filter = Self { spared: Some(caller), ..Self::default() };
        while let Some(option) = args.keyword() {
            match &*option {
                b"ID" => {
                    filter.id =
                        Some(client_id(args.integer_or(1..=i64::MAX, "client-id should be greater than 0")?));
                }
                b"TYPE" => filter.kind = Some(Kind::parse(args.bytes()?)?),
                b"USER" => match args.bytes()? {
                    name if engine.acl.user(name).is_some() => filter.user = Some(name),
                    name => return Err(CommandError::quoting("ERR No such user '", name, "'")),
                },
                b"ADDR" => filter.remote = Some(args.bytes()?),
                b"LADDR" => filter.local = Some(args.bytes()?),
                b"MAXAGE" => {
                    match args.integer_or(i64::MIN..=i64::MAX, "maxage is not an integer or out of range")? {
                        ..=0 => return Err(CommandError::Message("maxage should be greater than 0")),
                        seconds => filter.least_age_seconds = seconds as u64,
                    }
                }
                b"SKIPME" if args.flag("YES") => filter.spared = Some(caller),
                b"SKIPME" if args.flag("NO") => filter.spared = None,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(filter)
    }

    fn fits(&self, engine: &Engine, client: &Client) -> bool {
        self.spared != Some(client.id)
            && self.id.is_none_or(|id| id == client.id)
            && self.kind.is_none_or(|kind| kind == Kind::of(client))
            && self.user.is_none_or(|user| user == engine.acl.user_name_of(client.id))
            && self.remote.is_none_or(|remote| remote == client.peer.addresses().0.as_bytes())
            && self.local.is_none_or(|local| local == client.peer.addresses().1.as_bytes())
            && (engine.cx.instant() - client.created) / SECOND >= self.least_age_seconds
    }
}

pub fn kill(engine: &mut Engine, args: &mut Args) -> Outcome {
    let is_bare_address = args.remaining() == 1;
    let filter = if is_bare_address {
        Filter { remote: args.optional(), ..Filter::default() }
    } else {
        Filter::parse(engine, args)?
    };
    let doomed: Vec<_> = engine
        .clients
        .registry
        .iter()
        .filter(|client| filter.fits(engine, client))
        .map(|client| client.id)
        .collect();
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
