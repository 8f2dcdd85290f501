//! FAILOVER: writes are held back until a replica has caught up, and then it takes over.

use super::{Replica, Replication};
use crate::clock::Nanos;
use crate::config::Address;
use crate::context::Context;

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

impl Replication {
    fn has_caught_up(&self, cx: &Context, replica: &Replica) -> bool {
        replica.is_online() && replica.acked >= self.offset(cx)
    }

    /// Whether a replica that reports its offset has yet to reach the end of the stream.
    pub fn has_lagging_replica(&self, cx: &Context) -> bool {
        self.replicas
            .iter()
            .any(|replica| replica.uses_offsets && replica.is_online() && !self.has_caught_up(cx, replica))
    }

    pub fn begin_failover(&mut self, failover: Failover) {
        tracing::info!("FAILOVER requested");
        self.failover = Some(failover);
        self.request_acks();
    }

    /// Hands over if the time has come. No command may be running.
    pub fn advance_failover(&mut self, cx: &mut Context) {
        let Some(failover @ Failover { stage: FailoverStage::WaitingForSync, .. }) = &self.failover else {
            return;
        };
        let mut caught_up = self
            .replicas
            .iter()
            .filter(|replica| self.has_caught_up(cx, replica))
            .map(|replica| &replica.address);
        let ready =
            caught_up.find(|&address| failover.target.as_ref().is_none_or(|target| target == address));
        let is_late = failover.deadline.is_some_and(|deadline| cx.instant() >= deadline);
        let target = match (ready, &failover.target) {
            (Some(target), _) => target.clone(),
            (None, Some(target)) if is_late && failover.is_forced => {
                tracing::warn!("Failover to {target} time out exceeded, failing over.");
                target.clone()
            }
            _ if is_late => return self.abort_failover(cx, "no replica caught up in time"),
            _ => return,
        };
        if let Some(failover) = &mut self.failover {
            failover.stage = FailoverStage::InProgress;
        }
        self.follow(cx, target);
        self.connect_if_due(cx);
    }

    /// Makes this server the primary again, if a failover is under way.
    pub fn abort_failover(&mut self, cx: &mut Context, reason: &str) {
        if self.failover.take().is_some() {
            tracing::warn!("FAILOVER aborted: {reason}");
            self.promote(cx);
        }
    }
}
