//! MEMORY: what takes how much.

use super::prelude::*;
use crate::commands::unlimited_if_zero;
use crate::memory::{self, process};
use crate::value;

const DEFAULT_SAMPLES: usize = 5;
/// MEMORY DOCTOR passes over smaller amounts, which the program's own code and buffers explain.
const NOTABLE_BYTES: usize = 32 << 20;

fn usage(engine: &mut Engine, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut samples = DEFAULT_SAMPLES;
    while args.flag("SAMPLES") {
        samples = match args.integer()? {
            ..0 => return Err(CommandError::Syntax),
            count => unlimited_if_zero(count as usize),
        };
    }
    args.finish()?;
    let size_of =
        if engine.shows_compressed_sizes() { value::allocated_by } else { value::allocated_if_plain };
    let Some((bytes, expires)) =
        engine.cx.db.inspect(key).map(|item| (size_of(item, samples), item.deadline().is_some()))
    else {
        engine.cx.reply.null();
        return Ok(());
    };
    // Plus the key's share of the indexes, which in a small database are mostly empty room.
    const MAX_SHARE: usize = 16;
    let dict = engine.cx.db.dict();
    let in_expires = if expires { dict.expires_bytes() / dict.expiring_len() } else { 0 };
    engine
        .cx
        .reply
        .integer(bytes + (dict.table_bytes() / dict.len()).min(MAX_SHARE) + in_expires.min(MAX_SHARE));
    Ok(())
}

/// The figures that INFO and MEMORY STATS share.
#[derive(Clone, Copy)]
pub struct Breakdown {
    pub used: usize,
    pub resident: usize,
    pub peak: usize,
    pub startup: usize,
    /// Keys and values, without the tables that index them.
    pub dataset: usize,
    pub clients: usize,
}

impl Breakdown {
    pub fn of(engine: &Engine) -> Self {
        let used = memory::used();
        let indexes: usize = engine
            .cx
            .db
            .databases()
            .iter()
            .map(|db| db.dict().table_bytes() + db.dict().expires_bytes())
            .sum();
        Self {
            used,
            resident: engine.host.resident_memory(),
            peak: engine.cx.db.limit.peak.max(used),
            startup: engine.cx.db.limit.startup,
            dataset: memory::allocated().saturating_sub(indexes),
            clients: engine.clients.registry.memory(),
        }
    }

    fn since_startup(self) -> usize {
        self.used.saturating_sub(self.startup)
    }

    pub fn peak_percent(self) -> f64 {
        100.0 * ratio(self.used, self.peak)
    }

    pub fn dataset_percent(self) -> f64 {
        100.0 * ratio(self.dataset, self.since_startup())
    }

    pub fn fragmentation(self) -> f64 {
        ratio(self.resident, self.used)
    }
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn stats(engine: &mut Engine, _: &mut Args) -> Outcome {
    let memory = Breakdown::of(engine);
    let keys = engine.cx.db.key_count();
    let sizes = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("clients.normal", memory.clients),
        ("overhead.total", memory.used.saturating_sub(memory.dataset)),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.since_startup().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset),
    ];
    let ratios = [
        ("dataset.percentage", memory.dataset_percent()),
        ("peak.percentage", memory.peak_percent()),
        ("fragmentation", memory.fragmentation()),
    ];
    let dicts =
        engine.cx.db.databases().iter().map(|db| db.dict()).enumerate().filter(|(_, dict)| !dict.is_empty());
    let reply = &mut engine.cx.reply;
    reply.map(sizes.len() + dicts.clone().count() + ratios.len() + 1);
    for (name, size) in sizes {
        reply.field(name).integer(size);
    }
    for (index, dict) in dicts {
        reply.bulk(format!("db.{index}"));
        reply.map(2);
        reply.field("overhead.hashtable.main").integer(dict.table_bytes());
        reply.field("overhead.hashtable.expires").integer(dict.expires_bytes());
    }
    for (name, ratio) in ratios {
        reply.field(name).double(ratio);
    }
    reply.field("fragmentation.bytes").integer(memory.resident as i64 - memory.used as i64);
    Ok(())
}

fn doctor(engine: &mut Engine, _: &mut Args) -> Outcome {
    let Breakdown { used, resident, peak, clients, .. } = Breakdown::of(engine);
    let findings = [
        (
            resident.saturating_sub(used),
            "resident but not in use. MEMORY PURGE returns the empty pages among them",
        ),
        (peak - used, "freed since the peak. Size the host for the peak"),
        (clients, "held for clients. CLIENT LIST shows for which, under tot-mem"),
    ];
    let notable = findings.iter().filter(|(bytes, _)| *bytes > NOTABLE_BYTES.max(used / 2));
    let mut report = super::cache::refused_writes(engine).map_or(String::new(), |sentence| sentence + "\n");
    report.extend(notable.map(|(bytes, finding)| format!("{} MiB: {finding}.\n", bytes >> 20)));
    engine.cx.reply.verbatim(if report.is_empty() {
        "Nothing about the use of memory stands out.\n"
    } else {
        &report
    });
    Ok(())
}

fn malloc_stats(engine: &mut Engine, _: &mut Args) -> Outcome {
    let heap = memory::usage();
    let sizes = [
        ("data heap, small blocks", heap.small),
        ("data heap, pages that hold them", heap.pages),
        ("data heap, empty pages", heap.empty_pages),
        ("data heap, large blocks", heap.large),
        ("jemalloc, everything else", process::allocated()),
    ];
    engine.cx.reply.verbatim(sizes.map(|(name, bytes)| format!("{name}: {bytes}\n")).concat());
    Ok(())
}

fn purge(engine: &mut Engine, _: &mut Args) -> Outcome {
    memory::release_empty_pages(memory::usage().empty_pages);
    process::purge();
    engine.cx.reply.ok();
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("memory").doc("4.0.0", "", "Shows what uses memory."),
        Command::new("memory|usage", usage, -3, flags!(READONLY)).key(2, Access::RO).doc(
            "4.0.0",
            "key [SAMPLES count]",
            "Gives the bytes that a key takes.",
        ),
        Command::new("memory|stats", stats, 2, flags!()).doc("4.0.0", "", "Breaks down the memory in use."),
        Command::new("memory|doctor", doctor, 2, flags!()).doc(
            "4.0.0",
            "",
            "Points out where much memory goes to waste.",
        ),
        Command::new("memory|malloc-stats", malloc_stats, 2, flags!()).doc(
            "4.0.0",
            "",
            "Gives the allocators' own figures.",
        ),
        Command::new("memory|purge", purge, 2, flags!()).doc(
            "4.0.0",
            "",
            "Returns unused pages to the system.",
        ),
        help_row("memory|help", "4.0.0"),
    ],
};
