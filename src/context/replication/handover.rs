//! FAILOVER and SHUTDOWN: both hold writes back until replicas have caught up.

use std::io;

use super::Replica;
use crate::clock::{Nanos, SECOND};
use crate::config::Address;
use crate::config::ShutdownOptions;
use crate::context::{ClientId, Context, Shutdown, Timeout};
use crate::resp::Argv;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailoverStage {
    WaitingForSync,
    /// This server is a replica already, and is asking the target to take over.
    InProgress,
}

pub struct Failover {
    pub stage: FailoverStage,
    /// Any replica will do without one.
    pub target: Option<Address>,
    pub deadline: Option<Nanos>,
    /// At the deadline the target takes over, whatever it lacks.
    pub is_forced: bool,
}

/// A shutdown that waits for replicas.
pub(super) struct Farewell {
    how: Shutdown,
    deadline: Nanos,
    askers: Vec<ClientId>,
}

impl Context {
    fn hold_writes_if_needed(&mut self) {
        self.hold_writes(self.replication.failover.is_some() || self.replication.farewell.is_some());
    }

    fn has_caught_up(&self, replica: &Replica) -> bool {
        replica.is_online() && replica.acked >= self.replication_offset()
    }

    pub fn begin_failover(&mut self, failover: Failover) {
        tracing::info!("FAILOVER requested");
        (self.replication.failover, self.replication.wants_acks) = (Some(failover), true);
        self.hold_writes_if_needed();
    }

    pub(super) fn advance_failover(&mut self) {
        let Some(failover @ Failover { stage: FailoverStage::WaitingForSync, .. }) =
            &self.replication.failover
        else {
            return;
        };
        let ready = self.replication.replicas.iter().filter(|replica| self.has_caught_up(replica));
        let mut ready = ready.map(|replica| &replica.address);
        let ready = ready.find(|&address| failover.target.as_ref().is_none_or(|target| target == address));
        let is_late = failover.deadline.is_some_and(|deadline| self.instant >= deadline);
        match ready.or(failover.target.as_ref().filter(|_| is_late && failover.is_forced)).cloned() {
            Some(target) => {
                if ready.is_none() {
                    tracing::warn!("Failover to {target} time out exceeded, failing over.");
                }
                self.replication.failover.iter_mut().for_each(|it| it.stage = FailoverStage::InProgress);
                self.follow(target);
                self.tend_link();
            }
            None if is_late => self.abort_failover("no replica caught up in time"),
            None => {}
        }
    }

    /// Makes this server the primary again, if a failover is under way.
    pub fn abort_failover(&mut self, reason: &str) {
        if self.replication.failover.is_some() {
            tracing::warn!("FAILOVER aborted: {reason}");
            self.promote();
            self.end_failover();
        }
    }

    pub(super) fn end_failover(&mut self) {
        if self.replication.failover.take().is_some() {
            self.hold_writes_if_needed();
        }
    }

    fn has_lagging_replica(&self) -> bool {
        let mut followers = self.replication.replicas.iter().filter(|replica| replica.uses_offsets);
        followers.any(|replica| replica.is_online() && !self.has_caught_up(replica))
    }

    /// Shuts down: unless NOW, once the replicas have caught up or `shutdown-timeout` has passed. True if it waits.
    pub fn shut_down_with(&mut self, options: ShutdownOptions) -> io::Result<bool> {
        let is_stated = options.intersects(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE);
        let saves = is_stated.then_some(options.contains(ShutdownOptions::SAVE));
        let how = Shutdown { saves, is_forced: options.contains(ShutdownOptions::FORCE) };
        let is_now = options.contains(ShutdownOptions::NOW) || self.settings.shutdown_timeout == 0;
        if is_now || self.scripts.busy.is_some() || !self.has_lagging_replica() {
            return self.shut_down(how).map(|()| false);
        }
        tracing::info!("Waiting for replicas before shutting down");
        let deadline = self.instant + self.settings.shutdown_timeout * SECOND;
        self.replication.farewell.get_or_insert(Farewell { how, deadline, askers: Vec::new() }).how = how;
        self.replication.wants_acks = !self.replication.is_replica();
        self.hold_writes_if_needed();
        Ok(true)
    }

    /// Makes the current client wait for the shutdown, so that it hears of a failure.
    pub fn await_shutdown(&mut self, command: Argv) {
        let id = self.client().id;
        self.replication.farewell.iter_mut().for_each(|farewell| farewell.askers.push(id));
        self.block_without_keys(Timeout::NEVER, command, |cx| {
            let id = cx.client().id;
            cx.replication
                .farewell
                .iter_mut()
                .for_each(|farewell| farewell.askers.retain(|&asker| asker != id));
            cx.reply_error(&Shutdown::FAILED);
        });
    }

    pub(super) fn advance_shutdown(&mut self) {
        let Some(Farewell { how, deadline, .. }) = self.replication.farewell else { return };
        if self.stopping || (self.has_lagging_replica() && self.instant < deadline) {
            return;
        }
        if self.has_lagging_replica() {
            tracing::warn!("Lagging replica left behind after shutdown-timeout");
        }
        if self.shut_down(how).is_err() && !self.stopping {
            self.abort_shutdown();
        }
    }

    /// When a shutdown that waits for replicas will go ahead without them.
    pub fn shutdown_deadline(&self) -> Option<Nanos> {
        self.replication.farewell.as_ref().map(|farewell| farewell.deadline)
    }

    /// False if no shutdown is waiting.
    pub fn abort_shutdown(&mut self) -> bool {
        let Some(farewell) = self.replication.farewell.take() else { return false };
        tracing::warn!("Shutdown aborted");
        farewell.askers.into_iter().for_each(|id| _ = self.unblock(id, None));
        self.hold_writes_if_needed();
        true
    }
}
