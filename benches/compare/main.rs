//! Measures Mayfly beside whichever of Redis and Valkey are on PATH or came with `.ci/install`, and prints
//! Markdown. Needs Linux, and `taskset` to keep the server and the load generator apart.
//!
//! `cargo bench -- NAME...` picks scenarios. The environment varies them:
//!
//! | variable | meaning | default |
//! | --- | --- | --- |
//! | `KEYS` | size of the data set | 1000000 |
//! | `SEED` | seed of the random choice of keys | 1 |
//! | `ROUNDS` | rounds that each median is taken over | the scenario's own |
//! | `CASE_MS` | milliseconds of five turns at a case of `speed`, or of one of `replication` | 300 |
//! | `BENCH_BINARY` | the Mayfly to measure | the one cargo built |
//! | `CHARTS` | folder for the SVG charts | `target` |

mod contender;
mod load;
mod machine;
mod options;
mod paced;
mod process;
mod report;
mod scenarios;
#[path = "../../tests/support/mod.rs"]
pub mod support;
mod svg;

use std::process::ExitCode;
use std::time::Instant;

use contender::Contender;
use machine::Cores;
use options::Options;
use scenarios::Scenario;

fn main() -> ExitCode {
    let (flags, names): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word.starts_with('-'));
    // `cargo test --all-targets` runs this program too, but without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return ExitCode::SUCCESS;
    }
    match run(&names) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}

fn run(names: &[String]) -> Result<(), String> {
    if !cfg!(target_os = "linux") {
        return Err("the benchmarks read /proc, so they need Linux".into());
    }
    let scenarios = Scenario::named(names)?;
    let options = Options::from_environment()?;
    println!("# Benchmarks\n\n- {}", machine::describe());
    let cores = Cores::pin_generator();
    match &cores {
        Some(Cores { server, generator }) => {
            println!("- The server is pinned to core {server}, the load generator to core {generator}.");
        }
        None => println!("- Nothing is pinned: that takes `taskset` and two cores."),
    }
    let contenders = Contender::find_all(&options, cores.as_ref())?;
    contenders.iter().for_each(|contender| println!("- {}", contender.version));
    println!("- KEYS={} SEED={}; loopback TCP, no persistence.", options.keys, options.seed);
    if let Ok(flags) = std::env::var("TEST_SERVER_FLAGS") {
        println!("- Mayfly runs with the extra flags {flags:?}.");
    }
    if cfg!(debug_assertions) {
        println!("- **This is a debug build: do not quote its figures.**");
    }
    for scenario in scenarios {
        let started = Instant::now();
        scenario.report(&contenders, &options);
        eprintln!("({} took {:.0?})", scenario.name, started.elapsed());
    }
    Ok(())
}
