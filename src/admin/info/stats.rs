//! The sections of counters.

use super::{Fields, Value, traffic};
use crate::acl::Reason;
use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::context::Topic;
use crate::engine::Engine;
use crate::keyspace::ExpiredBy;

pub fn stats(engine: &Engine, fields: &mut Fields) {
    let stats = &engine.stats;
    let keys = &engine.cx.db.stats;
    fields.add("total_connections_received", stats.connections_received);
    fields.add("total_commands_processed", stats.commands_processed);
    fields.add("instantaneous_ops_per_sec", stats.command_rate.per_second() as u64);
    fields.add("total_net_input_bytes", stats.input_bytes);
    fields.add("total_net_output_bytes", stats.output_bytes);
    fields.add("total_net_repl_input_bytes", engine.replication.stats.input_bytes);
    fields.add("total_net_repl_output_bytes", engine.replication.stats.output_bytes);
    fields.add("instantaneous_input_kbps", Value::Decimal(stats.input_rate.per_second() / 1024.0, 2));
    fields.add("instantaneous_output_kbps", Value::Decimal(stats.output_rate.per_second() / 1024.0, 2));
    for (name, rate) in [("input", &stats.replication_input_rate), ("output", &stats.replication_output_rate)]
    {
        fields.add(
            format_args!("instantaneous_{name}_repl_kbps"),
            Value::Decimal(rate.per_second() / 1024.0, 2),
        );
    }
    fields.add("rejected_connections", stats.connections_rejected);
    fields.add("sync_full", engine.replication.stats.full_syncs);
    fields.add("sync_partial_ok", engine.replication.stats.partial_syncs);
    fields.add("sync_partial_err", engine.replication.stats.refused_partial_syncs);
    expiry(engine, fields);
    fields.add("evicted_keys", keys.evicted);
    fields.add("evicted_keys_with_ttl", keys.evicted_with_ttl);
    fields.add("refused_writes", stats.refused_writes.count);
    fields.add("evicted_clients", stats.evicted_clients);
    fields.add("evicted_scripts", stats.evicted_scripts);
    let over_limit = stats.over_limit_since.map_or(0, |since| engine.cx.instant() - since);
    fields.add("total_eviction_exceeded_time", (stats.over_limit_nanos + over_limit) / MILLISECOND);
    fields.add("current_eviction_exceeded_time", over_limit / MILLISECOND);
    defragmenting(engine, fields);
    fields.add("keyspace_hits", keys.hits);
    fields.add("keyspace_misses", keys.misses);
    fields.add("pubsub_channels", engine.clients.pubsub.subscribers(Topic::Channel).len());
    fields.add("pubsub_patterns", engine.clients.pubsub.subscribers(Topic::Pattern).len());
    fields.add("pubsubshard_channels", engine.clients.pubsub.subscribers(Topic::ShardChannel).len());
    fields.add_zeros(&["latest_fork_usec", "total_forks"]);
    fields.add("migrate_cached_sockets", engine.host.kept_links());
    fields.add("tracking_total_keys", engine.clients.tracking.key_count());
    fields.add("tracking_total_items", engine.clients.tracking.item_count());
    fields.add("tracking_total_prefixes", engine.clients.tracking.prefix_count());
    fields.add("slave_expires_tracked_keys", engine.replication.local_keys.len());
    fields.add("unexpected_error_replies", stats.failed_primary_commands);
    fields.add("gather_pauses", engine.host.gather_pauses());
    fields.add("total_error_replies", stats.error_replies);
    fields.add("dump_payload_sanitizations", restored_payloads(engine));
    traffic::reads_and_writes(engine, fields);
    traffic::rounds(engine, fields);
    fields.add("slowlog_commands_count", stats.slow.count);
    fields.add("slowlog_commands_time_ms_max", millis(stats.slow.longest));
    fields.add("slowlog_commands_time_ms_sum", millis(stats.slow.nanos));
    fields.add("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    fields.add("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
    for (name, reason) in [
        ("auth", Reason::Auth),
        ("cmd", Reason::Command),
        ("key", Reason::Key),
        ("channel", Reason::Channel),
        ("tls_cert", Reason::Certificate),
    ] {
        fields.add(format_args!("acl_access_denied_{name}"), engine.acl.log.counts[reason as usize]);
    }
}

fn millis(nanos: Nanos) -> Value {
    Value::Decimal(nanos as f64 / MILLISECOND as f64, 2)
}

/// Each was checked in full.
fn restored_payloads(engine: &Engine) -> u64 {
    let commands = engine.commands.iter().zip(&engine.stats.commands);
    let restores = commands.filter(|(command, _)| matches!(command.spec.name, "restore" | "restore-asking"));
    restores.map(|(_, stats)| stats.calls.saturating_sub(stats.failed)).sum()
}

pub fn hot_keys(engine: &Engine, fields: &mut Fields) {
    if let Some(session) = &engine.hot_keys {
        fields.add("hotkeys-tracking-active", session.is_active());
        fields.add("hotkeys-cmd-cpu-time", session.own_nanos / MILLISECOND);
    }
}

fn expiry(engine: &Engine, fields: &mut Fields) {
    let stats = &engine.stats;
    let keys = &engine.cx.db.stats;
    let expired: u64 = keys.expired.iter().sum();
    fields.add("expired_subkeys", keys.expired_members);
    fields.add("expired_subkeys_active", keys.swept_members);
    fields.add("expired_keys", expired);
    fields.add("expired_keys_active", expired - keys.expired[ExpiredBy::Access as usize]);
    fields.add("expired_keys_lazy", keys.expired[ExpiredBy::Access as usize]);
    fields.add("expired_keys_sampled", keys.expired[ExpiredBy::Sampling as usize]);
    fields.add("expired_keys_swept", keys.expired[ExpiredBy::Sweep as usize]);
    fields.add("expired_lag_avg_ms", Value::Decimal(keys.expiry_lag_total as f64 / expired.max(1) as f64, 2));
    fields.add("expired_lag_total_ms", keys.expiry_lag_total);
    fields.add("expired_lag_max_ms", keys.expiry_lag_max);
    fields.add("expired_stale_perc", Value::Decimal(stats.expired_stale_share * 100.0, 2));
    fields.add("expired_time_cap_reached_count", stats.expire_budget_spent);
    fields.add("expire_cycle_cpu_milliseconds", stats.expire_nanos / MILLISECOND);
}

fn defragmenting(engine: &Engine, fields: &mut Fields) {
    let current = engine.defragmenter.running_since().map_or(0, |started| engine.cx.instant() - started);
    fields.add("active_defrag_hits", engine.defragmenter.stats.moved);
    fields.add("active_defrag_misses", engine.defragmenter.stats.left);
    fields.add("active_defrag_key_hits", engine.defragmenter.stats.keys_moved);
    fields.add("active_defrag_key_misses", engine.defragmenter.stats.keys_left);
    fields.add("total_active_defrag_time", (engine.defragmenter.stats.nanos + current) / MILLISECOND);
    fields.add("current_active_defrag_time", current / MILLISECOND);
}

pub fn commands(engine: &Engine, fields: &mut Fields) {
    for (command, stats) in engine
        .commands
        .iter()
        .zip(&engine.stats.commands)
        .filter(|(_, stats)| stats.calls + stats.rejected > 0)
    {
        let each = stats.nanos as f64 / 1000.0 / stats.calls.max(1) as f64;
        let mut record = vec![
            ("calls", stats.calls.into()),
            ("usec", (stats.nanos / MICROSECOND).into()),
            ("usec_per_call", Value::Decimal(each, 2)),
            ("rejected_calls", stats.rejected.into()),
            ("failed_calls", stats.failed.into()),
        ];
        if stats.slow.count > 0 {
            record.push(("slowlog_count", stats.slow.count.into()));
            record.push(("slowlog_time_ms_sum", millis(stats.slow.nanos)));
            record.push(("slowlog_time_ms_max", millis(stats.slow.longest)));
        }
        fields.add(format_args!("cmdstat_{}", command.spec.name), Value::record(record));
    }
}

pub fn latencies(engine: &Engine, fields: &mut Fields) {
    let percents = &engine.cx.settings.latency_tracking_info_percentiles;
    if !engine.cx.settings.latency_tracking || percents.is_empty() {
        return;
    }
    for (command, stats) in engine.commands.iter().zip(&engine.stats.commands) {
        let Some(durations) = &stats.durations else { continue };
        let micros = |percent| durations.percentile(percent) as f64 / MICROSECOND as f64;
        let readings: Vec<_> = percents
            .iter()
            .map(|&percent| (format!("p{percent}"), Value::Decimal(micros(percent), 3)))
            .collect();
        fields.add(format_args!("latency_percentiles_usec_{}", command.spec.name), Value::Record(readings));
    }
}

pub fn errors(engine: &Engine, fields: &mut Fields) {
    for (code, count) in &engine.stats.errors {
        fields.add(format_args!("errorstat_{code}"), Value::record([("count", (*count).into())]));
    }
}

pub fn keyspace(engine: &Engine, fields: &mut Fields) {
    for (index, database) in
        engine.cx.db.databases().iter().enumerate().filter(|(_, database)| !database.dict().is_empty())
    {
        fields.add(
            format_args!("db{index}"),
            Value::record([
                ("keys", database.dict().len().into()),
                ("expires", database.dict().expiring_len().into()),
                ("avg_ttl", database.average_ttl.into()),
                ("subexpiry", database.hashes_with_field_ttl().into()),
            ]),
        );
    }
}

pub fn key_sizes(engine: &Engine, fields: &mut Fields) {
    for (index, database) in engine.cx.db.databases().iter().enumerate() {
        for (name, bins) in database.key_sizes() {
            let bins = bins.into_iter().map(|(least, count)| (with_unit(least), count.into()));
            fields.add(format_args!("db{index}_distrib_{name}"), Value::Record(bins.collect()));
        }
    }
}

/// Zero, or a power of two as in `512` or `4K`.
fn with_unit(number: usize) -> String {
    let power = number.max(1).ilog2() / 10;
    format!("{}{}", number >> (10 * power), ["", "K", "M", "G", "T", "P", "E"][power as usize])
}
