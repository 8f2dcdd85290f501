//! CLUSTER FAILOVER: the primary holds back writes until its replica has them all, and the replica then stands
//! for election.

use super::packet::{Body, Header, PacketFlags};
use super::{Cluster, DataState, Env, Millis, NodeFlags, NodeId};
use crate::resp::{CommandError, Outcome};

/// How long the replica tries.
const TIME_LIMIT: Millis = 5000;
/// The primary waits longer, so that it hears of a late win before it accepts another write.
const PAUSE_LIMIT: Millis = 2 * TIME_LIMIT;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailoverMode {
    /// Loses no write.
    Orderly,
    /// Without the primary's help.
    Force,
    /// Without an election either.
    Takeover,
}

pub(super) struct Handover {
    stage: Stage,
    deadline: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// On the primary, for this replica.
    HoldingWrites(NodeId),
    /// On the replica: until the primary has said at which offset it stopped, and that has been reached.
    CatchingUp(Option<u64>),
    Ready,
}

impl Cluster {
    /// Whether this primary must not change its data, or send anything more to its replicas.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        matches!(self.handover, Some(Handover { stage: Stage::HoldingWrites(_), .. }))
    }

    pub(super) fn is_handover_ready(&self) -> bool {
        matches!(self.handover, Some(Handover { stage: Stage::Ready, .. }))
    }

    pub fn begin_failover(&mut self, env: &Env, mode: FailoverMode) -> Outcome {
        let Some(primary) = self.my_primary() else {
            return Err(CommandError::Message("You should send CLUSTER FAILOVER to a replica"));
        };
        if mode == FailoverMode::Orderly && (primary.is(NodeFlags::FAIL) || primary.outbound.is_none()) {
            return Err(CommandError::Message("Master is down or failed, please use CLUSTER FAILOVER FORCE"));
        }
        tracing::warn!("Taking over from {primary}, as asked by CLUSTER FAILOVER");
        let primary = primary.id;
        let deadline = env.now + TIME_LIMIT;
        self.election = None;
        match mode {
            FailoverMode::Orderly => {
                self.handover = Some(Handover { stage: Stage::CatchingUp(None), deadline });
                self.send_to(env, primary, Body::PauseRequest);
            }
            FailoverMode::Force => {
                self.handover = Some(Handover { stage: Stage::Ready, deadline });
                self.advance_election(env);
            }
            FailoverMode::Takeover => {
                let epoch = self.begin_epoch();
                self.take_over(env, epoch);
            }
        }
        Ok(())
    }

    pub(super) fn pause_for(&mut self, env: &Env, replica: NodeId) {
        let is_own = self.node(replica).is_some_and(|node| node.primary == Some(self.myself.id));
        if is_own && self.myself.is(NodeFlags::PRIMARY) {
            tracing::warn!("Holding back writes, so that replica {replica} can take over");
            self.handover =
                Some(Handover { stage: Stage::HoldingWrites(replica), deadline: env.now + PAUSE_LIMIT });
            self.ping(env, replica);
        }
    }

    pub(super) fn note_paused_primary(&mut self, env: &Env, header: &Header) {
        if let Some(Handover { stage: Stage::CatchingUp(offset), .. }) = &mut self.handover
            && header.flags.contains(PacketFlags::PAUSED)
            && self.myself.primary == Some(header.sender)
        {
            *offset = Some(header.replication_offset);
            self.tick_handover(env);
        }
    }

    pub(super) fn tick_handover(&mut self, env: &Env) {
        let Some(handover) = &mut self.handover else { return };
        match handover.stage {
            _ if env.now > handover.deadline => {
                tracing::warn!("Manual failover timed out");
                if handover.stage == Stage::Ready {
                    // Votes that come now were given on the promise that no write would be lost.
                    self.election = None;
                }
                self.handover = None;
            }
            Stage::HoldingWrites(replica) => self.ping(env, replica),
            Stage::CatchingUp(Some(offset))
                if matches!(env.data, DataState::Following(_)) && env.replication_offset >= offset =>
            {
                handover.stage = Stage::Ready;
                self.election = None;
                self.advance_election(env);
            }
            Stage::CatchingUp(_) | Stage::Ready => {}
        }
    }
}
