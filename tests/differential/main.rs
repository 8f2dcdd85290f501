//! Sends the same random commands to Mayfly and a reference, and compares replies, keyspace events and data.
//! The reference is Redis 8.8, or Valkey 9.1 for the commands that only it has.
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
use families::{Dialect, FAMILIES};
use support::{Program, setting};

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn mayfly_agrees_with_a_peer() {
    compare(false);
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn so_it_does_with_everything_compressed() {
    compare(true);
}

fn compare(compresses: bool) {
    let only = std::env::var("DIFFERENTIAL_FAMILY").ok();
    let families: Vec<_> =
        FAMILIES.iter().filter(|family| only.as_ref().is_none_or(|name| name == family.name)).collect();
    assert!(!families.is_empty(), "no family is called {only:?}");
    // Redis notices a blocked client's timeout only at a tick.
    let [mayfly, redis, valkey] = [Program::Mayfly, Program::Redis, Program::Valkey].map(|program| {
        program.launch().flags(&["--hz", "500", "--save", "", "--enable-debug-command", "yes"]).start()
    });
    for (peer, field, version) in [(&redis, "redis_version", "8.8."), (&valkey, "valkey_version", "9.1.")] {
        let found = peer.client().info(field);
        assert!(found.starts_with(version), "{field} is {found}; .ci/install gets {version}0");
    }

    let (first, episodes) = (setting("DIFFERENTIAL_SEED", 0), setting("DIFFERENTIAL_EPISODES", 200));
    let steps = setting("DIFFERENTIAL_STEPS", 150);
    let mut differences = BTreeMap::new();
    for seed in first..first + episodes {
        let family = families[seed as usize % families.len()];
        let reference = if family.dialect == Dialect::Valkey { &valkey } else { &redis };
        for difference in Episode::new([&mayfly, reference], family, seed).compressing(compresses).run(steps)
        {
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
