//! The Threads section, and the fields of Stats about reads, writes and the executor's rounds.

use super::{Fields, Value};
use crate::clock::MICROSECOND;
use crate::engine::Engine;
use crate::stats::ThreadStats;

pub fn threads(engine: &Engine, fields: &mut Fields) {
    let mut clients = vec![0usize; engine.stats.threads.len()];
    for client in engine.clients.registry.iter() {
        clients[client.connection.thread] += 1;
    }
    for (number, thread) in engine.stats.threads.iter().enumerate() {
        fields.add(
            format_args!("io_thread_{number}"),
            Value::record([
                ("clients", clients[number].into()),
                ("reads", thread.reads.into()),
                ("writes", thread.writes.into()),
            ]),
        );
    }
}

pub fn reads_and_writes(engine: &Engine, fields: &mut Fields) {
    let stats = &engine.stats;
    let reads = |threads: &[ThreadStats]| threads.iter().map(|thread| thread.reads).sum::<u64>();
    let writes = |threads: &[ThreadStats]| threads.iter().map(|thread| thread.writes).sum::<u64>();
    let all_reads = reads(&stats.threads);
    fields.add("total_reads_processed", all_reads);
    fields.add("total_writes_processed", writes(&stats.threads));
    fields.add("io_threaded_reads_processed", reads(&stats.threads[1..]));
    fields.add("io_threaded_writes_processed", writes(&stats.threads[1..]));
    // Prefetching has nothing to do with the I/O threads here, and no client has a reply buffer to resize.
    fields.add_zeros(&[
        "io_threaded_total_prefetch_batches",
        "io_threaded_total_prefetch_entries",
        "reply_buffer_shrinks",
        "reply_buffer_expands",
    ]);
    fields.add("total_client_processing_events", all_reads);
    fields.add("avg_pipeline_length_sum", stats.commands_read);
    fields.add("avg_pipeline_length_cnt", all_reads);
    fields
        .add("avg_pipeline_length", Value::Decimal(stats.commands_read as f64 / all_reads.max(1) as f64, 2));
}

/// A round is what Redis calls a cycle of its event loop.
pub fn rounds(engine: &Engine, fields: &mut Fields) {
    let stats = &engine.stats;
    let per_second = stats.round_rate.per_second();
    let mean_nanos = if per_second > 0.0 { stats.round_nanos_rate.per_second() / per_second } else { 0.0 };
    fields.add("eventloop_cycles", stats.rounds);
    fields.add("eventloop_duration_sum", stats.round_nanos / MICROSECOND);
    let command_nanos: u64 = stats.commands.iter().map(|command| command.nanos).sum();
    fields.add("eventloop_duration_cmd_sum", command_nanos / MICROSECOND);
    fields.add("instantaneous_eventloop_cycles_per_sec", per_second as u64);
    fields.add("instantaneous_eventloop_duration_usec", mean_nanos as u64 / MICROSECOND);
    fields.add("eventloop_cycles_with_clients_processing", stats.rounds_with_requests);
}
