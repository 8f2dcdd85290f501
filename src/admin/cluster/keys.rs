//! The subcommands about the keys in slots.

use super::{read_slot, valid_slot};
use crate::admin::prelude::*;
use crate::clock::MICROSECOND;
use crate::config::SlotMetrics;
use crate::engine::SlotUse;
use crate::keyspace::Database;
use crate::slot::{self, SLOT_COUNT, Slot};
use crate::value;

/// How many of a slot's keys its memory is judged by, and how many members of each.
const MEMORY_SAMPLES: usize = 5;
const DEFAULT_LIMIT: i64 = 16;

pub fn keyslot(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cluster()?;
    engine.cx.reply.integer(slot::of_key(args.bytes()?));
    Ok(())
}

pub fn countkeysinslot(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cluster()?;
    let slot = valid_slot(args.integer()?).ok_or(CommandError::Message("Invalid slot"))?;
    engine.cx.reply.integer(engine.cx.db.databases()[0].count_in_slot(slot));
    Ok(())
}

pub fn getkeysinslot(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cluster()?;
    let slot = valid_slot(args.integer()?);
    let count = usize::try_from(args.integer()?).ok();
    let (slot, count) = slot.zip(count).ok_or(CommandError::Message("Invalid slot or number of keys"))?;
    let items = engine.cx.db.databases()[0].items_in_slot(slot, count);
    engine.cx.reply.bulks(items.iter().map(|item| item.key()));
    Ok(())
}

struct Metric {
    name: &'static str,
    /// What `cluster-slot-stats-enabled` must have.
    needs: SlotMetrics,
    measure: fn(&Database, Slot, SlotUse) -> u64,
}

const METRICS: [Metric; 5] = [
    Metric {
        name: "key-count",
        needs: SlotMetrics::empty(),
        measure: |database, slot, _| database.count_in_slot(slot) as u64,
    },
    Metric {
        name: "memory-bytes",
        needs: SlotMetrics::MEM,
        measure: |database, slot, _| estimate_memory(database, slot),
    },
    Metric { name: "cpu-usec", needs: SlotMetrics::CPU, measure: |_, _, usage| usage.time / MICROSECOND },
    Metric { name: "network-bytes-in", needs: SlotMetrics::NET, measure: |_, _, usage| usage.bytes_in },
    Metric { name: "network-bytes-out", needs: SlotMetrics::NET, measure: |_, _, usage| usage.bytes_out },
];

fn estimate_memory(database: &Database, slot: Slot) -> u64 {
    let sample = database.items_in_slot(slot, MEMORY_SAMPLES);
    let bytes: usize = sample.iter().map(|&item| value::allocated_by(item, MEMORY_SAMPLES)).sum();
    (bytes.saturating_mul(database.count_in_slot(slot)) / sample.len().max(1)) as u64
}

pub fn slot_stats(engine: &mut Engine, args: &mut Args) -> Outcome {
    let (cluster, env) = engine.cluster()?;
    let enabled = env.settings.cluster_slot_stats_enabled;
    let metrics: Vec<_> = METRICS.iter().filter(|metric| enabled.contains(metric.needs)).collect();
    let database = &engine.cx.db.databases()[0];
    let measure = |metric: &Metric, slot| (metric.measure)(database, slot, engine.slot_use(slot));
    let mut slots: Vec<Slot> = cluster.primary_or_self(cluster.myself()).slots.iter().collect();
    if args.remaining() == 3 && args.flag("SLOTSRANGE") {
        let start = read_slot(args)?;
        let end = read_slot(args)?;
        if start > end {
            return Err(CommandError::line(format!(
                "ERR Start slot number {start} is greater than end slot number {end}"
            )));
        }
        slots.retain(|slot| (start..=end).contains(slot));
    } else if args.flag("ORDERBY") {
        let name = args.bytes()?;
        let metric = metrics.iter().find(|metric| name.eq_ignore_ascii_case(metric.name.as_bytes()));
        let metric = metric.ok_or(CommandError::Message("Unrecognized sort metric for ORDERBY."))?;
        let (limit, is_ascending) = read_order(args)?;
        // The sort is stable, so slots that tie stay in rising order either way.
        slots.sort_by_cached_key(
            |&slot| if is_ascending { measure(metric, slot) } else { !measure(metric, slot) },
        );
        slots.truncate(limit);
    } else {
        return Err(subcommand_syntax_error(args.argv()));
    }
    let row = |&slot: &Slot| metrics.iter().map(|metric| measure(metric, slot)).collect::<Vec<_>>();
    let rows: Vec<_> = slots.iter().map(row).collect();
    let reply = &mut engine.cx.reply;
    reply.array(slots.len());
    for (slot, values) in slots.into_iter().zip(rows) {
        reply.array(2);
        reply.integer(slot);
        reply.map(metrics.len());
        for (metric, value) in metrics.iter().zip(values) {
            reply.field(metric.name).integer(value);
        }
    }
    Ok(())
}

/// The limit, and whether the order is ascending.
fn read_order(args: &mut Args) -> Outcome<(usize, bool)> {
    let mut limit = None;
    let mut is_ascending = None;
    while let Some(option) = args.keyword() {
        let is_repeated = match &*option {
            b"LIMIT" if args.remaining() > 0 => {
                let message = "Limit has to lie in between 1 and 16384 (maximum number of slots).";
                limit.replace(args.integer_or(1..=SLOT_COUNT as i64, message)?).is_some()
            }
            b"ASC" => is_ascending.replace(true).is_some(),
            b"DESC" => is_ascending.replace(false).is_some(),
            _ => return Err(CommandError::Syntax),
        };
        if is_repeated {
            return Err(CommandError::Message("Multiple filters of the same type are disallowed."));
        }
    }
    Ok((limit.unwrap_or(DEFAULT_LIMIT) as usize, is_ascending.unwrap_or(false)))
}
