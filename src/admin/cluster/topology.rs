//! The subcommands that show the cluster's nodes and slots.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::admin::prelude::*;
use crate::clients::Peer;
use crate::cluster::packet::TYPE_NAMES;
use crate::cluster::{Cluster, Env, LinkId, Node, NodeFlags, NodeId};
use crate::config::EndpointType;
use crate::resp::Reply;

/// The cluster as the current client is to see it.
struct View<'a> {
    engine: &'a Engine,
    cluster: &'a Cluster,
    env: Env<'a>,
    uses_tls: bool,
}

impl View<'_> {
    fn offset(&self, node: &Node) -> u64 {
        if node.is(NodeFlags::MYSELF) {
            self.cluster.announced_offset(&self.env)
        } else {
            node.replication_offset
        }
    }
}

fn show(engine: &mut Engine, write: impl FnOnce(&View, &mut Reply) -> Outcome) -> Outcome {
    // A single node has no peer to tell it its address, so it is wherever this client has found it.
    if let Peer::Tcp { local, .. } = engine.client().peer
        && engine.cx.settings.cluster_single_node
    {
        engine.change_cluster(|cluster, _| {
            cluster.learn_own_ip(local.ip().to_canonical());
            Ok(())
        })?;
    }
    let mut reply = std::mem::take(&mut engine.cx.reply);
    let outcome = engine.cluster().and_then(|(cluster, env)| {
        write(&View { engine, cluster, env, uses_tls: engine.client_uses_tls() }, &mut reply)
    });
    engine.cx.reply = reply;
    outcome
}

pub fn myid(engine: &mut Engine, _: &mut Args) -> Outcome {
    let id = engine.cluster()?.0.myself().id;
    engine.cx.reply.bulk(id.as_bytes());
    Ok(())
}

pub fn myshardid(engine: &mut Engine, _: &mut Args) -> Outcome {
    let (cluster, _) = engine.cluster()?;
    let id = cluster.shard_of(cluster.myself());
    engine.cx.reply.bulk(id.as_bytes());
    Ok(())
}

pub fn count_failure_reports(engine: &mut Engine, args: &mut Args) -> Outcome {
    let (cluster, env) = engine.cluster()?;
    let count = cluster.failure_report_count(&env, cluster.named(args.bytes()?)?);
    engine.cx.reply.integer(count);
    Ok(())
}

pub fn nodes(engine: &mut Engine, _: &mut Args) -> Outcome {
    show(engine, |View { cluster, env, uses_tls, .. }, reply| {
        reply.verbatim(
            cluster.nodes().map(|node| cluster.describe(env, node, *uses_tls) + "\n").collect::<String>(),
        );
        Ok(())
    })
}

pub fn replicas(engine: &mut Engine, args: &mut Args) -> Outcome {
    show(engine, |View { cluster, env, uses_tls, .. }, reply| {
        let primary = cluster.named(args.bytes()?)?;
        if primary.is(NodeFlags::REPLICA) {
            return Err(CommandError::Message("The specified node is not a master"));
        }
        let lines = cluster.replicas_of(primary.id).map(|node| cluster.describe(env, node, *uses_tls));
        reply.bulks(lines.collect::<Vec<_>>());
        Ok(())
    })
}

pub fn info(engine: &mut Engine, _: &mut Args) -> Outcome {
    let (cluster, _) = engine.cluster()?;
    let slots_of = |flags: NodeFlags| -> usize {
        cluster.nodes().filter(|node| node.is(flags)).map(|node| node.slots.len()).sum()
    };
    let assigned: usize = cluster.nodes().map(|node| node.slots.len()).sum();
    let mut text = format!(
        "cluster_state:{}\r\ncluster_slots_assigned:{assigned}\r\ncluster_slots_ok:{}\r\ncluster_slots_pfail:{}\r\n\
         cluster_slots_fail:{}\r\ncluster_known_nodes:{}\r\ncluster_size:{}\r\ncluster_current_epoch:{}\r\n\
         cluster_my_epoch:{}\r\n",
        if cluster.is_up() { "ok" } else { "fail" },
        assigned - slots_of(NodeFlags::FAILING),
        slots_of(NodeFlags::PFAIL),
        slots_of(NodeFlags::FAIL),
        cluster.nodes().count(),
        cluster.voter_count(),
        cluster.current_epoch(),
        cluster.primary_or_self(cluster.myself()).config_epoch,
    );
    for (direction, counts) in [("sent", &cluster.stats.sent), ("received", &cluster.stats.received)] {
        for (name, count) in TYPE_NAMES.iter().zip(counts).filter(|&(_, &count)| count > 0) {
            _ = write!(text, "cluster_stats_messages_{name}_{direction}:{count}\r\n");
        }
        _ = write!(text, "cluster_stats_messages_{direction}:{}\r\n", counts.iter().sum::<u64>());
    }
    _ = write!(text, "total_cluster_links_buffer_limit_exceeded:{}\r\n", cluster.stats.links_over_limit);
    engine.cx.reply.verbatim(text);
    Ok(())
}

pub fn links(engine: &mut Engine, _: &mut Args) -> Outcome {
    show(engine, |view, reply| {
        reply.array(view.cluster.links().count());
        for (link, node, created_at) in view.cluster.links() {
            let backlog = view.engine.host.bus_backlog(link);
            reply.map(6);
            reply.field("direction").bulk(if matches!(link, LinkId::Outbound(_)) { "to" } else { "from" });
            reply.field("node").bulk(node.as_bytes());
            reply.field("create-time").integer(view.env.to_unix(Some(created_at)));
            reply.field("events").bulk(if backlog > 0 { "rw" } else { "r" });
            reply.field("send-buffer-allocated").integer(backlog);
            reply.field("send-buffer-used").integer(backlog);
        }
        Ok(())
    })
}

pub fn slots(engine: &mut Engine, _: &mut Args) -> Outcome {
    show(engine, |view, reply| {
        // A shard may have thousands of ranges, so its nodes are encoded once.
        let mut shards = Vec::new();
        let mut ranges = Vec::new();
        for primary in view.cluster.nodes().filter(|node| node.is_voter()) {
            let can_serve = |node: &&Node| !node.is(NodeFlags::FAIL) && view.offset(node) != 0;
            let mut nodes: Vec<_> = view.cluster.replicas_of(primary.id).filter(can_serve).collect();
            nodes.sort_by_key(|node| node.id);
            nodes.insert(0, primary);
            let mut encoded = Reply::new(reply.protocol);
            for node in &nodes {
                write_slot_node(view, &mut encoded, node);
            }
            ranges.extend(primary.slots.ranges().map(|range| (range.into_inner(), shards.len())));
            shards.push((nodes.len(), encoded.take_bytes()));
        }
        ranges.sort_unstable();
        reply.array(ranges.len());
        for ((start, end), shard) in ranges {
            let (node_count, encoded) = &shards[shard];
            reply.array(2 + node_count);
            reply.integer(start);
            reply.integer(end);
            reply.raw(encoded);
        }
        Ok(())
    })
}

fn write_slot_node(view: &View, reply: &mut Reply, node: &Node) {
    let preferred = view.env.settings.cluster_preferred_endpoint_type;
    let adds_ip = preferred != EndpointType::Ip;
    let adds_hostname = preferred != EndpointType::Hostname && !node.hostname.is_empty();
    reply.array(4);
    reply.optional_bulk(node.endpoint(view.env.settings));
    reply.integer(node.address.client_port(view.uses_tls));
    reply.bulk(node.id.as_bytes());
    reply.map(usize::from(adds_ip) + usize::from(adds_hostname));
    if adds_ip {
        reply.field("ip").bulk(&node.address.ip);
    }
    if adds_hostname {
        reply.field("hostname").bulk(&node.hostname);
    }
}

pub fn shards(engine: &mut Engine, _: &mut Args) -> Outcome {
    show(engine, |view, reply| {
        let mut shards: BTreeMap<NodeId, Vec<&Node>> = BTreeMap::new();
        for node in view.cluster.nodes().filter(|node| !node.is(NodeFlags::HANDSHAKE)) {
            shards.entry(view.cluster.shard_of(node)).or_default().push(node);
        }
        reply.array(shards.len());
        for mut nodes in shards.into_values() {
            nodes.sort_by_key(|node| (!node.is_voter(), node.id));
            let ranges: Vec<_> = nodes.iter().flat_map(|node| node.slots.ranges()).collect();
            reply.map(2);
            reply.field("slots").array(2 * ranges.len());
            for range in ranges {
                reply.integer(*range.start());
                reply.integer(*range.end());
            }
            reply.field("nodes").array(nodes.len());
            for node in nodes {
                write_shard_node(view, reply, node);
            }
        }
        Ok(())
    })
}

fn write_shard_node(view: &View, reply: &mut Reply, node: &Node) {
    let ports = [("port", node.address.port), ("tls-port", node.address.tls_port)];
    let ports = ports.iter().filter(|(_, port)| *port != 0);
    let is_replica = node.is(NodeFlags::REPLICA);
    reply.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
    reply.field("id").bulk(node.id.as_bytes());
    for &(name, port) in ports {
        reply.field(name).integer(port);
    }
    reply.field("ip").bulk(&node.address.ip);
    reply.field("endpoint").bulk(node.endpoint(view.env.settings).unwrap_or_default());
    if !node.hostname.is_empty() {
        reply.field("hostname").bulk(&node.hostname);
    }
    reply.field("role").bulk(if is_replica { "replica" } else { "master" });
    reply.field("replication-offset").integer(view.offset(node).min(i64::MAX as u64));
    reply.field("health").bulk(if node.is(NodeFlags::FAIL) {
        "fail"
    } else if is_replica && view.offset(node) == 0 {
        "loading"
    } else {
        "online"
    });
}
