//! Who is subscribed to what, and the delivery of messages and keyspace events.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;

use super::registry::Registry;
use super::{Client, ClientFlags};
use crate::context::{ClientId, Topic};
use crate::glob;
use crate::memory::Blob;
use crate::table::MAX_INLINE;

/// One client's subscriptions.
#[derive(Default)]
pub struct Subscriptions {
    names: [BTreeSet<Rc<[u8]>>; 3],
    bytes: usize,
}

impl Subscriptions {
    pub fn of(&self, topic: Topic) -> &BTreeSet<Rc<[u8]>> {
        &self.names[topic as usize]
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

type Subscribers = HashMap<Rc<[u8]>, BTreeSet<ClientId>>;

#[derive(Default)]
pub struct PubSub([Subscribers; 3]);

/// A message's payload; a long one is shared by all who receive it.
enum Payload<'a> {
    Short(&'a [u8]),
    Long(Bytes),
}

fn deliver(registry: &mut Registry, to: &BTreeSet<ClientId>, head: &[&[u8]], payload: &Payload) -> usize {
    for &id in to {
        registry.send(id, |output| {
            output.push(head.len() + 1);
            head.iter().for_each(|part| output.bulk(part));
            match payload {
                Payload::Short(bytes) => output.bulk(bytes),
                Payload::Long(bytes) => output.bulk_shared(bytes.clone()),
            }
        });
    }
    to.len()
}

impl PubSub {
    pub fn subscribers(&self, topic: Topic) -> &Subscribers {
        &self.0[topic as usize]
    }

    pub fn subscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.is(ClientFlags::CLOSING) {
            return;
        }
        let name = Rc::<[u8]>::from(name);
        client.flags |= ClientFlags::SUBSCRIBED;
        if client.subscriptions.names[topic as usize].insert(Rc::clone(&name)) {
            client.subscriptions.bytes += name.len();
            self.0[topic as usize].entry(name).or_default().insert(client.id);
        }
    }

    pub fn unsubscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if !client.subscriptions.names[topic as usize].remove(name) {
            return;
        }
        client.subscriptions.bytes -= name.len();
        let has_others = client.subscriptions.names.iter().any(|names| !names.is_empty());
        client.flags.set(ClientFlags::SUBSCRIBED, has_others);
        let subscribers = &mut self.0[topic as usize];
        if let Some(ids) = subscribers.get_mut(name) {
            ids.remove(&client.id);
            if ids.is_empty() {
                subscribers.remove(name);
            }
        }
    }

    /// Ends a subscription whose slot has left this shard, and tells the client so.
    pub fn dismiss_from_shard_channel(&mut self, registry: &mut Registry, id: ClientId, channel: &[u8]) {
        let Some(client) = registry.get_mut(id) else { return };
        self.unsubscribe(client, Topic::ShardChannel, channel);
        let left = client.subscriptions.of(Topic::ShardChannel).len();
        registry.send(id, |output| {
            output.push(3);
            output.bulk("sunsubscribe");
            output.bulk(channel);
            output.integer(left);
        });
    }

    pub(super) fn unsubscribe_all(&mut self, client: &mut Client) {
        for topic in Topic::ALL {
            for name in client.subscriptions.of(topic).clone() {
                self.unsubscribe(client, topic, &name);
            }
        }
    }

    /// Publishes on a channel or a shard channel. Returns how many subscriptions received it.
    pub fn publish(&self, registry: &mut Registry, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let payload = if message.len() > MAX_INLINE {
            // As a deleted value, it counts towards the clients' buffers for as long as any has yet to send it.
            Payload::Long(Blob::from(message).share())
        } else {
            Payload::Short(message)
        };
        let kind: &[u8] = if topic == Topic::ShardChannel { b"smessage" } else { b"message" };
        let direct = self.subscribers(topic).get(channel);
        let mut count = direct.map_or(0, |ids| deliver(registry, ids, &[kind, channel], &payload));
        if topic == Topic::Channel {
            for (pattern, ids) in self.subscribers(Topic::Pattern) {
                if glob::matches(pattern, channel) {
                    count += deliver(registry, ids, &[b"pmessage", pattern, channel], &payload);
                }
            }
        }
        if count > 0 && matches!(payload, Payload::Long(_)) {
            registry.piled += message.len();
        }
        count
    }
}
