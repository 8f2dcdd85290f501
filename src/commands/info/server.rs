//! The sections about the process and its clients.

use std::sync::atomic::Ordering::Relaxed;

use super::Fields;
use crate::clock::{MILLISECOND, SECOND};
use crate::context::{Client, ClientFlags, Context, MAYFLY_VERSION, REDIS_VERSION};

pub fn server(cx: &Context, fields: &mut Fields) {
    let (uptime, process) = (cx.instant / SECOND, cx.host.process());
    fields.add("redis_version", REDIS_VERSION);
    fields.add("mayfly_version", MAYFLY_VERSION);
    fields.add("redis_mode", "standalone");
    fields.add("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", process.id);
    fields.add("run_id", &cx.run_id);
    fields.add("tcp_port", if cx.settings.port == 0 { cx.settings.tls_port } else { cx.settings.port });
    fields.add("server_time_usec", cx.wall_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", cx.settings.hz);
    fields.add("configured_hz", cx.settings.hz);
    fields.add("executable", process.executable.display());
    fields.add("config_file", cx.settings.config_file.clone().unwrap_or_default().display());
    if let Some(deadline) = cx.shutdown_deadline() {
        fields.add("shutdown_in_milliseconds", deadline.saturating_sub(cx.instant) / MILLISECOND);
    }
    fields.add("io_threads_active", u8::from(cx.settings.io_threads > 1));
}

pub fn clients(cx: &Context, fields: &mut Fields) {
    let count =
        |is_counted: fn(&Client) -> bool| cx.clients.iter().filter(|client| is_counted(client)).count();
    let most = |size: fn(&Client) -> usize| cx.clients.iter().map(size).max().unwrap_or(0);
    let (waited_for, waited_for_absence) = cx.blocking.key_counts();
    fields.add("connected_clients", cx.clients.len() - cx.replication.replicas.len());
    fields.add("maxclients", cx.settings.maxclients);
    fields.add("client_recent_max_input_buffer", most(|client| client.link.unread.load(Relaxed)));
    fields.add("client_recent_max_output_buffer", most(Client::output_len));
    fields.add(
        "blocked_clients",
        cx.blocking.client_count() + count(|client| client.is(ClientFlags::POSTPONED)),
    );
    fields.add("tracking_clients", cx.tracking.client_count());
    fields.add("pubsub_clients", count(|client| client.is(ClientFlags::SUBSCRIBED)));
    fields.add("watching_clients", count(|client| client.watched_len() > 0));
    fields.add("clients_in_timeout_table", cx.blocking.timed_count());
    fields.add("total_watched_keys", cx.watches.key_count());
    fields.add("total_blocking_keys", waited_for);
    fields.add("total_blocking_keys_on_nokey", waited_for_absence);
}

pub fn cpu(cx: &Context, fields: &mut Fields) {
    let process = cx.host.process();
    fields.add("used_cpu_sys", format_args!("{:.6}", process.system_time.as_secs_f64()));
    fields.add("used_cpu_user", format_args!("{:.6}", process.user_time.as_secs_f64()));
}
