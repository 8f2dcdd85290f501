//! The Memory section.

use super::{Fields, Value};
use crate::admin::memory::Breakdown;
use crate::clients::{Client, ClientFlags};
use crate::context::Targets;
use crate::engine::Engine;
use crate::memory::process;

pub fn memory(engine: &Engine, fields: &mut Fields) {
    let breakdown @ Breakdown { used, resident, peak, dataset, .. } = Breakdown::of(engine);
    fields.add_bytes("used_memory", used);
    fields.add_bytes("used_memory_rss", resident);
    fields.add_bytes("used_memory_peak", peak);
    fields.add("used_memory_peak_time", engine.dated_peak.unix_seconds);
    fields.add("used_memory_peak_perc", Value::Percent(breakdown.peak_percent()));
    fields.add("used_memory_overhead", used.saturating_sub(dataset));
    fields.add("used_memory_startup", engine.cx.db.limit.startup);
    fields.add("used_memory_dataset", dataset);
    fields.add("used_memory_dataset_perc", Value::Percent(breakdown.dataset_percent()));
    fields.add_bytes("total_system_memory", process::physical_memory());
    scripts(engine, fields);
    fields.add_bytes("maxmemory", engine.cx.settings.maxmemory.bytes);
    fields.add("maxmemory_for_data", engine.cx.db.limit.data_limit());
    fields.add("maxmemory_policy", Value::text(engine.cx.settings.maxmemory_policy));
    allocator(fields, engine.host.resident_memory());
    fields.add("mem_fragmentation_ratio", Value::Decimal(breakdown.fragmentation(), 2));
    fields.add("mem_fragmentation_bytes", resident as i64 - used as i64);
    fields.add("mem_not_counted_for_evict", used.saturating_sub(engine.cx.db.counted_memory()));
    let backlog = engine.replication.history.backlog.as_ref().map_or(0, |backlog| backlog.allocated());
    let replicas =
        engine.replication.replicas.iter().filter_map(|replica| engine.clients.registry.get(replica.id));
    let unsent = replicas.map(|client| client.output_len()).max().unwrap_or(0);
    fields.add("mem_replication_backlog", backlog);
    fields.add("mem_total_replication_buffers", backlog + unsent);
    fields.add("mem_clients_slaves", unsent);
    fields.add("mem_cache_insight", engine.cx.db.insight.allocated());
    fields.add("mem_clients_normal", breakdown.clients);
    let normal = || engine.clients.registry.iter().filter(|client| !client.is(ClientFlags::REPLICA));
    fields.add("mem_clients_normal_shared", normal().map(Client::shared_output).sum::<usize>());
    fields.add("mem_clients_normal_unshared", crate::memory::usage().orphaned);
    // A replica has one link, slots move key by key, and tables grow without a second copy.
    fields.add_zeros(&[
        "mem_replica_full_sync_buffer",
        "mem_cluster_slot_migration_output_buffer",
        "mem_cluster_slot_migration_input_buffer",
        "mem_cluster_slot_migration_input_buffer_peak",
        "mem_overhead_db_hashtable_rehashing",
    ]);
    let links = engine.membership.iter().flat_map(|membership| membership.cluster.links());
    fields.add("mem_cluster_links", links.map(|(link, ..)| engine.host.bus_backlog(link)).sum::<usize>());
    fields.add("mem_aof_buffer", engine.cx.effects.buffered(Targets::AOF).len());
    fields.add("mem_allocator", "mayfly+jemalloc");
    fields.add("active_defrag_running", engine.defragmenter.effort_percent());
    fields.add("lazyfree_pending_objects", engine.cx.db.lazy_free.pending_objects());
    fields.add("lazyfreed_objects", engine.cx.db.lazy_free.freed_objects());
}

fn scripts(engine: &Engine, fields: &mut Fields) {
    let cache = &engine.scripts.cache;
    let libraries = &engine.scripts.libraries;
    fields.add_bytes("used_memory_lua", cache.interpreter_memory());
    fields.add("used_memory_vm_eval", cache.interpreter_memory());
    fields.add("used_memory_scripts_eval", cache.source_memory());
    fields.add("number_of_cached_scripts", cache.len());
    fields.add("number_of_functions", libraries.function_count());
    fields.add("number_of_libraries", libraries.iter().len());
    fields.add("used_memory_vm_functions", libraries.interpreter_memory());
    fields.add_bytes("used_memory_vm_total", cache.interpreter_memory() + libraries.interpreter_memory());
    fields.add("used_memory_functions", libraries.source_memory());
    fields.add_bytes("used_memory_scripts", cache.source_memory() + libraries.source_memory());
}

/// The data heap and jemalloc together.
fn allocator(fields: &mut Fields, process_resident: usize) {
    let heap = crate::memory::usage();
    let allocated = heap.small + heap.large + process::allocated();
    let active = allocated + heap.pages - heap.small;
    let resident = active + heap.empty_pages + process::unused_resident();
    fields.add("allocator_allocated", allocated);
    fields.add("allocator_active", active);
    fields.add("allocator_resident", resident);
    // Unused pages go straight back to the system.
    fields.add("allocator_muzzy", 0);
    for (name, outer, inner) in [
        ("allocator_frag", active, allocated),
        ("allocator_rss", resident, active),
        ("rss_overhead", process_resident, resident),
    ] {
        fields.add(format_args!("{name}_ratio"), Value::Decimal(outer as f64 / inner.max(1) as f64, 2));
        fields.add(format_args!("{name}_bytes"), outer as i64 - inner as i64);
    }
}
