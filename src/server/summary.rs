//! The lines of the start-up log that tell how the server is set up.

use std::path::Path;

use crate::config::{Named, Scope, Settings};
use crate::engine::Engine;
use crate::persistence::warm_path;

pub fn log(engine: &Engine) {
    let settings = &engine.cx.settings;
    tracing::info!("Memory: {}", memory(settings));
    tracing::info!("Persistence: {}", persistence(settings));
    if engine.acl.requires_password() {
        tracing::info!("Access: a password is required");
    } else if settings.protected_mode {
        tracing::info!("Access: no password; protected-mode admits only local clients");
    } else {
        tracing::warn!("Access: no password, and protected-mode is off; whoever can connect is admitted");
    }
}

fn memory(settings: &Settings) -> String {
    let policy = settings.maxmemory_policy;
    let bytes = settings.maxmemory.bytes;
    if bytes == 0 {
        return format!("no limit (maxmemory 0), policy {policy}");
    }
    let megabytes = bytes as f64 / f64::from(1 << 20);
    let outcome = if policy.scope == Scope::None { ", so writes fail at the limit" } else { "" };
    format!("maxmemory {megabytes:.1} MB ({bytes} bytes), policy {policy}{outcome}")
}

fn persistence(settings: &Settings) -> String {
    let folder = Path::new(&settings.dir);
    let mut files = Vec::new();
    if settings.appendonly {
        let path = folder.join(&settings.appenddirname);
        files.push(format!("each write goes to {path:?} (appendfsync {})", settings.appendfsync.name()));
    }
    if !settings.save.is_empty() {
        let path = folder.join(&settings.dbfilename);
        files.push(format!("snapshots go to {path:?}, at save points and at a clean stop"));
    }
    match (files.is_empty(), settings.warm_restart) {
        (true, false) => "nothing is saved".into(),
        (true, true) => format!("a clean stop saves the cache to {:?} (warm-restart)", warm_path(settings)),
        (false, false) => files.join("; "),
        (false, true) => files.join("; ") + "; that takes the place of warm-restart",
    }
}
