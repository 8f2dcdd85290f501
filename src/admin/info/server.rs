//! The sections about the process and its clients.

use std::sync::atomic::Ordering::Relaxed;

use super::{Fields, Value};
use crate::clients::{Client, ClientFlags};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::{Named, Supervisor};
use crate::context::{MAYFLY_VERSION, REDIS_VERSION};
use crate::engine::Engine;

/// A client counts as active for this long after its last request.
const ACTIVE_TIME: Nanos = 512 * MILLISECOND;

pub fn server(engine: &Engine, fields: &mut Fields) {
    let uptime = engine.cx.instant() / SECOND;
    let process = engine.host.process();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("mayfly_version", MAYFLY_VERSION);
    fields.add("redis_mode", engine.cx.settings.mode_name());
    fields.add("os", Value::Text(format!("{} {}", std::env::consts::OS, std::env::consts::ARCH)));
    fields.add("arch_bits", usize::BITS);
    build(fields);
    fields.add("process_id", process.id);
    let is_supervised = process.has_supervisor
        && matches!(engine.cx.settings.supervised, Supervisor::Systemd | Supervisor::Auto);
    fields
        .add("process_supervised", if is_supervised { Supervisor::Systemd } else { Supervisor::None }.name());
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
    fields.add("lru_clock", (engine.cx.db.now() / 1000) & 0xff_ffff);
    fields.add("executable", Value::text(process.executable.display()));
    fields.add(
        "config_file",
        Value::text(engine.cx.settings.config_file.clone().unwrap_or_default().display()),
    );
    if let Some(deadline) = engine.shutdown_deadline() {
        fields.add("shutdown_in_milliseconds", deadline.saturating_sub(engine.cx.instant()) / MILLISECOND);
    }
    fields.add("io_threads_active", engine.cx.settings.io_threads > 1);
    listeners(engine, fields);
}

/// The values that Redis gives when it is built outside of git, and not by GCC.
fn build(fields: &mut Fields) {
    fields.add("redis_git_sha1", "00000000");
    fields.add("redis_git_dirty", 0);
    fields.add("redis_build_id", &sha1_smol::Sha1::from(MAYFLY_VERSION).digest().to_string()[..16]);
    fields.add("monotonic_clock", "POSIX clock_gettime");
    fields.add("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    fields.add("atomicvar_api", "rust-core");
    fields.add("gcc_version", "0.0.0");
}

/// Redis numbers them by their kind.
fn listeners(engine: &Engine, fields: &mut Fields) {
    let settings = &engine.cx.settings;
    let on_port = |name: &str, port: u16| {
        let addresses = settings.bind.iter().map(|address| ("bind", address.into()));
        Value::record([("name", name.into())].into_iter().chain(addresses).chain([("port", port.into())]))
    };
    if settings.port != 0 {
        fields.add("listener0", on_port("tcp", settings.port));
    }
    if !settings.unixsocket.is_empty() {
        fields.add(
            "listener1",
            Value::record([("name", "unix".into()), ("bind", (&settings.unixsocket).into())]),
        );
    }
    if settings.tls_port != 0 {
        fields.add("listener2", on_port("tls", settings.tls_port));
    }
}

pub fn clients(engine: &Engine, fields: &mut Fields) {
    let count = |is_counted: fn(&Client) -> bool| {
        engine.clients.registry.iter().filter(|client| is_counted(client)).count()
    };
    let most = |size: fn(&Client) -> usize| engine.clients.registry.iter().map(size).max().unwrap_or(0);
    let (waited_for, waited_for_absence) = engine.clients.blocking.key_counts();
    fields.add("connected_clients", engine.clients.registry.len() - engine.replication.replicas.len());
    fields.add(
        "cluster_connections",
        engine.membership.as_ref().map_or(0, |membership| membership.cluster.links().count()),
    );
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
    let is_active = |client: &&Client| engine.cx.instant() - client.last_active < ACTIVE_TIME;
    fields.add("active_clients", engine.clients.registry.iter().filter(is_active).count());
    fields.add("total_watched_keys", engine.clients.watches.key_count());
    fields.add("total_blocking_keys", waited_for);
    fields.add("total_blocking_keys_on_nokey", waited_for_absence);
}

pub fn cpu(engine: &Engine, fields: &mut Fields) {
    let process = engine.host.process();
    fields.add("used_cpu_sys", Value::Decimal(process.system_time.as_secs_f64(), 6));
    fields.add("used_cpu_user", Value::Decimal(process.user_time.as_secs_f64(), 6));
    // The server starts no other process.
    fields.add("used_cpu_sys_children", Value::Decimal(0.0, 6));
    fields.add("used_cpu_user_children", Value::Decimal(0.0, 6));
    fields.add("used_cpu_sys_main_thread", Value::Decimal(process.thread_system_time.as_secs_f64(), 6));
    fields.add("used_cpu_user_main_thread", Value::Decimal(process.thread_user_time.as_secs_f64(), 6));
}
