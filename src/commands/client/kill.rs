//! CLIENT KILL and its filters.

use super::client_id;
use super::list::Kind;
use crate::clock::{Nanos, SECOND};
use crate::commands::prelude::*;
use crate::context::{Client, ClientId, Close};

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
    fn parse(cx: &Context, args: &mut Args<'a>) -> Outcome<Self> {
        let caller = cx.client().id;
        let mut filter = Self { spared: Some(caller), ..Self::default() };
        while let Some(option) = args.keyword() {
            match &*option {
                b"ID" => {
                    filter.id =
                        Some(client_id(args.integer_or(1..=i64::MAX, "client-id should be greater than 0")?));
                }
                b"TYPE" => filter.kind = Some(Kind::parse(args.bytes()?)?),
                b"USER" => match args.bytes()? {
                    name if cx.acl.user(name).is_some() => filter.user = Some(name),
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

    fn fits(&self, client: &Client, now: Nanos) -> bool {
        self.spared != Some(client.id)
            && self.id.is_none_or(|id| id == client.id)
            && self.kind.is_none_or(|kind| kind == Kind::of(client))
            && self.user.is_none_or(|user| user == client.user_name())
            && self.remote.is_none_or(|remote| remote == client.peer.addresses().0.as_bytes())
            && self.local.is_none_or(|local| local == client.peer.addresses().1.as_bytes())
            && (now - client.created) / SECOND >= self.least_age_seconds
    }
}

pub fn kill(cx: &mut Context, args: &mut Args) -> Outcome {
    let is_bare_address = args.remaining() == 1;
    let filter = if is_bare_address {
        Filter { remote: args.optional(), ..Filter::default() }
    } else {
        Filter::parse(cx, args)?
    };
    let doomed: Vec<_> =
        cx.clients.iter().filter(|client| filter.fits(client, cx.instant)).map(|client| client.id).collect();
    for &id in &doomed {
        cx.close_client(id, if id == cx.client().id { Close::AfterReplies } else { Close::Now });
    }
    match doomed.len() {
        0 if is_bare_address => return Err(CommandError::Message("No such client")),
        _ if is_bare_address => cx.reply.ok(),
        count => cx.reply.integer(count),
    }
    Ok(())
}
