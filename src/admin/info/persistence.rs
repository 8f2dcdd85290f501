//! The Persistence section.

use super::{Fields, Value};
use crate::clock::{Nanos, SECOND};
use crate::context::Targets;
use crate::engine::Engine;
use crate::persistence::{LoadProgress, Purpose};

pub fn persistence(engine: &Engine, fields: &mut Fields) {
    let loading = engine.persistence.loading();
    let snapshot = engine.persistence.snapshot.as_ref();
    fields.add("loading", engine.persistence.is_unavailable());
    fields.add("async_loading", loading.is_some_and(|progress| progress.is_in_background));
    let (saved, total) = snapshot.map_or((0, 0), |running| (running.saved_keys(), running.key_count));
    fields.add("current_fork_perc", Value::Decimal(saved as f64 * 100.0 / total.max(1) as f64, 2));
    fields.add("current_save_keys_processed", saved);
    fields.add("current_save_keys_total", total);
    fields.add("current_save_buffer_size", snapshot.map_or(0, |running| running.memory(&engine.cx)));
    // There is no fork, and so no page is copied on write.
    fields.add_zeros(&[
        "current_cow_peak",
        "current_cow_size",
        "current_cow_size_age",
        "rdb_last_cow_size",
        "aof_last_cow_size",
        "module_fork_in_progress",
        "module_fork_last_cow_size",
    ]);
    dump(engine, fields);
    aof(engine, fields);
    if let Some(progress) = loading {
        load(engine, progress, fields);
    }
}

fn seconds(duration: Option<Nanos>) -> i64 {
    duration.map_or(-1, |duration| (duration / SECOND) as i64)
}

fn status(is_ok: bool) -> Value {
    Value::Status(if is_ok { "ok" } else { "err" }, is_ok)
}

fn running_for(engine: &Engine, purpose: Purpose) -> Option<Nanos> {
    engine.persistence.snapshot_for(purpose).map(|snapshot| engine.cx.instant() - snapshot.started)
}

fn dump(engine: &Engine, fields: &mut Fields) {
    let dump = &engine.persistence.dump;
    let running = running_for(engine, Purpose::Dump).or(running_for(engine, Purpose::FullSync));
    fields.add("rdb_changes_since_last_save", engine.persistence.unsaved_changes(&engine.cx));
    fields.add("rdb_bgsave_in_progress", running.is_some());
    fields.add("rdb_last_save_time", dump.last_save);
    fields.add("rdb_last_bgsave_status", status(dump.history.failures_in_a_row == 0));
    fields.add("rdb_last_bgsave_time_sec", seconds(dump.history.last_duration));
    fields.add("rdb_current_bgsave_time_sec", seconds(running));
    fields.add("rdb_saves", dump.history.attempts);
    fields.add("rdb_saves_consecutive_failures", dump.history.failures_in_a_row);
    fields.add("rdb_last_load_keys_expired", dump.keys_expired);
    fields.add("rdb_last_load_keys_loaded", dump.keys_loaded);
}

fn aof(engine: &Engine, fields: &mut Fields) {
    let aof = &engine.persistence.aof;
    let running = running_for(engine, Purpose::AofBase);
    let is_scheduled = aof.history.is_scheduled || (aof.lacks_base() && running.is_none());
    fields.add("aof_enabled", engine.cx.settings.appendonly);
    fields.add("aof_rewrite_in_progress", running.is_some());
    fields.add("aof_rewrite_scheduled", is_scheduled);
    fields.add("aof_last_rewrite_time_sec", seconds(aof.history.last_duration));
    fields.add("aof_current_rewrite_time_sec", seconds(running));
    fields.add("aof_last_bgrewrite_status", status(aof.history.failures_in_a_row == 0));
    fields.add("aof_rewrites", aof.history.attempts);
    fields.add("aof_rewrites_consecutive_failures", aof.history.failures_in_a_row);
    fields.add("aof_last_write_status", status(aof.error().is_none()));
    if engine.cx.settings.appendonly {
        fields.add("aof_current_size", aof.size());
        fields.add("aof_base_size", aof.base_size);
        fields.add("aof_pending_rewrite", is_scheduled);
        fields.add("aof_buffer_length", engine.cx.effects.buffered(Targets::AOF).len());
        fields.add("aof_pending_bio_fsync", aof.log.as_ref().is_some_and(|log| log.is_syncing()));
        fields.add("aof_unsynced_bytes", aof.synced().map_or(aof.size(), |synced| aof.written() - synced));
    }
}

fn load(engine: &Engine, progress: &LoadProgress, fields: &mut Fields) {
    let elapsed = engine.cx.instant() - progress.started;
    let loaded = progress.loaded_bytes;
    let left = progress.total_bytes.saturating_sub(loaded) as f64 / loaded.max(1) as f64 * elapsed as f64;
    fields.add("loading_start_time", engine.cx.db.now() / 1000 - seconds(Some(elapsed)));
    fields.add("loading_total_bytes", progress.total_bytes);
    fields.add("loading_loaded_bytes", loaded);
    fields.add("loading_loaded_perc", Value::Decimal(progress.percent(), 2));
    fields.add("loading_eta_seconds", if loaded == 0 { 1 } else { left as Nanos / SECOND });
}
