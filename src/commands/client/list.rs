//! CLIENT LIST and CLIENT INFO.

use std::sync::atomic::Ordering::Relaxed;

use super::client_id;
use super::tracking::redirect_of;
use crate::clock::SECOND;
use crate::commands::prelude::*;
use crate::context::{Client, ClientFlags, Peer, Topic, TrackingMode};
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
        if client.is(ClientFlags::SUBSCRIBED) { Self::Subscriber } else { Self::Normal }
    }
}

pub fn user_name(_: &Client) -> &str {
    "default"
}

fn flag_letters(cx: &Context, client: &Client) -> String {
    let tracking = cx.tracking.of(client.id).map(|tracker| tracker.mode).unwrap_or_default();
    let letters = [
        ('O', client.is(ClientFlags::MONITOR)),
        ('P', client.is(ClientFlags::SUBSCRIBED)),
        ('x', client.transaction.is_some()),
        ('b', client.is(ClientFlags::BLOCKED | ClientFlags::POSTPONED)),
        ('t', client.is(ClientFlags::TRACKING)),
        ('R', tracking.contains(TrackingMode::BROKEN_REDIRECT)),
        ('B', tracking.contains(TrackingMode::BCAST)),
        ('d', client.is(ClientFlags::WATCH_BROKEN)),
        ('U', matches!(client.peer, Peer::Unix { .. })),
        ('e', client.is(ClientFlags::NO_EVICT)),
        ('T', client.is(ClientFlags::NO_TOUCH)),
    ];
    let set: String = letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if set.is_empty() { "N".into() } else { set }
}

/// Arguments are read where they arrived and all output is one queue, so Redis's other buffers are empty.
fn buffer_fields(client: &Client) -> String {
    let (unread, output) = (client.link.unread.load(Relaxed), client.output_len());
    format!(
        "qbuf={unread} qbuf-free={} argv-mem=0 multi-mem={} rbs=0 rbp=0 obl=0 oll={} omem={output} tot-mem={} \
         events={}",
        client.link.buffers.load(Relaxed).saturating_sub(unread),
        client.transaction.as_ref().map_or(0, |transaction| transaction.bytes),
        usize::from(output > 0),
        client.allocated(),
        if output > 0 { "rw" } else { "r" },
    )
}

fn describe(cx: &Context, client: &Client) -> String {
    let (remote, local) = client.peer.addresses();
    let [channels, patterns, shard_channels] = Topic::ALL.map(|topic| client.subscriptions.of(topic).len());
    format!(
        "id={} addr={remote} laddr={local} fd={} name={} age={} idle={} flags={} db={} sub={channels} \
         psub={patterns} ssub={shard_channels} multi={} watch={} {} cmd={} user={} redir={} resp={} lib-name={} \
         lib-ver={}\n",
        client.id.0,
        client.link.descriptor,
        client.name,
        (cx.instant - client.created) / SECOND,
        (cx.instant - client.last_active) / SECOND,
        flag_letters(cx, client),
        client.database,
        client.transaction.as_ref().map_or(-1, |transaction| transaction.queue.len() as i64),
        client.watched_len(),
        buffer_fields(client),
        client.last_command.unwrap_or("NULL"),
        user_name(client),
        redirect_of(cx, client.id),
        client.protocol as u8,
        client.library_name,
        client.library_version,
    )
}

pub fn info(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.reply.verbatim(describe(cx, cx.client()));
    Ok(())
}

pub fn list(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut listed = Vec::new();
    if args.remaining() >= 2 && args.flag("ID") {
        while args.remaining() > 0 {
            listed.extend(
                cx.clients.get(client_id(args.integer_or(i64::MIN..=i64::MAX, "Invalid client ID")?)),
            );
        }
    } else {
        let kind =
            if args.remaining() == 2 && args.flag("TYPE") { Some(Kind::parse(args.bytes()?)?) } else { None };
        args.finish()?;
        listed.extend(cx.clients.iter().filter(|client| kind.is_none_or(|kind| kind == Kind::of(client))));
        listed.sort_unstable_by_key(|client| client.id);
    }
    let text: String = listed.into_iter().map(|client| describe(cx, client)).collect();
    cx.reply.verbatim(text);
    Ok(())
}
