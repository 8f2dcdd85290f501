//! The Replication section. Sentinel reads it, so the names are Redis's.

use super::{Fields, Value};
use crate::clock::{Nanos, SECOND};
use crate::engine::Engine;
use crate::replication::{FailoverStage, LinkState, ReplicaStage, Replication, Upstream};

pub fn replication(engine: &Engine, fields: &mut Fields) {
    let replication = &engine.replication;
    fields.add("role", if replication.is_replica() { "slave" } else { "master" });
    if let Some(upstream) = &replication.upstream {
        link(engine, upstream, fields);
    }
    fields.add("connected_slaves", replication.replicas.len());
    if Replication::needs_good_replicas(&engine.cx.settings) {
        fields.add("min_slaves_good_slaves", replication.good_replica_count(&engine.cx));
    }
    for (index, replica) in replication.replicas.iter().enumerate() {
        let state = match replica.stage {
            ReplicaStage::Waiting => "wait_bgsave",
            ReplicaStage::Receiving | ReplicaStage::Loading => "send_bulk",
            ReplicaStage::Online => "online",
        };

        fields.add(
            format_args!("slave{index}"),
            Value::record([
                ("ip", Value::text(&replica.address.host)),
                ("port", replica.address.port.into()),
                ("state", state.into()),
                ("offset", replica.acked.into()),
                ("lag", seconds_since(engine, replica.heard_at).into()),
            ]),
        );
    }
    let failover = replication.failover.as_ref().map_or("no-failover", |failover| match failover.stage {
        FailoverStage::WaitingForSync => "waiting-for-sync",
        FailoverStage::InProgress => "failover-in-progress",
    });
    fields.add("master_failover_state", failover);
    history(engine, fields);
}

fn seconds_since(engine: &Engine, instant: Nanos) -> i64 {
    ((engine.cx.instant() - instant) / SECOND) as i64
}

fn link(engine: &Engine, upstream: &Upstream, fields: &mut Fields) {
    let is_up = upstream.state() == LinkState::Up;
    let is_syncing = upstream.state() == LinkState::Syncing;
    let silence = seconds_since(engine, upstream.heard_at);
    fields.add("master_host", &upstream.address.host);
    fields.add("master_port", upstream.address.port);
    fields.add("master_link_status", Value::Status(if is_up { "up" } else { "down" }, is_up));
    fields.add("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    fields.add("master_sync_in_progress", is_syncing);
    fields.add(
        "slave_read_repl_offset",
        engine.replication.offset(&engine.cx) + upstream.unapplied_len() as u64,
    );
    fields.add("slave_repl_offset", engine.replication.offset(&engine.cx));
    if is_syncing {
        let progress = engine.persistence.loading();
        let (total, read) = progress.map_or((0, 0), |progress| (progress.total_bytes, progress.loaded_bytes));
        fields.add("master_sync_total_bytes", total);
        fields.add("master_sync_read_bytes", read);
        fields.add("master_sync_left_bytes", total.saturating_sub(read));
        fields
            .add("master_sync_perc", Value::Decimal(progress.map_or(0.0, |progress| progress.percent()), 2));
        fields.add("master_sync_last_io_seconds_ago", silence);
    }
    if !is_up {
        let seconds = upstream.down_since.map_or(-1, |since| seconds_since(engine, since));
        fields.add("master_link_down_since_seconds", seconds);
    }
    let halt = engine.replication.halt.as_ref();
    fields.add("master_link_halted", halt.is_some());
    if let Some(halt) = halt {
        fields.add("master_link_halt_reason", &halt.reason);
    }
    // Sentinel never promotes a replica whose priority is 0.
    fields.add("slave_priority", if halt.is_some() { 0 } else { engine.cx.settings.replica_priority });
    fields.add("slave_read_only", engine.cx.settings.replica_read_only);
    fields.add("replica_announced", engine.cx.settings.replica_announced);
}

fn history(engine: &Engine, fields: &mut Fields) {
    let history = &engine.replication.history;
    let (parent, end) = history.parent.as_ref().map_or(("", -1), |(id, end)| (id, i128::from(*end) + 1));
    let (first, len) =
        history.backlog.as_ref().map_or((0, 0), |backlog| (backlog.start() + 1, backlog.len()));
    fields.add("master_replid", &history.id);
    fields.add("master_replid2", Value::Text(format!("{parent:0>40}")));
    fields.add("master_repl_offset", engine.replication.offset(&engine.cx));
    fields.add("second_repl_offset", end);
    fields.add("repl_backlog_active", history.backlog.is_some());
    fields.add("repl_backlog_size", engine.cx.settings.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", first);
    fields.add("repl_backlog_histlen", len);
}
