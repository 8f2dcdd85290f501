//! Keyspace notifications: the channels on which an event is published, and what each says.

use super::Clients;
use crate::config::EventClasses;
use crate::context::Topic;
use crate::keyspace::{Event, Subkeys};
use crate::resp::number;

/// An event, and the key that it happened to.
pub struct Notification<'a> {
    /// The setting, which names the channels in use.
    pub classes: EventClasses,
    pub database: usize,
    pub key: &'a [u8],
    pub event: Event,
}

impl Clients {
    fn is_anyone_listening(&self) -> bool {
        !self.pubsub.subscribers(Topic::Channel).is_empty()
            || !self.pubsub.subscribers(Topic::Pattern).is_empty()
    }

    /// Publishes on `__<kind>@<database>__:<subject>`.
    fn notify_on(&mut self, kind: &str, database: usize, subject: &[&[u8]], message: &[u8]) {
        let mut channel = [b"__", kind.as_bytes(), b"@", &number::format_integer(database), b"__:"].concat();
        for part in subject {
            channel.extend_from_slice(part);
        }
        self.pubsub.publish(&mut self.registry, Topic::Channel, &channel, message);
    }

    pub fn notify(&mut self, Notification { classes, database, key, event }: Notification) {
        if !self.is_anyone_listening() {
            return;
        }
        let name = event.name.as_bytes();
        if classes.contains(EventClasses::KEYSPACE) {
            self.notify_on("keyspace", database, &[key], name);
        }
        if classes.contains(EventClasses::KEYEVENT) {
            self.notify_on("keyevent", database, &[name], key);
        }
    }

    pub fn notify_subkeys(
        &mut self,
        Notification { classes, database, key, event }: Notification,
        subkeys: Subkeys,
    ) {
        if !self.is_anyone_listening() {
            return;
        }
        let name = event.name.as_bytes();
        if classes.contains(EventClasses::SUBKEYSPACE) {
            self.notify_on("subkeyspace", database, &[key], &[name, b"|", subkeys.0].concat());
        }
        if classes.contains(EventClasses::SUBKEYEVENT) {
            let message = [&*number::format_integer(key.len()), b":", key, b"|", subkeys.0].concat();
            self.notify_on("subkeyevent", database, &[name], &message);
        }
        // A line break in the key would make the channel's name ambiguous.
        if classes.contains(EventClasses::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
            for subkey in subkeys {
                self.notify_on("subkeyspaceitem", database, &[key, b"\n", subkey], name);
            }
        }
        if classes.contains(EventClasses::SUBKEYSPACE_EVENT) {
            self.notify_on("subkeyspaceevent", database, &[name, b"|", key], subkeys.0);
        }
    }
}
