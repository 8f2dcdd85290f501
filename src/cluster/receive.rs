//! Takes each packet to the part of the protocol that it concerns.

use super::packet::{Beat, Body, Header, Heartbeat, Packet};
use super::{Action, Cluster, Env, LinkId, NodeAddress, NodeFlags};

impl Cluster {
    pub fn receive(&mut self, env: &Env, link: LinkId, packet: Packet) {
        let Packet { header, body } = packet;
        if let Some(count) = self.stats.received.get_mut(usize::from(body.type_number())) {
            *count += 1;
        }
        if self.dropped_type == Some(body.type_number()) {
            return;
        }
        // Packets may still arrive from a link that this node has closed.
        let Some(record) = self.links.all.get_mut(&link) else { return };
        record.heard_at = env.now;
        let is_member = self.note_sender(env, link, &header);
        match body {
            Body::Heartbeat(beat, heartbeat) => self.receive_heartbeat(env, link, &header, beat, heartbeat),
            // A stranger is answered, so that it can complete a handshake, but is not believed.
            _ if !is_member => {}
            Body::Fail(id) => self.mark_failed(env, id),
            Body::Publish(message) => self.actions.push(Action::Deliver(message)),
            Body::VoteRequest => self.consider_vote(env, &header),
            Body::Vote => self.count_vote(env, &header),
            Body::Update(claim) => self.receive_update(env, &claim),
            Body::PauseRequest => self.pause_for(env, header.sender),
            Body::Other(_) => {}
        }
    }

    /// Notes what any packet tells. False if its sender is not a member.
    fn note_sender(&mut self, env: &Env, link: LinkId, header: &Header) -> bool {
        let Some(sender) = self.peers.get_mut(&header.sender) else { return false };
        if sender.is(NodeFlags::HANDSHAKE) {
            return false;
        }
        sender.heard_at = Some(env.now);
        sender.replication_offset = header.replication_offset;
        if let Some(record) = self.links.all.get_mut(&link).filter(|record| record.node.is_none()) {
            record.node = Some(sender.id);
            let replaced = sender.inbound.replace(link);
            self.close_link(replaced);
        }
        if header.current_epoch > self.current_epoch {
            self.current_epoch = header.current_epoch;
            self.save_before_acting();
        }
        self.note_paused_primary(env, header);
        true
    }

    fn receive_heartbeat(
        &mut self,
        env: &Env,
        link: LinkId,
        header: &Header,
        beat: Beat,
        heartbeat: Heartbeat,
    ) {
        if matches!(link, LinkId::Outbound(_)) && !self.confirm_identity(env, link, header) {
            return;
        }
        if beat != Beat::Pong {
            self.learn_addresses(env, link, header, beat);
        }
        let sender = self.peers.get_mut(&header.sender).filter(|node| !node.is(NodeFlags::HANDSHAKE));
        if let Some(sender) = sender {
            let no_failover = header.node_flags.contains(NodeFlags::NO_FAILOVER);
            sender.flags.set(NodeFlags::NO_FAILOVER, no_failover);
            if beat == Beat::Pong && sender.outbound == Some(link) {
                self.note_answer(env, header.sender);
            }
            self.absorb_role_and_slots(env, link, header);
            self.absorb_heartbeat(env, header.sender, heartbeat);
        }
        if beat != Beat::Pong {
            self.send_heartbeat(env, link, Some(header.sender), Beat::Pong);
        }
    }

    /// Checks who has answered on a link that this node opened. False if the link has been given up.
    fn confirm_identity(&mut self, env: &Env, link: LinkId, header: &Header) -> bool {
        let expected = self.links.all.get(&link).and_then(|link| self.peers.get(&link.node?));
        let Some(expected) = expected else { return false };
        let id = expected.id;
        if !expected.is(NodeFlags::HANDSHAKE) {
            if id != header.sender {
                tracing::warn!("Node {expected} has lost its address: node {} answers there", header.sender);
                self.move_node(id, NodeAddress::default());
            }
            return id == header.sender;
        }
        let mut address = header.address.resolve(env.settings.tls_cluster);
        if address.ip.is_empty() {
            address.ip = expected.address.ip.clone();
        }
        if self.node(header.sender).is_some() {
            self.remove_node(id);
            self.move_node(header.sender, address);
            return false;
        }
        self.finish_handshake(id, header.sender);
        // CLUSTER MEET names only one of the ports for clients.
        if let Some(node) = self.peers.get_mut(&header.sender) {
            node.address.port = address.port;
            node.address.tls_port = address.tls_port;
        }
        true
    }

    /// The ends of the link on which a ping comes show where its sender is, and where this node is.
    fn learn_addresses(&mut self, env: &Env, link: LinkId, header: &Header, beat: Beat) {
        let Some(ends) = self.links.all.get(&link).and_then(|link| link.ends) else { return };
        if beat == Beat::Meet || self.myself.address.ip.is_empty() {
            self.learn_own_ip(ends.local);
        }
        let mut address = header.address.resolve(env.settings.tls_cluster);
        if address.ip.is_empty() {
            address.ip = ends.remote.to_string();
        }
        if self.node(header.sender).is_some() {
            self.move_node(header.sender, address);
        } else if beat == Beat::Meet {
            self.begin_handshake(env, address, NodeFlags::empty());
        }
    }
}
