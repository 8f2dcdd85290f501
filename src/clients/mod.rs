//! The state of connections, and what the server does for them between their commands.

mod blocking;
mod client;
mod info;
mod key_map;
mod memory_limit;
mod monitors;
mod notifications;
mod pause;
mod pubsub;
mod registry;
mod reply_limit;
mod table;
mod tracking;
mod transactions;

pub use blocking::{Awaited, Quorum, Waiter};
pub use client::{Client, ClientFlags, ConnectionStats, Peer};
pub use notifications::Notification;
pub use registry::{Close, Notice};
pub use reply_limit::ReplyLimit;
pub use tracking::{Tracker, TrackingMode};
pub use transactions::Transaction;

use crate::config::Settings;
use crate::context::ClientId;

/// Each part borrows the registry when it has to reach a client.
pub struct Clients {
    pub registry: registry::Registry,
    pub blocking: blocking::Blocking,
    pub watches: transactions::Watches,
    pub pubsub: pubsub::PubSub,
    pub tracking: tracking::Tracking,
    pub monitors: monitors::Monitors,
    pub pause: pause::Pause,
}

impl Clients {
    pub fn new(settings: &Settings) -> Self {
        Self {
            registry: registry::Registry::new(settings),
            blocking: Default::default(),
            watches: Default::default(),
            pubsub: Default::default(),
            tracking: Default::default(),
            monitors: Default::default(),
            pause: Default::default(),
        }
    }

    /// Ends whatever the server is doing for a client between its commands, as for RESET.
    pub fn release(&mut self, id: ClientId) {
        self.blocking.remove(id);
        let Some(client) = self.registry.get_mut(id) else { return };
        self.watches.unwatch_all(client);
        self.pubsub.unsubscribe_all(client);
        self.tracking.stop(client);
        self.monitors.stop(client);
    }

    /// Whether anyone watches, tracks or waits for keys.
    #[inline]
    pub fn listen_to_keys(&self) -> bool {
        !self.watches.is_empty() || self.blocking.waits_for_keys() || self.tracking.client_count() > 0
    }
}
