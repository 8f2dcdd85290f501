//! Reading a packet. Whatever it accepts is safe to put in the log and in `nodes.conf`.

use bytes::{Buf, Bytes, TryGetError};

use super::*;
use crate::config::NodeName;

/// How much of a packet `packet_len` needs.
const PREFIX_LEN: usize = 16;

/// Room for thousands of forgotten nodes.
const MAX_EXTENSION_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPacket {
    #[error("it is not the cluster bus's protocol")]
    Signature,
    #[error("its protocol has version {0}")]
    Version(u16),
    #[error("a packet's length does not fit its contents")]
    Length,
    #[error("a packet of {0} bytes is too long")]
    TooLong(usize),
    #[error("a node's id is not valid")]
    Id,
}

impl From<TryGetError> for BadPacket {
    fn from(_: TryGetError) -> Self {
        Self::Length
    }
}

type Outcome<T> = Result<T, BadPacket>;

/// What the first bytes of a packet say.
struct Prefix {
    len: usize,
    port: u16,
    type_number: u16,
    gossip_count: usize,
}

impl Prefix {
    fn read(input: &mut &[u8]) -> Outcome<Self> {
        if take(input)? != SIGNATURE {
            return Err(BadPacket::Signature);
        }
        let len = input.try_get_u32()? as usize;
        let version = input.try_get_u16()?;
        if version != VERSION {
            return Err(BadPacket::Version(version));
        }
        Ok(Self {
            len,
            port: input.try_get_u16()?,
            type_number: input.try_get_u16()?,
            gossip_count: input.try_get_u16()?.into(),
        })
    }
}

/// The length of the packet that begins with `prefix`, so that one that is too long is refused before it is read.
/// `max_message` bounds a published channel and its message together.
pub fn packet_len(prefix: &[u8; PREFIX_LEN], max_message: usize) -> Outcome<usize> {
    let prefix = Prefix::read(&mut &prefix[..])?;
    let max_body = match prefix.type_number {
        PING | PONG | MEET => prefix.gossip_count * GOSSIP_LEN + MAX_EXTENSION_BYTES,
        FAIL => NodeId::LEN,
        UPDATE => 8 + NodeId::LEN + SlotSet::BYTES,
        VOTE_REQUEST | VOTE | PAUSE_REQUEST => 0,
        _ => max_message.saturating_add(8),
    };
    match prefix.len.checked_sub(HEADER_LEN) {
        None => Err(BadPacket::Length),
        Some(body) if body > max_body => Err(BadPacket::TooLong(prefix.len)),
        Some(_) => Ok(prefix.len),
    }
}

impl Packet {
    /// `bytes` are one whole packet.
    pub fn decode(bytes: &Bytes) -> Outcome<Self> {
        let input = &mut &bytes[..];
        let prefix = Prefix::read(input)?;
        let (header, extension_count) = read_header(input, prefix.port)?;
        let mut heartbeat = |beat| {
            let heartbeat = read_heartbeat(input, prefix.gossip_count, extension_count)?;
            Outcome::Ok(Body::Heartbeat(beat, heartbeat))
        };
        let body = match prefix.type_number {
            PING => heartbeat(Beat::Ping)?,
            PONG => heartbeat(Beat::Pong)?,
            MEET => heartbeat(Beat::Meet)?,
            FAIL => Body::Fail(read_id(input)?),
            PUBLISH | PUBLISH_SHARD => {
                let channel_len = input.try_get_u32()? as usize;
                let payload_len = input.try_get_u32()? as usize;
                Body::Publish(Message {
                    is_sharded: prefix.type_number == PUBLISH_SHARD,
                    channel: bytes.slice_ref(take_slice(input, channel_len)?),
                    payload: bytes.slice_ref(take_slice(input, payload_len)?),
                })
            }
            VOTE_REQUEST => Body::VoteRequest,
            VOTE => Body::Vote,
            UPDATE => Body::Update(Claim {
                config_epoch: input.try_get_u64()?,
                owner: read_id(input)?,
                slots: SlotSet::from_bytes(take(input)?),
            }),
            PAUSE_REQUEST => Body::PauseRequest,
            other => {
                *input = &[];
                Body::Other(other)
            }
        };
        if prefix.len != bytes.len() || !input.is_empty() {
            return Err(BadPacket::Length);
        }
        Ok(Self { header, body })
    }
}

/// What follows the prefix, and the number of extensions.
fn read_header(input: &mut &[u8], port: u16) -> Outcome<(Header, u16)> {
    let current_epoch = input.try_get_u64()?;
    let config_epoch = input.try_get_u64()?;
    let replication_offset = input.try_get_u64()?;
    let sender = read_id(input)?;
    let slots = SlotSet::from_bytes(take(input)?);
    let primary = match take::<{ NodeId::LEN }>(input)? {
        [0, ..] => None,
        id => Some(NodeId::parse(id).filter(|&id| id != sender).ok_or(BadPacket::Id)?),
    };
    let ip = name(take::<IP_LEN>(input)?, NodeName::Ip);
    let extension_count = input.try_get_u16()?;
    take::<UNUSED_LEN>(input)?;
    let address = BusAddress { ip, port, other_port: input.try_get_u16()?, bus_port: input.try_get_u16()? };
    let node_flags = NodeFlags::from_bits_truncate(input.try_get_u16()?);
    let &[state, flags, _, _] = take(input)?;
    let header = Header {
        sender,
        node_flags,
        address,
        primary,
        current_epoch,
        config_epoch,
        slots,
        replication_offset,
        is_cluster_down: state != 0,
        flags: PacketFlags::from_bits_truncate(flags),
    };
    Ok((header, extension_count))
}

fn read_heartbeat(input: &mut &[u8], gossip_count: usize, extension_count: u16) -> Outcome<Heartbeat> {
    let mut heartbeat = Heartbeat::default();
    for _ in 0..gossip_count {
        heartbeat.gossip.push(read_gossip(input)?);
    }
    for _ in 0..extension_count {
        let len = input.try_get_u32()? as usize;
        let kind = input.try_get_u16()?;
        input.try_get_u16()?;
        if len < EXTENSION_HEADER_LEN || !len.is_multiple_of(8) {
            return Err(BadPacket::Length);
        }
        let data = &mut take_slice(input, len - EXTENSION_HEADER_LEN)?;
        match kind {
            HOSTNAME => heartbeat.hostname = name(data, NodeName::Hostname),
            LABEL => heartbeat.label = name(data, NodeName::Label),
            FORGOTTEN_NODE => heartbeat.forgotten.push((read_id(data)?, data.try_get_u64()?)),
            SHARD_ID => heartbeat.shard = Some(read_id(data)?),
            // Redis 8 and Valkey give the further numbers different meanings.
            _ => {}
        }
    }
    Ok(heartbeat)
}

fn read_gossip(input: &mut &[u8]) -> Outcome<Gossip> {
    let id = read_id(input)?;
    let ping_sent = input.try_get_u32()?;
    let pong_received = input.try_get_u32()?;
    let ip = name(take::<IP_LEN>(input)?, NodeName::Ip);
    let port = input.try_get_u16()?;
    let bus_port = input.try_get_u16()?;
    let flags = NodeFlags::from_bits_truncate(input.try_get_u16()?);
    let other_port = input.try_get_u16()?;
    input.try_get_u16()?;
    Ok(Gossip { id, flags, address: BusAddress { ip, port, other_port, bus_port }, ping_sent, pong_received })
}

fn read_id(input: &mut &[u8]) -> Outcome<NodeId> {
    NodeId::parse(take::<{ NodeId::LEN }>(input)?).ok_or(BadPacket::Id)
}

/// The text before the first zero byte. A name that is not valid counts as none, since a peer may allow more.
fn name(field: &[u8], kind: NodeName) -> String {
    let text = &field[..memchr::memchr(0, field).unwrap_or(field.len())];
    kind.check(text).unwrap_or_default().to_owned()
}

fn take<'a, const LEN: usize>(input: &mut &'a [u8]) -> Outcome<&'a [u8; LEN]> {
    let (taken, rest) = input.split_first_chunk().ok_or(BadPacket::Length)?;
    *input = rest;
    Ok(taken)
}

fn take_slice<'a>(input: &mut &'a [u8], len: usize) -> Outcome<&'a [u8]> {
    input.split_off(..len).ok_or(BadPacket::Length)
}
