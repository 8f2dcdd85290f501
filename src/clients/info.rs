//! A client as CLIENT LIST and ACL LOG show it.

use std::sync::atomic::Ordering::Relaxed;

use super::{Client, ClientFlags, Clients, Peer, TrackingMode};
use crate::clock::{Nanos, SECOND};
use crate::context::Topic;

impl Clients {
    /// The `flags` of CLIENT LIST.
    pub fn flag_letters(&self, client: &Client) -> String {
        let tracking = self.tracking.of(client.id).map(|tracker| tracker.mode).unwrap_or_default();
        let letters = [
            ('O', client.is(ClientFlags::MONITOR)),
            ('S', client.is(ClientFlags::REPLICA)),
            ('M', client.is(ClientFlags::PRIMARY)),
            ('P', client.is(ClientFlags::SUBSCRIBED)),
            ('x', client.transaction.is_some()),
            ('b', client.is(ClientFlags::BLOCKED | ClientFlags::POSTPONED)),
            ('t', client.is(ClientFlags::TRACKING)),
            ('R', tracking.contains(TrackingMode::BROKEN_REDIRECT)),
            ('B', tracking.contains(TrackingMode::BCAST)),
            ('d', client.is(ClientFlags::WATCH_BROKEN)),
            ('U', matches!(client.peer, Peer::Unix { .. })),
            ('r', client.is(ClientFlags::READONLY)),
            ('e', client.is(ClientFlags::NO_EVICT)),
            ('T', client.is(ClientFlags::NO_TOUCH)),
        ];
        let set: String =
            letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if set.is_empty() { "N".into() } else { set }
    }

    /// Without a line end.
    pub fn describe(&self, client: &Client, user: &[u8], now: Nanos) -> String {
        let (remote, local) = client.peer.addresses();
        let [channels, patterns, shard_channels] =
            Topic::ALL.map(|topic| client.subscriptions.of(topic).len());
        format!(
            "id={} addr={remote} laddr={local} fd={} name={} age={} idle={} flags={}{} db={} sub={channels} \
             psub={patterns} ssub={shard_channels} multi={} watch={} {} cmd={} user={} redir={} resp={} lib-name={} \
             lib-ver={} {}",
            client.id.0,
            client.connection.descriptor,
            client.name,
            (now - client.created) / SECOND,
            (now - client.last_active) / SECOND,
            self.flag_letters(client),
            // Some of Redis's clients refuse a field that they do not know.
            if client.follows_redirects { " capa=r" } else { "" },
            client.database,
            client.transaction.as_ref().map_or(-1, |transaction| transaction.queue.len() as i64),
            client.watched_len(),
            buffer_fields(client),
            client.last_command.unwrap_or("NULL"),
            String::from_utf8_lossy(user),
            self.tracking.redirect_of(client.id),
            client.protocol as u8,
            client.library_name,
            client.library_version,
            traffic_fields(client),
        )
    }
}

/// Arguments are read where they arrived and all output is one queue, so Redis's other buffers are empty.
fn buffer_fields(client: &Client) -> String {
    let unread = client.connection.unread.load(Relaxed);
    let output = client.output_len();
    let shared = client.shared_output();
    format!(
        "qbuf={unread} qbuf-free={} argv-mem=0 multi-mem={} rbs=0 rbp=0 obl=0 oll={} omem={output} \
         omem-shared={shared} omem-unshared={} tot-mem={} events={}",
        client.connection.buffers.load(Relaxed).saturating_sub(unread),
        client.transaction.as_ref().map_or(0, |transaction| transaction.bytes),
        usize::from(output > 0),
        output.saturating_sub(shared),
        client.allocated(),
        if output > 0 { "rw" } else { "r" },
    )
}

fn traffic_fields(client: &Client) -> String {
    let traffic = &client.traffic;
    format!(
        "io-thread={} tot-net-in={} tot-net-out={} tot-cmds={} read-events={reads} avg-pipeline-len-sum={} \
         avg-pipeline-len-cnt={reads}",
        client.connection.thread,
        traffic.input_bytes,
        traffic.output_bytes,
        traffic.commands,
        traffic.commands_read,
        reads = traffic.reads,
    )
}
