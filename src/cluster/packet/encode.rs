//! Writing a packet.

use bytes::{BufMut, Bytes};

use super::*;

impl Packet {
    pub fn encode(&self) -> Bytes {
        let mut gossip_count = 0;
        let mut extension_count = 0;
        let mut output = vec![0; HEADER_LEN];
        match &self.body {
            Body::Heartbeat(_, heartbeat) => {
                gossip_count = heartbeat.gossip.len() as u16;
                for gossip in &heartbeat.gossip {
                    put_gossip(&mut output, gossip);
                }
                extension_count = put_extensions(&mut output, heartbeat);
            }
            Body::Fail(id) => output.put_slice(id.as_bytes()),
            Body::Publish(Message { channel, payload, .. }) => {
                output.reserve_exact(8 + channel.len() + payload.len());
                output.put_u32(channel.len() as u32);
                output.put_u32(payload.len() as u32);
                output.put_slice(channel);
                output.put_slice(payload);
            }
            Body::Update(claim) => {
                output.put_u64(claim.config_epoch);
                output.put_slice(claim.owner.as_bytes());
                claim.slots.write(&mut output);
            }
            Body::VoteRequest | Body::Vote | Body::PauseRequest | Body::Other(_) => {}
        }
        let header = self.encode_header(output.len() as u32, gossip_count, extension_count);
        output[..HEADER_LEN].copy_from_slice(&header);
        output.into()
    }

    fn encode_header(&self, packet_len: u32, gossip_count: u16, extension_count: u16) -> Vec<u8> {
        let header = &self.header;
        let mut output = Vec::with_capacity(HEADER_LEN);
        output.put_slice(SIGNATURE);
        output.put_u32(packet_len);
        output.put_u16(VERSION);
        output.put_u16(header.address.port);
        output.put_u16(self.body.type_number());
        output.put_u16(gossip_count);
        output.put_u64(header.current_epoch);
        output.put_u64(header.config_epoch);
        output.put_u64(header.replication_offset);
        output.put_slice(header.sender.as_bytes());
        header.slots.write(&mut output);
        output.put_slice(header.primary.as_ref().map_or(&[0; NodeId::LEN], NodeId::as_bytes));
        put_ip(&mut output, &header.address.ip);
        output.put_u16(extension_count);
        output.put_bytes(0, UNUSED_LEN);
        output.put_u16(header.address.other_port);
        output.put_u16(header.address.bus_port);
        output.put_u16(header.node_flags.bits());
        output.put_slice(&[header.is_cluster_down.into(), header.flags.bits(), 0, 0]);
        output
    }
}

fn put_ip(output: &mut Vec<u8>, ip: &str) {
    let ip = &ip.as_bytes()[..ip.len().min(IP_LEN - 1)];
    output.put_slice(ip);
    output.put_bytes(0, IP_LEN - ip.len());
}

fn put_gossip(output: &mut Vec<u8>, gossip: &Gossip) {
    output.put_slice(gossip.id.as_bytes());
    output.put_u32(gossip.ping_sent);
    output.put_u32(gossip.pong_received);
    put_ip(output, &gossip.address.ip);
    output.put_u16(gossip.address.port);
    output.put_u16(gossip.address.bus_port);
    output.put_u16(gossip.flags.bits());
    output.put_u16(gossip.address.other_port);
    output.put_u16(0);
}

/// Returns how many there are.
fn put_extensions(output: &mut Vec<u8>, heartbeat: &Heartbeat) -> u16 {
    let mut count = 0;
    let mut put = |kind: u16, data: &[u8]| {
        let padded = data.len().next_multiple_of(8);
        output.put_u32((EXTENSION_HEADER_LEN + padded) as u32);
        output.put_u16(kind);
        output.put_u16(0);
        output.put_slice(data);
        output.put_bytes(0, padded - data.len());
        count += 1;
    };
    for (kind, name) in [(HOSTNAME, &heartbeat.hostname), (LABEL, &heartbeat.label)] {
        if !name.is_empty() {
            put(kind, &[name.as_bytes(), b"\0"].concat());
        }
    }
    for (id, seconds) in &heartbeat.forgotten {
        put(FORGOTTEN_NODE, &[id.as_bytes(), &seconds.to_be_bytes()].concat());
    }
    if let Some(shard) = heartbeat.shard {
        put(SHARD_ID, shard.as_bytes());
    }
    count
}
