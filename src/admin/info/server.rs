//! The sections about the process and its clients.

use std::sync::atomic::Ordering::Relaxed;

use super::{Fields, Value};
use crate::clients::{Client, ClientFlags};
use crate::clock::{MILLISECOND, SECOND};
use crate::context::{MAYFLY_VERSION, REDIS_VERSION};
use crate::engine::Engine;

pub fn server(engine: &Engine, fields: &mut Fields) {
    let uptime = engine.cx.instant() / SECOND;
    let process = engine.host.process();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("mayfly_version", MAYFLY_VERSION);
    fields.add("redis_mode", "standalone");
    fields.add("os", Value::Text(format!("{} {}", std::env::consts::OS, std::env::consts::ARCH)));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", process.id);
    fields.add("run_id", &engine.run_id);
    fields.add(
        "tcp_port",
        if engine.cx.settings.port == 0 { engine.cx.settings.tls_port } else { engine.cx.settings.port },
    );
    fields.add("server_time_usec", engine.cx.wall_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", engine.cx.settings.hz);
    fields.add("configured_hz", engine.cx.settings.hz);
    fields.add("executable", Value::text(process.executable.display()));
    fields.add(
        "config_file",
        Value::text(engine.cx.settings.config_file.clone().unwrap_or_default().display()),
    );
    if let Some(deadline) = engine.shutdown_deadline() {
        fields.add("shutdown_in_milliseconds", deadline.saturating_sub(engine.cx.instant()) / MILLISECOND);
    }
    fields.add("io_threads_active", engine.cx.settings.io_threads > 1);
}

pub fn clients(engine: &Engine, fields: &mut Fields) {
    let count = |is_counted: fn(&Client) -> bool| {
        engine.clients.registry.iter().filter(|client| is_counted(client)).count()
    };
    let most = |size: fn(&Client) -> usize| engine.clients.registry.iter().map(size).max().unwrap_or(0);
    let (waited_for, waited_for_absence) = engine.clients.blocking.key_counts();
    fields.add("connected_clients", engine.clients.registry.len() - engine.replication.replicas.len());
    fields.add("maxclients", engine.cx.settings.maxclients);
    fields.add("client_recent_max_input_buffer", most(|client| client.connection.unread.load(Relaxed)));
    fields.add("client_recent_max_output_buffer", most(Client::output_len));
    fields.add(
        "blocked_clients",
        engine.clients.blocking.client_count() + count(|client| client.is(ClientFlags::POSTPONED)),
    );
    fields.add("tracking_clients", engine.clients.tracking.client_count());
    fields.add("pubsub_clients", count(|client| client.is(ClientFlags::SUBSCRIBED)));
    fields.add("watching_clients", count(|client| client.watched_len() > 0));
    fields.add("clients_in_timeout_table", engine.clients.blocking.timed_count());
    fields.add("total_watched_keys", engine.clients.watches.key_count());
    fields.add("total_blocking_keys", waited_for);
    fields.add("total_blocking_keys_on_nokey", waited_for_absence);
}

pub fn cpu(engine: &Engine, fields: &mut Fields) {
    let process = engine.host.process();
    fields.add("used_cpu_sys", Value::Decimal(process.system_time.as_secs_f64(), 6));
    fields.add("used_cpu_user", Value::Decimal(process.user_time.as_secs_f64(), 6));
}
