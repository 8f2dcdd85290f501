//! What one node knows of another, or of itself.

use std::collections::BTreeMap;
use std::fmt;

use bitflags::bitflags;
use rand::{Rng, RngExt};

use super::{LinkId, Millis, SlotSet};
use crate::words::hex;

/// Forty lower-case letters or digits. A shard's id has the same form.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId([u8; Self::LEN]);

impl NodeId {
    pub const LEN: usize = 40;

    pub fn parse(text: &[u8]) -> Option<Self> {
        let id = Self(text.try_into().ok()?);
        text.iter().all(|byte| byte.is_ascii_digit() || byte.is_ascii_lowercase()).then_some(id)
    }

    pub(super) fn random(rng: &mut impl Rng) -> Self {
        Self::parse(hex(&rng.random::<[u8; Self::LEN / 2]>()).as_bytes()).expect("it is hexadecimal")
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

bitflags! {
    /// With their values on the bus. Newer servers offer features by further bits, which must not be echoed.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        /// This node has had no answer from it for the node timeout.
        const PFAIL = 1 << 2;
        /// Nor has a majority of the primaries.
        const FAIL = 1 << 3;
        const MYSELF = 1 << 4;
        /// Only its address is known; its id is a placeholder.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// It is greeted with MEET, which makes it accept this node.
        const MEET = 1 << 7;
        /// A primary that is meant to have replicas, so a spare one may move to it.
        const WANTS_REPLICAS = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }
}

impl NodeFlags {
    pub const ROLE: Self = Self::PRIMARY.union(Self::REPLICA);
    pub const FAILING: Self = Self::PFAIL.union(Self::FAIL);
}

/// A port of zero is one that the node does not have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeAddress {
    /// Empty while unknown. `cluster-announce-ip` may make it a host name.
    pub ip: String,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl NodeAddress {
    pub fn client_port(&self, uses_tls: bool) -> u16 {
        if uses_tls { self.tls_port } else { self.port }
    }
}

pub struct Node {
    pub id: NodeId,
    pub flags: NodeFlags,
    pub address: NodeAddress,
    pub hostname: String,
    /// `cluster-announce-human-nodename`.
    pub label: String,
    /// A replica's primary, which need not be known here.
    pub primary: Option<NodeId>,
    /// The version of its claim to its slots. The highest one wins.
    pub config_epoch: u64,
    /// No two nodes' sets overlap.
    pub slots: SlotSet,
    pub replication_offset: u64,
    /// As it last said; `Cluster::shard_of` has the one that counts.
    pub(super) shard: NodeId,
    /// The link that this node has opened to it, and the one that it has opened to this node.
    pub(super) outbound: Option<LinkId>,
    pub(super) inbound: Option<LinkId>,
    pub(super) added_at: Millis,
    /// When the oldest unanswered ping was sent, and the latest ping.
    pub(super) awaited_since: Option<Millis>,
    pub(super) pinged_at: Millis,
    /// When it last answered a ping, from this node or from one that has told of it.
    pub(super) answered_at: Option<Millis>,
    /// When any packet last came from it.
    pub(super) heard_at: Option<Millis>,
    pub(super) failed_at: Millis,
    /// The primaries that cannot reach it, and when each last said so.
    pub(super) failure_reports: BTreeMap<NodeId, Millis>,
    /// When this node last voted for one of its replicas.
    pub(super) voted_at: Option<Millis>,
    /// Since when it has been a primary without a working replica.
    pub(super) orphaned_at: Option<Millis>,
}

impl Node {
    pub(super) fn new(id: NodeId, flags: NodeFlags, address: NodeAddress, now: Millis) -> Self {
        Self {
            id,
            flags,
            address,
            hostname: String::new(),
            label: String::new(),
            primary: None,
            config_epoch: 0,
            slots: SlotSet::default(),
            replication_offset: 0,
            shard: id,
            outbound: None,
            inbound: None,
            added_at: now,
            awaited_since: None,
            pinged_at: now,
            answered_at: None,
            heard_at: None,
            failed_at: now,
            failure_reports: BTreeMap::new(),
            voted_at: None,
            orphaned_at: None,
        }
    }

    /// Whether it has any of the flags.
    #[inline]
    pub fn is(&self, flags: NodeFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Only primaries with slots count towards a majority.
    pub fn is_voter(&self) -> bool {
        self.is(NodeFlags::PRIMARY) && !self.slots.is_empty()
    }

    pub(super) fn make_primary(&mut self) {
        if self.is(NodeFlags::REPLICA) {
            self.flags |= NodeFlags::WANTS_REPLICAS;
        }
        self.flags = (self.flags - NodeFlags::REPLICA) | NodeFlags::PRIMARY;
        self.primary = None;
    }

    pub(super) fn make_replica(&mut self, primary: NodeId) {
        self.flags = (self.flags - NodeFlags::PRIMARY - NodeFlags::WANTS_REPLICAS) | NodeFlags::REPLICA;
        self.primary = Some(primary);
    }
}

/// For the log.
impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.label {
            "" => write!(formatter, "{} ({}:{})", self.id, self.address.ip, self.address.port),
            label => write!(formatter, "{} ({label})", self.id),
        }
    }
}
