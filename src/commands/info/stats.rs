//! The sections of counters.

use super::Fields;
use crate::clock::{MICROSECOND, MILLISECOND};
use crate::context::acl::Reason;
use crate::context::{Context, Topic};
use crate::keyspace::Cause;

pub fn stats(cx: &Context, fields: &mut Fields) {
    let (stats, keys) = (&cx.stats, &cx.db.stats);
    fields.add("total_connections_received", stats.connections_received);
    fields.add("total_commands_processed", stats.commands_processed);
    fields.add("instantaneous_ops_per_sec", stats.command_rate.per_second() as u64);
    fields.add("total_net_input_bytes", stats.input_bytes);
    fields.add("total_net_output_bytes", stats.output_bytes);
    fields.add("total_net_repl_input_bytes", stats.replication_input_bytes);
    fields.add("total_net_repl_output_bytes", stats.replication_output_bytes);
    fields.add("instantaneous_input_kbps", format_args!("{:.2}", stats.input_rate.per_second() / 1024.0));
    fields.add("instantaneous_output_kbps", format_args!("{:.2}", stats.output_rate.per_second() / 1024.0));
    fields.add("rejected_connections", stats.connections_rejected);
    fields.add("sync_full", stats.full_syncs);
    fields.add("sync_partial_ok", stats.partial_syncs);
    fields.add("sync_partial_err", stats.refused_partial_syncs);
    expiry(cx, fields);
    fields.add("evicted_keys", keys.evicted);
    fields.add("evicted_keys_with_ttl", keys.evicted_with_ttl);
    fields.add("evicted_clients", stats.evicted_clients);
    fields.add("evicted_scripts", stats.evicted_scripts);
    defragmenting(cx, fields);
    fields.add("keyspace_hits", keys.hits);
    fields.add("keyspace_misses", keys.misses);
    fields.add("pubsub_channels", cx.pubsub.subscribers(Topic::Channel).len());
    fields.add("pubsub_patterns", cx.pubsub.subscribers(Topic::Pattern).len());
    fields.add("pubsubshard_channels", cx.pubsub.subscribers(Topic::ShardChannel).len());
    fields.add("migrate_cached_sockets", cx.host.kept_links());
    fields.add("tracking_total_keys", cx.tracking.key_count());
    fields.add("tracking_total_items", cx.tracking.item_count());
    fields.add("tracking_total_prefixes", cx.tracking.prefix_count());
    fields.add("slave_expires_tracked_keys", cx.replication.local_keys.len());
    fields.add("unexpected_error_replies", stats.failed_primary_commands);
    fields.add("gather_pauses", stats.gather_pauses);
    fields.add("total_error_replies", stats.error_replies);
    fields.add("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    fields.add("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
    for (name, reason) in
        [("auth", Reason::Auth), ("cmd", Reason::Command), ("key", Reason::Key), ("channel", Reason::Channel)]
    {
        fields.add(format_args!("acl_access_denied_{name}"), stats.access_denied[reason as usize]);
    }
}

fn expiry(cx: &Context, fields: &mut Fields) {
    let (stats, keys) = (&cx.stats, &cx.db.stats);
    let expired: u64 = keys.expired.iter().sum();
    fields.add("expired_subkeys", keys.expired_fields);
    fields.add("expired_keys", expired);
    fields.add("expired_keys_lazy", keys.expired[Cause::Access as usize]);
    fields.add("expired_keys_sampled", keys.expired[Cause::Sampling as usize]);
    fields.add("expired_keys_swept", keys.expired[Cause::Sweep as usize]);
    fields.add(
        "expired_lag_avg_ms",
        format_args!("{:.2}", keys.expiry_lag_total as f64 / expired.max(1) as f64),
    );
    fields.add("expired_lag_total_ms", keys.expiry_lag_total);
    fields.add("expired_lag_max_ms", keys.expiry_lag_max);
    fields.add("expired_stale_perc", format_args!("{:.2}", stats.expired_stale_share * 100.0));
    fields.add("expired_time_cap_reached_count", stats.expire_budget_spent);
    fields.add("expire_cycle_cpu_milliseconds", stats.expire_nanos / MILLISECOND);
}

fn defragmenting(cx: &Context, fields: &mut Fields) {
    let current = cx.defragmenter.running_since().map_or(0, |started| cx.instant - started);
    fields.add("active_defrag_hits", cx.stats.defrag_moved);
    fields.add("active_defrag_misses", cx.stats.defrag_left);
    fields.add("active_defrag_key_hits", cx.stats.defrag_keys_moved);
    fields.add("active_defrag_key_misses", cx.stats.defrag_keys_left);
    fields.add("total_active_defrag_time", (cx.stats.defrag_nanos + current) / MILLISECOND);
    fields.add("current_active_defrag_time", current / MILLISECOND);
}

pub fn commands(cx: &Context, fields: &mut Fields) {
    for (command, stats) in
        cx.commands.iter().zip(&cx.stats.commands).filter(|(_, stats)| stats.calls + stats.rejected > 0)
    {
        let (calls, micros, rejected, failed) =
            (stats.calls, stats.nanos / MICROSECOND, stats.rejected, stats.failed);
        let each = stats.nanos as f64 / 1000.0 / calls.max(1) as f64;
        fields.add(
            format_args!("cmdstat_{}", command.spec.name),
            format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
        );
    }
}

pub fn latencies(cx: &Context, fields: &mut Fields) {
    let percents = &cx.settings.latency_tracking_info_percentiles;
    if !cx.settings.latency_tracking || percents.is_empty() {
        return;
    }
    for (command, stats) in cx.commands.iter().zip(&cx.stats.commands) {
        let Some(durations) = &stats.durations else { continue };
        let micros = |percent| durations.percentile(percent) as f64 / MICROSECOND as f64;
        let readings: Vec<_> =
            percents.iter().map(|&percent| format!("p{percent}={:.3}", micros(percent))).collect();
        fields.add(format_args!("latency_percentiles_usec_{}", command.spec.name), readings.join(","));
    }
}

pub fn errors(cx: &Context, fields: &mut Fields) {
    for (code, count) in &cx.stats.errors {
        fields.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn keyspace(cx: &Context, fields: &mut Fields) {
    for (index, database) in
        cx.db.databases().iter().enumerate().filter(|(_, database)| !database.dict().is_empty())
    {
        let (keys, expires, ttl) =
            (database.dict().len(), database.dict().expiring_len(), database.average_ttl);
        let hashes = database.dated_hash_count();
        fields.add(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={ttl},subexpiry={hashes}"),
        );
    }
}
