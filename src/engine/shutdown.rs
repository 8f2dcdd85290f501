//! Stopping: waits for replicas to catch up, and makes the data safe.

use std::io;

use super::Engine;
use crate::clients::Awaited;
use crate::clock::{Nanos, SECOND};
use crate::config::ShutdownOptions;
use crate::context::Timeout;
use crate::resp::{Argv, CommandError};
use crate::storage::Worker;

#[derive(Clone, Copy, Default)]
pub struct Shutdown {
    /// Whether to write the dump file. By default, if there are save points.
    pub saves: Option<bool>,
    /// Stops even if the data cannot be made safe.
    pub is_forced: bool,
}

impl Shutdown {
    pub const FAILED: CommandError = CommandError::Message("Errors trying to SHUTDOWN. Check logs.");
}

/// A shutdown that waits for replicas.
#[derive(Clone, Copy)]
pub(super) struct PendingShutdown {
    how: Shutdown,
    deadline: Nanos,
}

impl Engine {
    /// Shuts down: unless NOW, once the replicas have caught up or `shutdown-timeout` has passed. True if it waits.
    pub fn shut_down_with(&mut self, options: ShutdownOptions) -> io::Result<bool> {
        let is_stated = options.intersects(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE);
        let saves = is_stated.then_some(options.contains(ShutdownOptions::SAVE));
        let how = Shutdown { saves, is_forced: options.contains(ShutdownOptions::FORCE) };
        let is_now = options.contains(ShutdownOptions::NOW) || self.cx.settings.shutdown_timeout == 0;
        if is_now || self.scripts.busy.is_some() || !self.replication.has_lagging_replica(&self.cx) {
            return self.shut_down(how).map(|()| false);
        }
        tracing::info!("Waiting for replicas before shutting down");
        let deadline = self
            .shutdown_deadline()
            .unwrap_or(self.cx.instant() + self.cx.settings.shutdown_timeout * SECOND);
        self.pending_shutdown = Some(PendingShutdown { how, deadline });
        self.replicate(|replication, _| replication.request_acks());
        Ok(true)
    }

    /// Makes the current client wait for the shutdown, so that it hears of a failure.
    pub fn await_shutdown(&mut self, argv: Argv) {
        if self.cx.may_block() {
            self.block_without_keys(argv, Awaited::Shutdown, Timeout::NEVER);
        }
    }

    pub(super) fn advance_shutdown(&mut self) {
        let Some(PendingShutdown { how, deadline }) = self.pending_shutdown else { return };
        let is_lagging = self.replication.has_lagging_replica(&self.cx);
        if self.stopping || (is_lagging && self.cx.instant() < deadline) {
            return;
        }
        if is_lagging {
            tracing::warn!("Lagging replica left behind after shutdown-timeout");
        }
        if self.shut_down(how).is_err() && !self.stopping {
            self.abort_shutdown();
        }
    }

    /// When a shutdown that waits for replicas will go ahead without them.
    pub fn shutdown_deadline(&self) -> Option<Nanos> {
        self.pending_shutdown.map(|pending| pending.deadline)
    }

    /// False if no shutdown is waiting.
    pub fn abort_shutdown(&mut self) -> bool {
        if self.pending_shutdown.take().is_none() {
            return false;
        }
        tracing::warn!("Shutdown aborted");
        let askers = self
            .clients
            .blocking
            .keyless_waiters()
            .filter(|(_, awaited)| matches!(awaited, Awaited::Shutdown));
        for id in askers.map(|(id, _)| id).collect::<Vec<_>>() {
            self.unblock(id, None);
        }
        self.refresh_checks();
        true
    }

    /// Saves what has to be saved, and sets `stopping` unless that fails and the stop is not forced.
    pub fn shut_down(&mut self, how: Shutdown) -> io::Result<()> {
        // Abandoning a sync's load leaves the old data, which can be saved. Any other load leaves nothing to save.
        if self.persistence.loading().is_some() {
            self.replicate(|replication, cx| replication.close_link(cx));
        }
        let outcome = if self.persistence.loading().is_some() { Ok(()) } else { self.make_safe(how) };
        if let Err(error) = &outcome {
            let consequence = if how.is_forced { "stopping all the same" } else { "not stopping" };
            tracing::warn!("The data is not safe on disk, {consequence}: {error}");
        }
        if outcome.is_ok() || how.is_forced {
            self.stopping = true;
            self.persistence.take_snapshot(&mut self.cx);
            self.persistence.storage.wait(Worker::Snapshots);
        }
        outcome
    }

    fn make_safe(&mut self, how: Shutdown) -> io::Result<()> {
        let is_mid_write = self.scripts.busy.as_ref().is_some_and(|busy| busy.has_written);
        let logged = if self.persistence.aof.lacks_base() && !is_mid_write {
            self.rewrite_now()
        } else {
            self.persistence.sync_aof(&mut self.cx)
        };
        // NOSAVE is the way out of a server whose disk is gone.
        let logged = logged.or_else(|error| if how.saves == Some(false) { Ok(()) } else { Err(error) });
        if !how.saves.unwrap_or(!self.cx.settings.save.is_empty()) {
            let settings = &self.cx.settings;
            if settings.warm_restart && !settings.appendonly && how.saves.is_none() && !is_mid_write {
                self.save_warm();
            }
            return logged;
        }
        if is_mid_write {
            tracing::warn!("Not saving, because a script is half way through its writes");
            return logged;
        }
        self.save().and(logged)
    }
}
