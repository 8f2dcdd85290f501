//! The `mayfly` program: flags, logging, and the process's limits.

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::{self, Config};
use crate::context::{MAYFLY_VERSION, REDIS_VERSION};
pub use crate::memory::process::Allocator;
use crate::server::{Server, logging};

/// File descriptors for listeners, logs and data files, beside those of clients.
const RESERVED_DESCRIPTORS: u64 = 32;

fn command() -> Command {
    let arguments =
        Arg::new("arguments").num_args(..).allow_hyphen_values(true).trailing_var_arg(true).hide(true);
    Command::new("mayfly")
        .version(&*format!("{MAYFLY_VERSION} (compatible with Redis {REDIS_VERSION})").leak())
        .about("A Redis-compatible in-memory server")
        .override_usage(
            "mayfly [redis.conf | -] [--directive value ...]\n       \
             mayfly --port 7000 --maxmemory 256mb --maxmemory-policy allkeys-lru",
        )
        .after_help(config::help_text())
        .disable_version_flag(true)
        .arg(
            Arg::new("version")
                .short('v')
                .short_alias('V')
                .long("version")
                .action(ArgAction::Version)
                .help("Print version"),
        )
        .arg(arguments.value_parser(value_parser!(OsString)))
}

pub fn main() -> ExitCode {
    let arguments: Vec<OsString> =
        command().get_matches().remove_many("arguments").into_iter().flatten().collect();
    run(&arguments).map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("mayfly: {error}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &[OsString]) -> Result<(), Box<dyn Error>> {
    let config = match arguments {
        [file, overrides @ ..] if !file.as_encoded_bytes().starts_with(b"--") => {
            Config::from_args(Some(file), overrides)?
        }
        overrides => Config::from_args(None, overrides)?,
    };
    logging::install(config.settings())?;
    raise_descriptor_limit(config.settings().maxclients as u64);
    Ok(Server::run_process(config)?)
}

fn raise_descriptor_limit(maxclients: u64) {
    // As high as allowed, so that maxclients can be raised later too.
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    if limit < maxclients + RESERVED_DESCRIPTORS {
        let clients = limit.saturating_sub(RESERVED_DESCRIPTORS);
        tracing::warn!(
            "The limit of {limit} open files allows about {clients} clients, though maxclients is {maxclients}"
        );
    }
}
