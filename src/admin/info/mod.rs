//! INFO: the table of sections, and their text form.

mod compression;
mod fields;
mod memory;
mod persistence;
mod replication;
mod server;
mod stats;
mod traffic;

use super::prelude::*;
use fields::Fields;

pub use fields::Value;

struct Section {
    title: &'static str,
    /// Shown when no section is asked for.
    is_default: bool,
    write: fn(&Engine, &mut Fields),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server::server },
    Section { title: "Clients", is_default: true, write: server::clients },
    Section { title: "Memory", is_default: true, write: memory::memory },
    Section { title: compression::TITLE, is_default: true, write: compression::compression },
    Section { title: "Persistence", is_default: true, write: persistence::persistence },
    Section { title: "Threads", is_default: true, write: traffic::threads },
    Section { title: "Stats", is_default: true, write: stats::stats },
    Section { title: "Replication", is_default: true, write: replication::replication },
    Section { title: "CPU", is_default: true, write: server::cpu },
    Section { title: "Hotkeys", is_default: true, write: stats::hot_keys },
    Section { title: "Modules", is_default: true, write: |_, _| {} },
    Section { title: "Commandstats", is_default: false, write: stats::commands },
    Section { title: "Errorstats", is_default: true, write: stats::errors },
    Section { title: "Latencystats", is_default: false, write: stats::latencies },
    Section {
        title: "Cluster",
        is_default: true,
        write: |engine, fields| fields.add("cluster_enabled", usize::from(engine.membership.is_some())),
    },
    Section { title: "Keyspace", is_default: true, write: stats::keyspace },
    Section { title: "Keysizes", is_default: true, write: stats::key_sizes },
];

fn info(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut report = Report::of(engine, &args.rest().iter().collect::<Vec<_>>());
    if !engine.shows_compressed_sizes() {
        report.0.retain(|(title, _)| *title != compression::TITLE);
    }
    engine.cx.reply.verbatim(report.text());
    Ok(())
}

/// Sections of INFO, each with its title. The metrics read the same fields.
pub struct Report(Vec<(&'static str, Fields)>);

impl Report {
    /// The sections that are asked for.
    pub fn of(engine: &mut Engine, asked: &[impl AsRef<[u8]>]) -> Self {
        engine.cx.db.limit.note_peak();
        engine.date_memory_peak();
        let is_asked =
            |name: &str| asked.iter().any(|word| word.as_ref().eq_ignore_ascii_case(name.as_bytes()));
        let wants_all = is_asked("all") || is_asked("everything");
        let wants_default = asked.is_empty() || is_asked("default");
        let mut sections = Vec::new();
        for section in SECTIONS {
            if wants_all || (wants_default && section.is_default) || is_asked(section.title) {
                let mut fields = Fields::default();
                (section.write)(engine, &mut fields);
                sections.push((section.title, fields));
            }
        }
        Self(sections)
    }

    pub fn into_fields(self) -> impl Iterator<Item = (String, Value)> {
        self.0.into_iter().flat_map(|(_, fields)| fields.0)
    }

    fn text(&self) -> String {
        self.0.iter().map(|(title, fields)| format!("# {title}\r\n{fields}")).collect::<Vec<_>>().join("\r\n")
    }
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[Command::new("info", info, -1, flags!(LOADING | STALE)).acl(Categories::DANGEROUS).doc(
        "1.0.0",
        "[section [section ...]]",
        "Reports the server's state and counters.",
    )],
};
