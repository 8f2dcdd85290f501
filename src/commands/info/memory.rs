//! The Memory section.

use super::Fields;
use crate::context::{Client, Context};
use crate::memory::{self, process};

pub fn memory(cx: &Context, fields: &mut Fields) {
    let (used, resident) = (cx.used_memory(), cx.host.resident_memory());
    let indexes: usize =
        cx.db.databases().iter().map(|db| db.dict().table_bytes() + db.dict().expires_bytes()).sum();
    let (dataset, peak) = (memory::allocated().saturating_sub(indexes), cx.memory.peak.max(used));
    let percent = |part: usize, whole: usize| format!("{:.2}%", part as f64 * 100.0 / whole.max(1) as f64);
    fields.add_bytes("used_memory", used);
    fields.add_bytes("used_memory_rss", resident);
    fields.add_bytes("used_memory_peak", peak);
    fields.add("used_memory_peak_perc", percent(used, peak));
    fields.add("used_memory_overhead", used.saturating_sub(dataset));
    fields.add("used_memory_startup", cx.memory.startup);
    fields.add("used_memory_dataset", dataset);
    fields.add("used_memory_dataset_perc", percent(dataset, used.saturating_sub(cx.memory.startup)));
    fields.add_bytes("total_system_memory", process::physical_memory());
    fields.add_bytes("maxmemory", cx.settings.maxmemory);
    fields.add("maxmemory_policy", cx.settings.maxmemory_policy);
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used.max(1) as f64));
    fields.add("mem_fragmentation_bytes", resident as i64 - used as i64);
    fields.add("mem_not_counted_for_evict", used.saturating_sub(cx.counted_memory()));
    fields.add("mem_clients_normal", cx.clients.iter().map(Client::allocated).sum::<usize>());
    fields.add("mem_allocator", "mayfly+jemalloc");
    fields.add("lazyfree_pending_objects", cx.db.lazy_free.pending_objects());
    fields.add("lazyfreed_objects", cx.db.lazy_free.freed_objects());
}
