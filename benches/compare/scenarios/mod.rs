//! The table of scenarios. A new one is a module and a row.

mod charts;
mod expiry;
mod fill;
mod idle;
mod latency;
mod memory;
mod over_limit;
mod replication;
mod speed;

use crate::contender::Contender;
use crate::options::Options;
use crate::report::{self, Figure};

const SCENARIOS: &[Scenario] = &[
    Scenario::table("speed", speed::ABOUT, speed::measure, 3),
    Scenario::table("memory", memory::ABOUT, memory::measure, 1),
    Scenario::table("expiry", expiry::ABOUT, expiry::measure, 3),
    Scenario::table("fill", fill::ABOUT, fill::measure, 3),
    Scenario { name: "latency", about: latency::ABOUT, output: Output::Together(latency::measure) },
    Scenario::table("idle", idle::ABOUT, idle::measure, 3),
    Scenario::table("over-limit", over_limit::ABOUT, over_limit::measure, 3),
    Scenario::table("replication", replication::ABOUT, replication::measure, 3),
    Scenario { name: "charts", about: charts::ABOUT, output: Output::Files(charts::draw) },
];

/// One round on one server.
type Measure = fn(&Contender, &Options) -> Vec<Figure>;

enum Output {
    Table {
        measure: Measure,
        default_rounds: u64,
    },
    /// Measures all servers at once, and gives a column for each.
    Together(fn(&[Contender], &Options) -> Vec<Vec<Figure>>),
    Files(fn(&[Contender], &Options)),
}

pub struct Scenario {
    pub name: &'static str,
    about: &'static str,
    output: Output,
}

impl Scenario {
    const fn table(name: &'static str, about: &'static str, measure: Measure, default_rounds: u64) -> Self {
        Self { name, about, output: Output::Table { measure, default_rounds } }
    }

    /// No names means all.
    pub fn named(names: &[String]) -> Result<Vec<&'static Self>, String> {
        let find = |name: &String| {
            SCENARIOS.iter().find(|scenario| scenario.name == name).ok_or_else(|| {
                let known: Vec<_> = SCENARIOS.iter().map(|scenario| scenario.name).collect();
                format!("no scenario is named {name:?}; choose from {}", known.join(", "))
            })
        };
        if names.is_empty() { Ok(SCENARIOS.iter().collect()) } else { names.iter().map(find).collect() }
    }

    pub fn report(&self, contenders: &[Contender], options: &Options) {
        println!("\n## {}\n\n{}\n", self.name, self.about);
        match self.output {
            Output::Table { measure, default_rounds } => {
                compare(measure, options.rounds.unwrap_or(default_rounds), contenders, options);
            }
            Output::Together(measure) => report::print_table(contenders, &measure(contenders, options)),
            Output::Files(write) => write(contenders, options),
        }
    }
}

/// The servers take turns, and each round starts with another, so that drift falls on all alike.
fn compare(measure: Measure, rounds: u64, contenders: &[Contender], options: &Options) {
    let mut results: Vec<Vec<_>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds as usize {
        for turn in 0..contenders.len() {
            let next = (round + turn) % contenders.len();
            results[next].push(measure(&contenders[next], options));
        }
    }
    let columns: Vec<_> = results.iter().map(|rounds| report::medians(rounds)).collect();
    report::print_table(contenders, &columns);
    match rounds {
        1 => println!("\nOne round."),
        _ => println!("\nMedians of {rounds} rounds."),
    }
}
