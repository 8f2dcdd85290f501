//! Who is subscribed to what, and the delivery of messages and keyspace events.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;

use super::Context;
use super::client::{ClientFlags, ClientId};
use super::clients::Clients;
use crate::config::EventClasses;
use crate::glob;
use crate::keyspace::Event;
use crate::resp::number;
use crate::table::MAX_INLINE;

/// What a subscription names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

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

impl PubSub {
    pub fn subscribers(&self, topic: Topic) -> &Subscribers {
        &self.0[topic as usize]
    }
}

/// A message's payload; a long one is shared by all who receive it.
enum Payload<'a> {
    Short(&'a [u8]),
    Long(Bytes),
}

fn deliver(clients: &mut Clients, to: &BTreeSet<ClientId>, head: &[&[u8]], payload: &Payload) -> usize {
    for &id in to {
        clients.send(id, |output| {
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

impl Context {
    /// Subscribes the current client.
    pub fn subscribe(&mut self, topic: Topic, name: &[u8]) {
        let (id, name) = (self.client().id, Rc::<[u8]>::from(name));
        let Some(client) = self.clients.get_mut(id) else { return };
        client.flags |= ClientFlags::SUBSCRIBED;
        if client.subscriptions.names[topic as usize].insert(Rc::clone(&name)) {
            client.subscriptions.bytes += name.len();
            self.pubsub.0[topic as usize].entry(name).or_default().insert(id);
        }
    }

    pub fn unsubscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) {
        let Some(client) = self.clients.get_mut(id) else { return };
        if client.subscriptions.names[topic as usize].remove(name) {
            client.subscriptions.bytes -= name.len();
            client.flags.set(
                ClientFlags::SUBSCRIBED,
                client.subscriptions.names.iter().any(|names| !names.is_empty()),
            );
            let subscribers = &mut self.pubsub.0[topic as usize];
            if subscribers.get_mut(name).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                subscribers.remove(name);
            }
        }
    }

    pub(super) fn unsubscribe_silently(&mut self, id: ClientId) {
        for topic in Topic::ALL {
            let names =
                self.clients.get(id).map(|client| client.subscriptions.of(topic).clone()).unwrap_or_default();
            names.iter().for_each(|name| self.unsubscribe(id, topic, name));
        }
    }

    /// Publishes on a channel or a shard channel. Returns how many subscriptions received it.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let payload = if message.len() > MAX_INLINE {
            Payload::Long(Bytes::copy_from_slice(message))
        } else {
            Payload::Short(message)
        };
        let kind: &[u8] = if topic == Topic::ShardChannel { b"smessage" } else { b"message" };
        let direct = self.pubsub.subscribers(topic).get(channel);
        let mut count = direct.map_or(0, |ids| deliver(&mut self.clients, ids, &[kind, channel], &payload));
        if topic == Topic::Channel {
            for (pattern, ids) in self.pubsub.subscribers(Topic::Pattern) {
                if glob::matches(pattern, channel) {
                    count += deliver(&mut self.clients, ids, &[b"pmessage", pattern, channel], &payload);
                }
            }
        }
        if count > 0 && matches!(payload, Payload::Long(_)) {
            self.clients.piled += message.len();
        }
        count
    }

    pub(super) fn publish_event(&mut self, database: usize, key: &[u8], event: Event) {
        if [Topic::Channel, Topic::Pattern].iter().all(|&topic| self.pubsub.subscribers(topic).is_empty()) {
            return;
        }
        let (database, name) = (number::format_integer(database), event.name.as_bytes());
        for (class, prefix, suffix, message) in [
            (EventClasses::KEYSPACE, b"__keyspace@", key, name),
            (EventClasses::KEYEVENT, b"__keyevent@", name, key),
        ] {
            if self.settings.notify_keyspace_events.contains(class) {
                self.publish(Topic::Channel, &[prefix, &*database, b"__:", suffix].concat(), message);
            }
        }
    }
}
