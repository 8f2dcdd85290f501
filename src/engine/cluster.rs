//! Performs what the cluster's protocol asks for, and tells it what the bus, replication and persistence know.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::Engine;
use super::checks::Checks;
use super::slot_usage::SlotUsage;
use crate::clock::{MILLISECOND, Nanos};
use crate::cluster::packet::{Body, Message, Packet};
use crate::cluster::{Action, Cluster, DataState, Env, LinkId, Millis, SlotSet};
use crate::config::{Settings, SlotMetrics, describe_io_error};
use crate::context::{Context, Topic};
use crate::persistence::Persistence;
use crate::replication::{LinkState, Replication};
use crate::resp::{CommandError, Outcome};
use crate::slot::{SLOT_COUNT, Slot};

const NOT_CLUSTERED: CommandError = CommandError::Message("This instance has cluster support disabled");

const LOST_KEYS_PER_STEP: usize = 32;

/// This server's part in a cluster.
pub struct Membership {
    pub cluster: Cluster,
    pub usage: SlotUsage,
    /// `nodes.conf`; a single node has none.
    file: Option<PathBuf>,
    /// The slot of the client's command that was admitted last, if that has keys.
    pub(super) current_slot: Option<Slot>,
    /// The slots of this node's shard, when subscriptions were last checked against them.
    pub(super) shard_slots: SlotSet,
}

impl Membership {
    #[inline(never)]
    pub(super) fn checks(&self, settings: &Settings) -> Checks {
        let mut checks = Checks::CLUSTER;
        checks.set(Checks::HANDOVER, self.cluster.holds_writes());
        checks.set(
            Checks::SLOT_USAGE,
            settings.cluster_slot_stats_enabled.intersects(SlotMetrics::CPU | SlotMetrics::NET),
        );
        checks
    }
}

/// What has happened on one of the bus's links.
pub enum BusEvent {
    Accepted { remote: IpAddr, local: IpAddr },
    Opened,
    Packets(Vec<Packet>),
    Closed,
}

fn env<'a>(cx: &'a Context, replication: &Replication, persistence: &Persistence) -> Env<'a> {
    let millis = |time: Nanos| (time / MILLISECOND) as Millis;
    let data = match &replication.upstream {
        _ if persistence.loading().is_some() || replication.halt.is_some() => DataState::Unusable,
        Some(upstream) if upstream.state() == LinkState::Syncing => DataState::Unusable,
        Some(upstream) if upstream.state() == LinkState::Up => {
            DataState::Following(millis(upstream.heard_at))
        }
        _ => DataState::Detached,
    };
    Env {
        settings: &cx.settings,
        now: millis(cx.instant()),
        // Wall time stands still during a transaction, but the two clocks must stay the same distance apart.
        unix_millis: cx.db.now() - millis(cx.instant_of(cx.db.now())) + millis(cx.instant()),
        replication_offset: replication.offset(cx),
        data,
    }
}

/// Whether a node can start with these settings.
pub fn check_cluster_settings(settings: &Settings) -> io::Result<()> {
    let problem = if settings.is_clustered() && settings.replicaof.is_some() {
        "replicaof is not allowed in cluster mode: use CLUSTER REPLICATE"
    } else if !settings.has_bus() || settings.picks_port {
        return Ok(());
    } else if settings.tls_cluster && settings.tls_port == 0 {
        "tls-cluster needs tls-port"
    } else if !settings.tls_cluster && settings.port == 0 {
        "cluster-enabled needs port, or tls-port with tls-cluster"
    } else if settings.bus_port().is_none() {
        "the cluster bus is 10000 above the port, so that must be 55535 or less; or set cluster-port"
    } else {
        return Ok(());
    };
    Err(io::Error::other(problem))
}

impl Engine {
    /// Takes up the part that `nodes.conf` records, in cluster mode. It comes after listening and before loading.
    pub fn join_cluster(&mut self, seed: u64) -> io::Result<()> {
        let settings = &self.cx.settings;
        if !settings.is_clustered() {
            return Ok(());
        }
        let file = settings.has_bus().then(|| Path::new(&settings.dir).join(&settings.cluster_config_file));
        let env = env(&self.cx, &self.replication, &self.persistence);
        let cluster = match &file {
            Some(path) => self.read_nodes_file(&env, seed, path).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("cannot use {}: {}", path.display(), describe_io_error(&error)),
                )
            })?,
            None => Cluster::single(&env, seed),
        };
        tracing::info!("Cluster mode: this is node {}", cluster.myself().id);
        let usage = SlotUsage::default();
        let shard_slots = SlotSet::default();
        self.membership =
            Some(Box::new(Membership { cluster, usage, file, current_slot: None, shard_slots }));
        self.perform_cluster_actions();
        self.persistence.failure.take().map_or(Ok(()), Err)
    }

    fn read_nodes_file(&self, env: &Env, seed: u64, path: &Path) -> io::Result<Cluster> {
        self.host.lock_beside(path)?;
        let contents = match self.host.read_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            outcome => outcome?,
        };
        Cluster::from_nodes_file(env, seed, &contents).map_err(io::Error::other)
    }

    /// The cluster, for looking at.
    pub fn cluster(&self) -> Outcome<(&Cluster, Env<'_>)> {
        let membership = self.membership.as_ref().ok_or(NOT_CLUSTERED)?;
        Ok((&membership.cluster, env(&self.cx, &self.replication, &self.persistence)))
    }

    /// The way to change the cluster's state: runs `change`, and then performs the actions that it has asked for.
    pub fn change_cluster<R>(&mut self, change: impl FnOnce(&mut Cluster, &Env) -> Outcome<R>) -> Outcome<R> {
        let membership = self.membership.as_mut().ok_or(NOT_CLUSTERED)?;
        let outcome = change(&mut membership.cluster, &env(&self.cx, &self.replication, &self.persistence));
        if !self.perform_cluster_actions() {
            return Err(CommandError::Message(
                "error saving the cluster node config; the server is stopping",
            ));
        }
        outcome
    }

    /// Like `change_cluster`, for what cannot fail and means nothing outside cluster mode.
    pub(super) fn tell_cluster(&mut self, change: impl FnOnce(&mut Cluster, &Env)) {
        if let Some(membership) = &mut self.membership {
            change(&mut membership.cluster, &env(&self.cx, &self.replication, &self.persistence));
            self.perform_cluster_actions();
        }
    }

    /// Takes a round's events together, so that they share one write of `nodes.conf`.
    pub fn run_bus_events(&mut self, events: impl Iterator<Item = (LinkId, BusEvent)>) {
        self.cx.sync_clocks();
        // A slow script is letting others have a turn. Its writes cannot be held back, so no offset would be final.
        let is_mid_command = self.cx.is_in_command();
        let mut closed = Vec::new();
        self.tell_cluster(|cluster, env| {
            for (link, event) in events {
                match event {
                    BusEvent::Accepted { remote, local } => cluster.link_accepted(env, link, remote, local),
                    BusEvent::Opened => cluster.link_opened(env, link),
                    BusEvent::Closed => {
                        cluster.link_closed(link);
                        closed.push(link);
                    }
                    BusEvent::Packets(packets) => {
                        for packet in packets {
                            if !is_mid_command || packet.body != Body::PauseRequest {
                                cluster.receive(env, link, packet);
                            }
                        }
                    }
                }
            }
        });
        for link in closed {
            self.host.close_bus_link(link);
        }
    }

    /// False if `nodes.conf` could not be written.
    fn perform_cluster_actions(&mut self) -> bool {
        let Some(membership) = self.membership.as_mut().filter(|_| !self.stopping) else { return true };
        for action in membership.cluster.take_actions(&env(&self.cx, &self.replication, &self.persistence)) {
            match action {
                Action::Save => {
                    // A node that might forget its vote or its epoch must not go on.
                    if let Err(error) = self.save_nodes_file() {
                        self.stop_for(error);
                        return false;
                    }
                }
                Action::Reroute => self.reroute_waiting_clients(),
                Action::Follow(address) => {
                    self.replicate(|replication, cx| replication.follow(cx, address));
                    // The role belongs in nodes.conf, so CONFIG REWRITE must not record it.
                    self.cx.settings.replicaof = None;
                }
                Action::Promote => self.replicate(Replication::promote),
                Action::Connect(link, address) => self.host.open_bus_link(link, &address),
                Action::Send(link, bytes) => self.send_on_bus(link, bytes),
                Action::Close(link) => self.host.close_bus_link(link),
                Action::Deliver(Message { is_sharded, channel, payload }) => {
                    let topic = if is_sharded { Topic::ShardChannel } else { Topic::Channel };
                    self.clients.pubsub.publish(&mut self.clients.registry, topic, &channel, &payload);
                }
            }
        }
        self.refresh_checks();
        true
    }

    pub fn save_nodes_file(&self) -> io::Result<()> {
        let Some(Membership { cluster, file: Some(path), .. }) = self.membership.as_deref() else {
            return Ok(());
        };
        let contents = cluster.nodes_file(&env(&self.cx, &self.replication, &self.persistence));
        self.host.replace_file(path, contents.as_bytes()).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot write {}: {}", path.display(), describe_io_error(&error)),
            )
        })
    }

    fn send_on_bus(&mut self, link: LinkId, bytes: Bytes) {
        let settings = &self.cx.settings;
        let limit = match settings.cluster_link_sendbuf_limit {
            0 => settings.maxmemory_clients.bytes,
            limit => limit,
        };
        let backlog = self.host.bus_backlog(link);
        if limit == 0 || backlog <= limit {
            return self.host.send_on_bus(link, bytes);
        }
        tracing::warn!(
            "Closing a link of the cluster bus: {backlog} unsent bytes are over its limit of {limit}"
        );
        self.host.close_bus_link(link);
        if let Some(membership) = &mut self.membership {
            membership.cluster.link_closed(link);
            membership.cluster.stats.links_over_limit += 1;
        }
    }

    /// Passes a client's PUBLISH or SPUBLISH on to the other nodes.
    pub fn publish_on_bus(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) {
        let message = Message {
            is_sharded: topic == Topic::ShardChannel,
            channel: Bytes::copy_from_slice(channel),
            payload: Bytes::copy_from_slice(payload),
        };
        self.tell_cluster(|cluster, env| cluster.publish(env, message));
    }

    /// Follows the load at the start.
    pub(super) fn adopt_loaded_keys(&mut self) {
        if self.membership.is_some() {
            let database = &self.cx.db.databases()[0];
            let occupied = (0..SLOT_COUNT as Slot).filter(|&slot| database.count_in_slot(slot) > 0).collect();
            self.tell_cluster(|cluster, env| cluster.adopt_loaded_keys(env, &occupied));
        }
    }

    /// When `cluster_step` next has work.
    #[inline]
    pub(super) fn cluster_due(&self) -> Nanos {
        match &self.membership {
            Some(membership) if !membership.cluster.lost.is_empty() && self.checks.let_data_change() => 0,
            Some(membership) if membership.file.is_some() => {
                membership.cluster.next_tick() as Nanos * MILLISECOND
            }
            _ => Nanos::MAX,
        }
    }

    pub(super) fn cluster_step(&mut self) -> bool {
        let Some(membership) = &self.membership else { return false };
        if self.cx.instant() >= membership.cluster.next_tick() as Nanos * MILLISECOND {
            self.tell_cluster(Cluster::tick);
        }
        self.checks.let_data_change() && self.drop_lost_keys()
    }

    /// Deletes some keys of the slots that other primaries have taken. False if none are left.
    pub fn drop_lost_keys(&mut self) -> bool {
        let Some(membership) = &mut self.membership else { return false };
        let lost = &mut membership.cluster.lost;
        let Some(slot) = lost.iter().next() else { return false };
        if !self.cx.db.drop_from_slot(slot, LOST_KEYS_PER_STEP) {
            lost.remove(slot);
        }
        true
    }
}
