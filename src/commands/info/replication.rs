//! The Replication section. Sentinel reads it, so the names are Redis's.

use super::Fields;
use crate::clock::{Nanos, SECOND};
use crate::context::{Context, FailoverStage, LinkState, ReplicaStage, Upstream};

pub fn replication(cx: &Context, fields: &mut Fields) {
    let replication = &cx.replication;
    fields.add("role", if replication.is_replica() { "slave" } else { "master" });
    replication.upstream.iter().for_each(|upstream| link(cx, upstream, fields));
    fields.add("connected_slaves", replication.replicas.len());
    if cx.needs_good_replicas() {
        fields.add("min_slaves_good_slaves", cx.good_replica_count());
    }
    for (index, replica) in replication.replicas.iter().enumerate() {
        let state = match replica.stage {
            ReplicaStage::Waiting => "wait_bgsave",
            ReplicaStage::Receiving | ReplicaStage::Loading => "send_bulk",
            ReplicaStage::Online => "online",
        };
        let (address, offset, lag) = (&replica.address, replica.acked, seconds_since(cx, replica.heard_at));
        fields.add(
            format_args!("slave{index}"),
            format_args!("ip={},port={},state={state},offset={offset},lag={lag}", address.host, address.port),
        );
    }
    let failover = replication.failover.as_ref().map_or("no-failover", |failover| match failover.stage {
        FailoverStage::WaitingForSync => "waiting-for-sync",
        FailoverStage::InProgress => "failover-in-progress",
    });
    fields.add("master_failover_state", failover);
    history(cx, fields);
}

fn seconds_since(cx: &Context, instant: Nanos) -> i64 {
    ((cx.instant - instant) / SECOND) as i64
}

fn link(cx: &Context, upstream: &Upstream, fields: &mut Fields) {
    let (is_up, is_syncing) = (upstream.state() == LinkState::Up, upstream.state() == LinkState::Syncing);
    let silence = seconds_since(cx, upstream.heard_at);
    fields.add("master_host", &upstream.address.host);
    fields.add("master_port", upstream.address.port);
    fields.add("master_link_status", if is_up { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    fields.add("master_sync_in_progress", u8::from(is_syncing));
    fields.add("slave_read_repl_offset", cx.replication_offset() + upstream.unapplied_len() as u64);
    fields.add("slave_repl_offset", cx.replication_offset());
    if is_syncing {
        let progress = cx.persistence.loading.as_ref();
        let (total, read) = progress.map_or((0, 0), |progress| (progress.total_bytes, progress.loaded_bytes));
        fields.add("master_sync_total_bytes", total);
        fields.add("master_sync_read_bytes", read);
        fields.add("master_sync_left_bytes", total.saturating_sub(read));
        fields.add(
            "master_sync_perc",
            format_args!("{:.2}", progress.map_or(0.0, |progress| progress.percent())),
        );
        fields.add("master_sync_last_io_seconds_ago", silence);
    }
    if !is_up {
        let seconds = upstream.down_since.map_or(-1, |since| seconds_since(cx, since));
        fields.add("master_link_down_since_seconds", seconds);
    }
    fields.add("slave_priority", cx.settings.replica_priority);
    fields.add("slave_read_only", u8::from(cx.settings.replica_read_only));
    fields.add("replica_announced", u8::from(cx.settings.replica_announced));
}

fn history(cx: &Context, fields: &mut Fields) {
    let history = &cx.replication.history;
    let (parent, end) = history.parent.as_ref().map_or(("", -1), |(id, end)| (id, i128::from(*end) + 1));
    let (first, len) =
        history.backlog.as_ref().map_or((0, 0), |backlog| (backlog.start() + 1, backlog.len()));
    fields.add("master_replid", &history.id);
    fields.add("master_replid2", format_args!("{parent:0>40}"));
    fields.add("master_repl_offset", cx.replication_offset());
    fields.add("second_repl_offset", end);
    fields.add("repl_backlog_active", u8::from(history.backlog.is_some()));
    fields.add("repl_backlog_size", cx.settings.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", first);
    fields.add("repl_backlog_histlen", len);
}
