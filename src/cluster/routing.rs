//! Whether this node serves a request, and where the client should go if not.

use super::{Cluster, Node};
use crate::config::{EndpointType, Settings};
use crate::resp::CommandError;
use crate::slot::Slot;

/// A command, or a whole transaction, whose keys are in one slot.
#[derive(Clone, Copy)]
pub struct SlotRequest {
    pub slot: Slot,
    pub is_write: bool,
    /// Its "keys" are shard channels, which every node of the shard serves.
    pub is_pubsub: bool,
    /// The client has sent ASKING, or READONLY.
    pub is_asking: bool,
    pub accepts_replica: bool,
    /// It is MIGRATE, which works on whatever keys of a moving slot are here.
    pub moves_keys: bool,
}

/// How many of a request's keys this node has and lacks.
#[derive(Clone, Copy, Default)]
pub struct KeyCounts {
    pub present: usize,
    pub missing: usize,
    /// They are not all the same key.
    pub are_several: bool,
}

#[derive(Clone, Copy)]
pub enum Redirect<'a> {
    Moved(Slot, &'a Node),
    Ask(Slot, &'a Node),
    CrossSlot,
    /// The keys are split between the two ends of a migration.
    TryAgain,
    Unserved,
    Down,
    DownForWrites,
}

impl Cluster {
    /// Whether any request for the slot is served here, whatever its keys.
    #[inline]
    pub fn serves_outright(&self, slot: Slot) -> bool {
        self.is_up() && self.myself.slots.contains(slot) && !self.migrating.contains_key(&slot)
    }

    /// Whether the slot belongs to this node or to its primary.
    pub fn is_in_my_shard(&self, slot: Slot) -> bool {
        self.primary_or_self(&self.myself).slots.contains(slot)
    }

    /// `count_keys` is called only for a slot that is being moved.
    pub fn route(
        &self,
        settings: &Settings,
        request: SlotRequest,
        count_keys: impl FnOnce() -> KeyCounts,
    ) -> Result<(), Redirect<'_>> {
        let slot = request.slot;
        let owner = if self.is_in_my_shard(slot) {
            self.primary_or_self(&self.myself)
        } else {
            self.owner(slot).ok_or(Redirect::Unserved)?
        };
        if !self.is_up() {
            check_while_down(settings, request)?;
        }
        if owner.id == self.myself.id {
            let target = self.migrating.get(&slot).and_then(|&id| self.node(id));
            let Some(target) = target.filter(|_| !request.moves_keys && !request.is_pubsub) else {
                return Ok(());
            };
            return match count_keys() {
                KeyCounts { missing: 0, .. } => Ok(()),
                KeyCounts { present: 0, .. } => Err(Redirect::Ask(slot, target)),
                _ => Err(Redirect::TryAgain),
            };
        }
        if self.importing.contains_key(&slot) && (request.is_asking || request.moves_keys) {
            if request.moves_keys || request.is_pubsub {
                return Ok(());
            }
            let keys = count_keys();
            return if keys.are_several && keys.missing > 0 { Err(Redirect::TryAgain) } else { Ok(()) };
        }
        let suits_replica = !request.is_write && (request.accepts_replica || request.is_pubsub);
        if suits_replica && self.myself.primary == Some(owner.id) {
            return Ok(());
        }
        Err(Redirect::Moved(slot, owner))
    }
}

fn check_while_down(settings: &Settings, request: SlotRequest) -> Result<(), Redirect<'static>> {
    let is_allowed = if request.is_pubsub {
        settings.cluster_allow_pubsubshard_when_down
    } else {
        settings.cluster_allow_reads_when_down
    };
    if !is_allowed {
        Err(Redirect::Down)
    } else if request.is_write {
        Err(Redirect::DownForWrites)
    } else {
        Ok(())
    }
}

impl Node {
    /// Where clients are sent. None tells them to use the host that they know already.
    pub fn endpoint(&self, settings: &Settings) -> Option<&str> {
        match settings.cluster_preferred_endpoint_type {
            EndpointType::Ip => Some(&self.address.ip),
            EndpointType::Hostname if self.hostname.is_empty() => Some("?"),
            EndpointType::Hostname => Some(&self.hostname),
            EndpointType::Unknown => None,
        }
    }
}

impl Redirect<'_> {
    /// The error for a client, which is sent to a port of the kind that it is using.
    pub fn error(self, settings: &Settings, uses_tls: bool) -> CommandError {
        let to = |code: &str, slot: Slot, node: &Node| {
            let host = node.endpoint(settings).unwrap_or_default();
            CommandError::Redirect(
                format!("{code} {slot} {host}:{}", node.address.client_port(uses_tls)).into(),
            )
        };
        let line = match self {
            Self::Moved(slot, node) => return to("MOVED", slot, node),
            Self::Ask(slot, node) => return to("ASK", slot, node),
            Self::CrossSlot => "CROSSSLOT Keys in request don't hash to the same slot",
            Self::TryAgain => "TRYAGAIN Multiple keys request during rehashing of slot",
            Self::Unserved => "CLUSTERDOWN Hash slot not served",
            Self::Down => "CLUSTERDOWN The cluster is down",
            Self::DownForWrites => "CLUSTERDOWN The cluster is down and only accepts read commands",
        };
        CommandError::Redirect(line.into())
    }
}
