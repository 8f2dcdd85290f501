//! INFO: the table of sections, and their text form.

mod memory;
mod persistence;
mod replication;
mod server;
mod stats;

use std::fmt::{Display, Write};

use super::prelude::*;

struct Section {
    title: &'static str,
    /// Shown when no section is asked for.
    is_default: bool,
    write: fn(&Context, &mut Fields),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server::server },
    Section { title: "Clients", is_default: true, write: server::clients },
    Section { title: "Memory", is_default: true, write: memory::memory },
    Section { title: "Persistence", is_default: true, write: persistence::persistence },
    Section { title: "Stats", is_default: true, write: stats::stats },
    Section { title: "Replication", is_default: true, write: replication::replication },
    Section { title: "CPU", is_default: true, write: server::cpu },
    Section { title: "Modules", is_default: true, write: |_, _| {} },
    Section { title: "Commandstats", is_default: false, write: stats::commands },
    Section { title: "Errorstats", is_default: true, write: stats::errors },
    Section { title: "Latencystats", is_default: false, write: stats::latencies },
    Section { title: "Cluster", is_default: true, write: |_, fields| fields.add("cluster_enabled", 0) },
    Section { title: "Keyspace", is_default: true, write: stats::keyspace },
];

/// The lines of a report.
#[derive(Default)]
struct Fields(String);

impl Fields {
    /// Line breaks in the value become spaces, so that a path cannot pose as another field.
    fn add(&mut self, name: impl Display, value: impl Display) {
        let value = value.to_string().replace(['\r', '\n'], " ");
        write!(self.0, "{name}:{value}\r\n").expect("a String takes any text");
    }

    /// Adds a size, and its `_human` form.
    fn add_bytes(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        match bytes.max(1).ilog2() / 10 {
            power @ 1..=5 => {
                let (amount, unit) =
                    (bytes as f64 / 1024f64.powi(power as i32), char::from(b" KMGTP"[power as usize]));
                self.add(format_args!("{name}_human"), format_args!("{amount:.2}{unit}"));
            }
            _ => self.add(format_args!("{name}_human"), format_args!("{bytes}B")),
        }
    }
}

fn info(cx: &mut Context, args: &mut Args) -> Outcome {
    let text = report(cx, &args.rest().iter().collect::<Vec<_>>());
    cx.reply.verbatim(text);
    Ok(())
}

/// The text of the sections that are asked for.
pub fn report(cx: &mut Context, asked: &[impl AsRef<[u8]>]) -> String {
    cx.note_memory_peak();
    let is_asked = |name: &str| asked.iter().any(|word| word.as_ref().eq_ignore_ascii_case(name.as_bytes()));
    let (wants_all, wants_default) =
        (is_asked("all") || is_asked("everything"), asked.is_empty() || is_asked("default"));
    let mut fields = Fields::default();
    for section in SECTIONS
        .iter()
        .filter(|section| wants_all || (wants_default && section.is_default) || is_asked(section.title))
    {
        let separator = if fields.0.is_empty() { "" } else { "\r\n" };
        fields.0.extend([separator, "# ", section.title, "\r\n"]);
        (section.write)(cx, &mut fields);
    }
    fields.0
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[Command::new("info", info, -1, flags!(LOADING | STALE)).acl(Categories::DANGEROUS).doc(
        "1.0.0",
        "[section [section ...]]",
        "Reports the server's state and counters.",
    )],
};
