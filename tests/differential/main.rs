//! Sends the same random commands to Mayfly, Redis 7.0 and Valkey 9.1, and compares replies, keyspace
//! events and data. Mayfly follows Redis 7.4, which lies between the two, so it must agree with either.
//!
//!     cargo test --test differential -- --ignored
//!
//! | variable | meaning |
//! | --- | --- |
//! | `DIFFERENTIAL_SEED` | the first episode's seed; each further episode takes the next number |
//! | `DIFFERENTIAL_EPISODES` | how many episodes to run, each from an empty server |
//! | `DIFFERENTIAL_STEPS` | an episode's length |
//! | `DIFFERENTIAL_FAMILY` | the one family to draw from |

#[path = "../support/mod.rs"]
pub mod support;

mod allowances;
mod episode;
mod families;
mod node;
mod step;
mod template;
mod vocabulary;

use std::collections::BTreeMap;

use episode::Episode;
use families::FAMILIES;
use support::{Program, Server, setting};

#[test]
#[ignore = "needs redis-server and valkey-server"]
fn mayfly_agrees_with_a_peer() {
    let only = std::env::var("DIFFERENTIAL_FAMILY").ok();
    let families: Vec<_> =
        FAMILIES.iter().filter(|family| only.as_ref().is_none_or(|name| name == family.name)).collect();
    assert!(!families.is_empty(), "no family is called {only:?}");
    // Redis notices a blocked client's timeout only at a tick.
    let servers: [Server; 3] = [Program::Mayfly, Program::Redis, Program::Valkey]
        .map(|program| program.launch().flags(&["--hz", "500"]).start());

    let (first, episodes) = (setting("DIFFERENTIAL_SEED", 0), setting("DIFFERENTIAL_EPISODES", 200));
    let steps = setting("DIFFERENTIAL_STEPS", 150);
    let mut differences = BTreeMap::new();
    for seed in first..first + episodes {
        let family = families[seed as usize % families.len()];
        for difference in Episode::new(&servers, family, seed).run(steps) {
            let report = format!("seed {seed} ({}): {}", family.name, difference.report);
            differences.entry(difference.topic).or_insert((0, report)).0 += 1;
        }
    }
    for (topic, (count, report)) in &differences {
        println!("{topic}, {count} times; first at {report}");
    }
    assert!(differences.is_empty(), "{} kinds of difference", differences.len());
    println!("{} steps agree", episodes * steps);
}
