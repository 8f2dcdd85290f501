//! `nodes.conf`, and the lines of CLUSTER NODES, which have the same form:
//!
//! ```text
//! id ip:port@bus-port[,hostname[,field=value]...] flags primary ping-sent pong-received epoch link-state slots...
//! ```

use std::fmt::Write;
use std::str::FromStr;

use super::{Cluster, Env, Node, NodeAddress, NodeFlags, NodeId};
use crate::config::{BUS_PORT_OFFSET, NodeName};
use crate::slot::{SLOT_COUNT, Slot};

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::PRIMARY, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::PFAIL, "fail?"),
    (NodeFlags::FAIL, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

/// What is wrong with a line.
type Parsed<T> = Result<T, &'static str>;

impl Cluster {
    pub fn nodes_file(&self, env: &Env) -> String {
        let mut text = String::new();
        for node in self.nodes().filter(|node| !node.is(NodeFlags::HANDSHAKE)) {
            let NodeAddress { ip, port, tls_port, bus_port } = &node.address;
            _ = write!(text, "{} {ip}:{port}@{bus_port},{}", node.id, node.hostname);
            if !node.label.is_empty() {
                _ = write!(text, ",nodename={}", node.label);
            }
            _ = writeln!(
                text,
                ",tls-port={tls_port},shard-id={} {}",
                self.shard_of(node),
                self.status(env, node)
            );
        }
        _ = writeln!(text, "vars currentEpoch {} lastVoteEpoch {}", self.current_epoch, self.last_vote_epoch);
        text
    }

    /// A node's line in CLUSTER NODES.
    pub fn describe(&self, env: &Env, node: &Node, uses_tls: bool) -> String {
        let address = &node.address;
        let comma = if node.hostname.is_empty() { "" } else { "," };
        format!(
            "{} {}:{}@{}{comma}{} {}",
            node.id,
            address.ip,
            address.client_port(uses_tls),
            address.bus_port,
            node.hostname,
            self.status(env, node)
        )
    }

    /// The fields from the flags on.
    fn status(&self, env: &Env, node: &Node) -> String {
        let flags: Vec<_> =
            FLAG_NAMES.iter().filter(|(flag, _)| node.is(*flag)).map(|&(_, name)| name).collect();
        let is_myself = node.is(NodeFlags::MYSELF);
        let mut text = format!(
            "{} {} {} {} {} {}",
            if flags.is_empty() { "noflags".into() } else { flags.join(",") },
            node.primary.and_then(|id| self.node(id)).map_or("-".into(), |primary| primary.id.to_string()),
            env.to_unix(node.awaited_since),
            env.to_unix(node.answered_at),
            self.primary_or_self(node).config_epoch,
            if is_myself || self.is_connected(node) { "connected" } else { "disconnected" },
        );
        for range in node.slots.ranges() {
            _ = write!(text, " {}", range.start());
            if range.start() != range.end() {
                _ = write!(text, "-{}", range.end());
            }
        }
        if is_myself {
            let outgoing = self.migrating.iter().map(|(slot, id)| (slot, "->-", id));
            let mut moves: Vec<_> =
                outgoing.chain(self.importing.iter().map(|(slot, id)| (slot, "-<-", id))).collect();
            moves.sort_unstable();
            for (slot, arrow, id) in moves {
                _ = write!(text, " [{slot}{arrow}{id}]");
            }
        }
        text
    }

    /// The node that a file of Mayfly's, Redis's or Valkey's describes. An empty file gives a new node.
    pub fn from_nodes_file(env: &Env, seed: u64, file: &[u8]) -> Result<Self, String> {
        let mut cluster = Self::new(env, seed);
        let text = str::from_utf8(file).map_err(|_| "it is not text")?;
        if text.trim().is_empty() {
            return Ok(cluster);
        }
        for (line, number) in text.lines().zip(1..) {
            let fields: Vec<&str> = line.split_ascii_whitespace().collect();
            let outcome = match &fields[..] {
                [] => Ok(()),
                ["vars", variables @ ..] => cluster.read_variables(variables),
                fields => cluster.read_node(env, fields),
            };
            outcome.map_err(|problem| format!("line {number}: {problem}"))?;
        }
        let mut marked = cluster.peers.values().filter(|node| node.is(NodeFlags::MYSELF));
        let (Some(myself), None) = (marked.next().map(|node| node.id), marked.next()) else {
            return Err("it must have one node with the flag myself".into());
        };
        cluster.myself = cluster.peers.remove(&myself).expect("it has just been found");
        cluster.myself.flags &= NodeFlags::MYSELF | NodeFlags::ROLE;
        if !cluster.myself.is(NodeFlags::REPLICA) {
            cluster.myself.make_primary();
        } else if cluster.my_primary().is_none() {
            return Err("it does not list this replica's primary".into());
        }
        let mut others = cluster.migrating.values().chain(cluster.importing.values());
        if others.any(|&id| cluster.node(id).is_none()) {
            return Err("it does not list the node at the other end of a slot's migration".into());
        }
        // Valkey's replicas mirror their primary's migrations, and Redis keeps the mark on a slot that it has lost.
        let myself = &cluster.myself;
        cluster.migrating.retain(|&slot, _| myself.slots.contains(slot));
        cluster.importing.retain(|&slot, _| myself.is(NodeFlags::PRIMARY) && !myself.slots.contains(slot));
        for primary in cluster.nodes().filter_map(|node| node.primary).collect::<Vec<_>>() {
            cluster.note_replica_joined(primary);
        }
        cluster.current_epoch =
            cluster.nodes().map(|node| node.config_epoch).fold(cluster.current_epoch, u64::max);
        cluster.configure(env);
        cluster.delay_serving(env);
        Ok(cluster)
    }

    fn read_variables(&mut self, fields: &[&str]) -> Parsed<()> {
        for pair in fields.chunks(2) {
            match *pair {
                ["currentEpoch", epoch] => self.current_epoch = number(epoch)?,
                ["lastVoteEpoch", epoch] => self.last_vote_epoch = number(epoch)?,
                [_, _] => {}
                _ => return Err("a variable has no value"),
            }
        }
        Ok(())
    }

    fn read_node(&mut self, env: &Env, fields: &[&str]) -> Parsed<()> {
        let [id, address, flags, primary, _, _, epoch, _, slots @ ..] = fields else {
            return Err("it has too few fields");
        };
        let mut node = Node::new(node_id(id)?, read_flags(flags)?, NodeAddress::default(), env.now);
        read_address(&mut node, address, env.settings.tls_cluster)?;
        if *primary != "-" {
            node.make_replica(node_id(primary)?);
        }
        // A replica's line has its primary's epoch.
        let epoch = number(epoch)?;
        node.config_epoch = if node.is(NodeFlags::REPLICA) { 0 } else { epoch };
        for field in slots {
            self.read_slots(&mut node, field)?;
        }
        if node.is(NodeFlags::REPLICA) && !node.slots.is_empty() {
            return Err("a replica has slots");
        }
        if self.peers.values().any(|other| other.slots.overlaps(&node.slots)) {
            return Err("a slot has two owners");
        }
        if node.is(NodeFlags::HANDSHAKE) {
            return Ok(());
        }
        if node.primary == Some(node.id) || self.peers.insert(node.id, node).is_some() {
            return Err("a node is named twice");
        }
        Ok(())
    }

    fn read_slots(&mut self, node: &mut Node, field: &str) -> Parsed<()> {
        if let Some(migration) = field.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            if let Some((text, target)) = migration.split_once("->-") {
                self.migrating.insert(slot(text)?, node_id(target)?);
            } else {
                let (text, source) = migration.split_once("-<-").ok_or("a slot's migration is not valid")?;
                self.importing.insert(slot(text)?, node_id(source)?);
            }
            return Ok(());
        }
        let (first, last) = field.split_once('-').unwrap_or((field, field));
        for slot in slot(first)?..=slot(last)? {
            if !node.slots.insert(slot) {
                return Err("a slot is named twice");
            }
        }
        Ok(())
    }
}

fn read_flags(field: &str) -> Parsed<NodeFlags> {
    let mut flags = NodeFlags::empty();
    for name in field.split(',') {
        flags |= match name {
            "noflags" => NodeFlags::empty(),
            "primary" => NodeFlags::PRIMARY,
            "replica" => NodeFlags::REPLICA,
            _ => FLAG_NAMES.iter().find(|(_, known)| *known == name).ok_or("a flag is unknown")?.0,
        };
    }
    if flags.contains(NodeFlags::ROLE) {
        return Err("a node is both a primary and a replica");
    }
    Ok(flags)
}

fn read_address(node: &mut Node, field: &str, uses_tls: bool) -> Parsed<()> {
    let name = |kind: NodeName, text: &str| kind.check(text.as_bytes()).map(String::from);
    let mut parts = field.split(',');
    let (ip, ports) =
        parts.next().and_then(|first| first.rsplit_once(':')).ok_or("an address has no port")?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (number::<u16>(port)?, number(bus_port)?),
        None => (number(ports)?, number::<u16>(ports)?.saturating_add(BUS_PORT_OFFSET)),
    };
    node.hostname = name(NodeName::Hostname, parts.next().unwrap_or_default()).unwrap_or_default();
    let mut plain_port = None;
    let mut tls_port = None;
    for part in parts {
        match part.split_once('=').ok_or("a field of an address has no value")? {
            ("tcp-port", value) => plain_port = Some(number(value)?),
            ("tls-port", value) => tls_port = Some(number(value)?),
            ("shard-id", value) => node.shard = node_id(value)?,
            ("nodename", value) => node.label = name(NodeName::Label, value).unwrap_or_default(),
            _ => {}
        }
    }
    // The port before the `@` is of the kind that no field names. Before Redis 7.2 it was of the bus's kind.
    let is_tls_port = tls_port.is_none() && (plain_port.is_some() || uses_tls);
    node.address = NodeAddress {
        ip: name(NodeName::Ip, ip).map_err(|_| "an address is not valid")?,
        port: plain_port.unwrap_or(if is_tls_port { 0 } else { port }),
        tls_port: tls_port.unwrap_or(if is_tls_port { port } else { 0 }),
        bus_port,
    };
    Ok(())
}

fn node_id(text: &str) -> Parsed<NodeId> {
    NodeId::parse(text.as_bytes()).ok_or("an id is not valid")
}

fn number<T: FromStr>(text: &str) -> Parsed<T> {
    text.parse().map_err(|_| "a number is not valid")
}

fn slot(text: &str) -> Parsed<Slot> {
    number(text).ok().filter(|&slot| usize::from(slot) < SLOT_COUNT).ok_or("a slot is not valid")
}
