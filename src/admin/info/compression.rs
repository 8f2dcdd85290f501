//! What compression holds, saves and costs.

use super::fields::{Fields, Value};
use crate::clock::MICROSECOND;
use crate::config::Named;
use crate::engine::Engine;

pub const TITLE: &str = "Compression";

pub fn compression(engine: &Engine, fields: &mut Fields) {
    let compression = &engine.cx.db.compression;
    let holdings = compression.holdings();
    let stats = &compression.stats;
    let (reads, expanding_nanos) = compression.reads();
    fields.add("value_compression", Value::text(engine.cx.settings.value_compression.name()));
    fields.add("compressed_values", holdings.values);
    fields.add("compressed_plain_bytes", holdings.plain_bytes);
    fields.add("compressed_stored_bytes", holdings.stored_bytes);
    fields.add("compression_saved_bytes", holdings.plain_bytes.saturating_sub(holdings.stored_bytes));
    fields.add("compression_dictionaries", compression.dictionary_count());
    fields.add("compression_overhead_bytes", compression.allocated());
    fields.add("total_values_compressed", stats.compressed);
    fields.add("total_values_incompressible", stats.rejected);
    fields.add("total_values_made_plain", stats.made_plain);
    fields.add("total_compressed_reads", reads);
    fields.add("total_dictionary_trainings", stats.trainings);
    fields.add("compression_cpu_usec", stats.compressing_nanos / MICROSECOND);
    fields.add("expansion_cpu_usec", expanding_nanos / MICROSECOND);
    fields.add("dictionary_training_cpu_usec", stats.training_nanos / MICROSECOND);
}
