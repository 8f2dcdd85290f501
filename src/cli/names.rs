//! What the program does about the name that it is called under.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use crate::context::{MAYFLY_VERSION, REDIS_VERSION};
use crate::server::logging::Style;

const VALKEY_VERSION: &str = "9.1.0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Name {
    Mayfly,
    Redis,
    Valkey,
}

impl Name {
    /// Fails for the jobs of Redis's other programs. Serving instead would make a probe hang or pass.
    pub fn of(words: &[OsString]) -> Result<Self, String> {
        let name = words.first().and_then(|path| Path::new(path).file_name()).and_then(OsStr::to_str);
        let name = name.unwrap_or_default();
        let job = name.strip_prefix("redis-").or(name.strip_prefix("valkey-"));
        if job == Some("sentinel") || words.iter().any(|word| word == "--sentinel") {
            return Err(
                "Mayfly is not a Sentinel. Run redis-sentinel or valkey-sentinel from Redis or Valkey, \
                which can watch Mayfly"
                    .into(),
            );
        }
        match (name, job) {
            ("redis-server", _) => Ok(Self::Redis),
            ("valkey-server", _) => Ok(Self::Valkey),
            (_, Some("cli" | "benchmark" | "check-rdb" | "check-aof")) => Err(format!(
                "this is Mayfly's server under the name {name}. Use the {name} of Redis or Valkey, which works \
                with Mayfly, or `mayfly --health-check` for a probe"
            )),
            _ => Ok(Self::Mayfly),
        }
    }

    /// The program's name and the rest of the line for `--version`.
    pub fn version(self) -> (&'static str, String) {
        let line = |version| {
            let build = &sha1_smol::Sha1::from(MAYFLY_VERSION).digest().to_string()[..16];
            format!("server v={version} sha=00000000:0 malloc=mayfly+jemalloc bits=64 build={build}")
        };
        match self {
            Self::Mayfly => ("mayfly", format!("{MAYFLY_VERSION} (compatible with Redis {REDIS_VERSION})")),
            Self::Redis => ("Redis", line(REDIS_VERSION)),
            Self::Valkey => ("Valkey", line(VALKEY_VERSION)),
        }
    }

    pub fn log_style(self) -> Style {
        if self == Self::Mayfly { Style::Mayfly } else { Style::Redis }
    }
}
