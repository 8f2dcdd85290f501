//! The table of scenarios. A new one is a module and a row.

mod charts;
mod expiry;
mod fill;
mod idle;
mod latency;
mod memory;
mod over_limit;
mod records;
mod replication;
mod speed;

use crate::contender::Contender;
use crate::options::Options;
use crate::report::{self, Figure};

const SCENARIOS: &[Scenario] = &[
    Scenario::new("speed", speed::ABOUT, Output::JointTable(speed::measure, 1)),
    Scenario::new("memory", memory::ABOUT, Output::Table(memory::measure, 1)),
    Scenario::new("expiry", expiry::ABOUT, Output::Table(expiry::measure, 3)),
    Scenario::new("fill", fill::ABOUT, Output::Table(fill::measure, 3)),
    Scenario::new("latency", latency::ABOUT, Output::JointTable(latency::measure, 3)),
    Scenario::new("idle", idle::ABOUT, Output::Table(idle::measure, 3)),
    Scenario::new("over-limit", over_limit::ABOUT, Output::Table(over_limit::measure, 3)),
    Scenario::new("records", records::ABOUT, Output::Table(records::measure, 1)),
    Scenario::new("replication", replication::ABOUT, Output::Table(replication::measure, 3)),
    Scenario::new("charts", charts::ABOUT, Output::Files(charts::draw)),
];

/// One round on one server.
type Measure = fn(&Contender, &Options) -> Vec<Figure>;
/// One round on all servers at once, which gives a column for each.
type MeasureTogether = fn(&[Contender], &Options) -> Vec<Vec<Figure>>;

/// A table has its default number of rounds.
enum Output {
    Table(Measure, u64),
    JointTable(MeasureTogether, u64),
    Files(fn(&[Contender], &Options)),
}

pub struct Scenario {
    pub name: &'static str,
    about: &'static str,
    output: Output,
}

impl Scenario {
    const fn new(name: &'static str, about: &'static str, output: Output) -> Self {
        Self { name, about, output }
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
        let rounds = |default| 0..options.rounds.unwrap_or(default) as usize;
        let results: Vec<_> = match self.output {
            Output::Table(measure, default) => rounds(default)
                .map(|round| in_turn(contenders.len(), round, |next| measure(&contenders[next], options)))
                .collect(),
            Output::JointTable(measure, default) => {
                rounds(default).map(|_| measure(contenders, options)).collect()
            }
            Output::Files(write) => return write(contenders, options),
        };
        report::print_table(contenders, &results);
        match results.len() {
            1 => println!("\nOne round."),
            rounds => println!("\nMedians of {rounds} rounds."),
        }
    }
}

/// Gives each of the servers a turn, and returns the results in the servers' order. Each round starts with another,
/// so that drift falls on all alike.
fn in_turn<T>(servers: usize, round: usize, take_turn: impl FnMut(usize) -> T) -> Vec<T> {
    let mut results: Vec<_> = (0..servers).map(|turn| (round + turn) % servers).map(take_turn).collect();
    results.rotate_right(round % servers);
    results
}
