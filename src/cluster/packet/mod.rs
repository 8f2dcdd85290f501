//! The packets of the cluster bus, as Redis 7.4 sends them. Numbers are big-endian.
//!
//! ```text
//!    0  "RCmb", length u32, version u16, port u16, type u16, gossip count u16
//!   16  current epoch u64, config epoch u64, replication offset u64, sender [40]
//!   80  slots [2048], primary [40], announced ip [46], extension count u16, unused [30]
//! 2246  other port u16, bus port u16, node flags u16, cluster state u8, packet flags [3]
//! 2256  the body
//! ```

mod decode;
mod encode;

#[cfg(test)]
pub use decode::BadPacket;
pub use decode::packet_len;

use bitflags::bitflags;
use bytes::Bytes;

use super::{NodeAddress, NodeFlags, NodeId, SlotSet};

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LEN: usize = 2256;
const GOSSIP_LEN: usize = 104;
const IP_LEN: usize = 46;
const UNUSED_LEN: usize = 30;

/// An extension is a length u32, a type u16, two unused bytes, and data that is padded to eight bytes.
const EXTENSION_HEADER_LEN: usize = 8;
const HOSTNAME: u16 = 0;
const LABEL: u16 = 1;
const FORGOTTEN_NODE: u16 = 2;
const SHARD_ID: u16 = 3;

const PING: u16 = 0;
const PONG: u16 = 1;
const MEET: u16 = 2;
const FAIL: u16 = 3;
const PUBLISH: u16 = 4;
const VOTE_REQUEST: u16 = 5;
const VOTE: u16 = 6;
const UPDATE: u16 = 7;
const PAUSE_REQUEST: u16 = 8;
const PUBLISH_SHARD: u16 = 10;

/// The names that CLUSTER INFO has for the types of packet, by their numbers.
pub const TYPE_NAMES: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    pub header: Header,
    pub body: Body,
}

/// What every packet says of its sender.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub sender: NodeId,
    pub node_flags: NodeFlags,
    pub address: BusAddress,
    pub primary: Option<NodeId>,
    pub current_epoch: u64,
    /// A replica gives its primary's config epoch and slots.
    pub config_epoch: u64,
    pub slots: SlotSet,
    pub replication_offset: u64,
    pub is_cluster_down: bool,
    pub flags: PacketFlags,
}

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct PacketFlags: u8 {
        /// The sender holds back writes for a manual failover, so its offset is final.
        const PAUSED = 1;
        /// Asks for a vote although the primary has not failed.
        const FORCE_VOTE = 1 << 1;
        /// The sender understands extensions.
        const EXTENSIONS = 1 << 2;
    }
}

/// A node's address as the bus has it: `port` is for TLS if the bus itself uses TLS, and `other_port` if not.
#[derive(Clone, Debug, PartialEq)]
pub struct BusAddress {
    pub ip: String,
    pub port: u16,
    pub other_port: u16,
    pub bus_port: u16,
}

impl BusAddress {
    pub fn of(address: &NodeAddress, uses_tls: bool) -> Self {
        Self {
            ip: address.ip.clone(),
            port: address.client_port(uses_tls),
            other_port: address.client_port(!uses_tls),
            bus_port: address.bus_port,
        }
    }

    pub fn resolve(&self, uses_tls: bool) -> NodeAddress {
        NodeAddress {
            ip: self.ip.clone(),
            port: if uses_tls { self.other_port } else { self.port },
            tls_port: if uses_tls { self.port } else { self.other_port },
            bus_port: self.bus_port,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Heartbeat(Beat, Heartbeat),
    /// A majority of the primaries cannot reach this node.
    Fail(NodeId),
    Publish(Message),
    VoteRequest,
    Vote,
    /// Corrects a node whose claim to slots is out of date.
    Update(Claim),
    /// A replica asks its primary to hold back writes for a manual failover.
    PauseRequest,
    /// A module's packet, or a type from a newer server.
    Other(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that makes a stranger accept its sender.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub hostname: String,
    pub label: String,
    pub shard: Option<NodeId>,
    /// Nodes that CLUSTER FORGET has banned, each with the seconds that are left.
    pub forgotten: Vec<(NodeId, u64)>,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq)]
pub struct Gossip {
    pub id: NodeId,
    pub flags: NodeFlags,
    pub address: BusAddress,
    /// Unix seconds, or zero.
    pub ping_sent: u32,
    pub pong_received: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub is_sharded: bool,
    pub channel: Bytes,
    pub payload: Bytes,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub owner: NodeId,
    pub config_epoch: u64,
    pub slots: SlotSet,
}

impl Body {
    pub fn type_number(&self) -> u16 {
        match self {
            Self::Heartbeat(Beat::Ping, _) => PING,
            Self::Heartbeat(Beat::Pong, _) => PONG,
            Self::Heartbeat(Beat::Meet, _) => MEET,
            Self::Fail(_) => FAIL,
            Self::Publish(Message { is_sharded: false, .. }) => PUBLISH,
            Self::Publish(Message { is_sharded: true, .. }) => PUBLISH_SHARD,
            Self::VoteRequest => VOTE_REQUEST,
            Self::Vote => VOTE,
            Self::Update(_) => UPDATE,
            Self::PauseRequest => PAUSE_REQUEST,
            Self::Other(number) => *number,
        }
    }
}
