//! The Memory section.

use super::Fields;
use crate::commands::memory::Breakdown;
use crate::context::{Context, Targets};
use crate::memory::process;

pub fn memory(cx: &Context, fields: &mut Fields) {
    let breakdown @ Breakdown { used, resident, peak, dataset, .. } = Breakdown::of(cx);
    fields.add_bytes("used_memory", used);
    fields.add_bytes("used_memory_rss", resident);
    fields.add_bytes("used_memory_peak", peak);
    fields.add("used_memory_peak_perc", format_args!("{:.2}%", breakdown.peak_percent()));
    fields.add("used_memory_overhead", used.saturating_sub(dataset));
    fields.add("used_memory_startup", cx.memory.startup);
    fields.add("used_memory_dataset", dataset);
    fields.add("used_memory_dataset_perc", format_args!("{:.2}%", breakdown.dataset_percent()));
    fields.add_bytes("total_system_memory", process::physical_memory());
    scripts(cx, fields);
    fields.add_bytes("maxmemory", cx.settings.maxmemory.bytes);
    fields.add("maxmemory_for_data", cx.memory.data_limit());
    fields.add("maxmemory_policy", cx.settings.maxmemory_policy);
    allocator(fields, cx.host.resident_memory());
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", breakdown.fragmentation()));
    fields.add("mem_fragmentation_bytes", resident as i64 - used as i64);
    fields.add("mem_not_counted_for_evict", used.saturating_sub(cx.counted_memory()));
    let backlog = cx.replication.history.backlog.as_ref().map_or(0, |backlog| backlog.allocated());
    let replicas = cx.replication.replicas.iter().filter_map(|replica| cx.clients.get(replica.id));
    let unsent = replicas.map(|client| client.output_len()).max().unwrap_or(0);
    fields.add("mem_replication_backlog", backlog);
    fields.add("mem_total_replication_buffers", backlog + unsent);
    fields.add("mem_clients_slaves", unsent);
    fields.add("mem_clients_normal", breakdown.clients);
    fields.add("mem_aof_buffer", cx.effects.buffered(Targets::AOF).len());
    fields.add("mem_allocator", "mayfly+jemalloc");
    fields.add("active_defrag_running", cx.defragmenter.effort_percent());
    fields.add("lazyfree_pending_objects", cx.db.lazy_free.pending_objects());
    fields.add("lazyfreed_objects", cx.db.lazy_free.freed_objects());
}

fn scripts(cx: &Context, fields: &mut Fields) {
    let (cache, libraries) = (&cx.scripts.cache, &cx.scripts.libraries);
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
    for (name, outer, inner) in [
        ("allocator_frag", active, allocated),
        ("allocator_rss", resident, active),
        ("rss_overhead", process_resident, resident),
    ] {
        fields.add(format_args!("{name}_ratio"), format_args!("{:.2}", outer as f64 / inner.max(1) as f64));
        fields.add(format_args!("{name}_bytes"), outer as i64 - inner as i64);
    }
}
