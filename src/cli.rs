//! The `mayfly` program: flags, logging, and the process's limits.

mod health;
mod service;
mod source;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::{self, LogLevel, Settings};
use crate::context::{MAYFLY_VERSION, REDIS_VERSION};
pub use crate::memory::process::Allocator;
use crate::server::Config;
use crate::server::{Server, logging};

/// File descriptors for listeners, logs and data files, beside those of clients.
const RESERVED_DESCRIPTORS: u64 = 32;

/// What to do with the configuration instead of serving.
struct Errand {
    flag: &'static str,
    help: &'static str,
    run: fn(Config) -> io::Result<()>,
}

const ERRANDS: [Errand; 2] = [
    Errand {
        flag: "check-config",
        help: "Check the configuration, users and certificates, and exit",
        run: check_config,
    },
    Errand {
        flag: "health-check",
        help: "Exit with 0 if the server with this configuration is serving",
        run: |config| health::check(config.settings()),
    },
];

/// An errand too, but one that takes a value.
const CHECK_SOURCE: &str = "check-source";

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
        .args(
            ERRANDS.map(|Errand { flag, help, .. }| {
                Arg::new(flag).long(flag).help(help).action(ArgAction::SetTrue)
            }),
        )
        .arg(
            Arg::new(CHECK_SOURCE)
                .long(CHECK_SOURCE)
                .value_name("HOST:PORT")
                .help("List what a running Redis or Valkey has that would not carry over, and exit"),
        )
        .arg(arguments.value_parser(value_parser!(OsString)))
}

pub fn main() -> ExitCode {
    // These flags may stand anywhere, but clap leaves alone whatever follows a file or directive.
    let mut words: Vec<OsString> = std::env::args_os().collect();
    let errand = ERRANDS.iter().find(|errand| {
        let position = words.iter().position(|word| *word == *format!("--{}", errand.flag));
        position.map(|position| words.remove(position)).is_some()
    });
    let source = take_source(&mut words);
    let arguments: Vec<OsString> =
        command().get_matches_from(words).remove_many("arguments").into_iter().flatten().collect();
    let outcome = run(&arguments, |config| match (source, errand) {
        (Some(address), _) => source::check(&address, config.settings()),
        (None, Some(errand)) => (errand.run)(config),
        (None, None) => serve(config),
    });
    outcome.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("mayfly: {error}");
        ExitCode::FAILURE
    })
}

/// Takes `--check-source` out of `words`, and gives its value, which is empty if it is missing.
fn take_source(words: &mut Vec<OsString>) -> Option<OsString> {
    let flag = format!("--{CHECK_SOURCE}");
    let joined = |word: &OsString| word.to_str()?.strip_prefix(&flag)?.strip_prefix('=').map(OsString::from);
    let position = words.iter().position(|word| *word == *flag || joined(word).is_some())?;
    let word = words.remove(position);
    joined(&word)
        .or_else(|| Some(if position < words.len() { words.remove(position) } else { OsString::new() }))
}

fn run(arguments: &[OsString], action: impl FnOnce(Config) -> io::Result<()>) -> Result<(), Box<dyn Error>> {
    let config = match arguments {
        [file, overrides @ ..] if !file.as_encoded_bytes().starts_with(b"--") => {
            Config::from_args(Some(file), overrides)?
        }
        overrides => Config::from_args(None, overrides)?,
    };
    Ok(action(config)?)
}

fn serve(config: Config) -> io::Result<()> {
    logging::install(config.settings())?;
    raise_descriptor_limit(config.settings().maxclients as u64);
    let starter = service::Starter::find(config.settings())?;
    Server::run_process(config, || starter.tell_ready())
}

fn check_config(config: Config) -> io::Result<()> {
    // Warnings are for whoever runs the check, not for the server's logfile.
    logging::install(&Settings { loglevel: LogLevel::Warning, ..Settings::default() })?;
    Server::check(config)?;
    writeln!(io::stdout(), "The configuration is valid")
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
