//! What the environment asks for.

use std::env;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub struct Options {
    pub keys: u64,
    pub seed: u64,
    pub rounds: Option<u64>,
    pub case_time: Duration,
    pub binary: String,
    pub charts: PathBuf,
}

impl Options {
    pub fn from_environment() -> Result<Self, String> {
        let binary = env::var("BENCH_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_mayfly").into());
        let target = || Path::new(env!("CARGO_MANIFEST_DIR")).join("target");
        Ok(Self {
            keys: number("KEYS", 1_000..=1_000_000_000)?.unwrap_or(1_000_000),
            seed: number("SEED", 0..=u64::MAX)?.unwrap_or(1),
            rounds: number("ROUNDS", 1..=1_000)?,
            case_time: Duration::from_millis(number("CASE_MS", 10..=600_000)?.unwrap_or(300)),
            // Each server runs in a folder of its own, where a relative path would lead nowhere.
            binary: std::fs::canonicalize(&binary).map_or(binary, |path| path.display().to_string()),
            charts: env::var_os("CHARTS").map_or_else(target, PathBuf::from),
        })
    }

    /// The same sequence for every server.
    pub fn random(&self) -> SmallRng {
        SmallRng::seed_from_u64(self.seed)
    }
}

fn number(name: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, String> {
    let Some(text) = env::var_os(name) else { return Ok(None) };
    match text.to_str().and_then(|text| text.parse().ok()) {
        Some(number) if range.contains(&number) => Ok(Some(number)),
        _ => Err(format!("{name} is {text:?}, not a whole number from {} to {}", range.start(), range.end())),
    }
}
