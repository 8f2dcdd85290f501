//! The `mayfly` program: flags, logging, and the process's limits.

mod folder;
mod health;
mod names;
mod service;
mod source;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::{self, LogLevel, Settings};
pub use crate::memory::process::{Allocator, JEMALLOC_OPTIONS};
use crate::server::Config;
use crate::server::{Server, logging};
use names::Name;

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
        help: "Check the configuration, users, certificates and dir, and exit",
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

fn command(name: Name) -> Command {
    let (program, version) = name.version();
    let arguments =
        Arg::new("arguments").num_args(..).allow_hyphen_values(true).trailing_var_arg(true).hide(true);
    Command::new("mayfly")
        .display_name(program)
        .version(&*version.leak())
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
    obey(std::env::args_os().collect()).map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("mayfly: {error}");
        ExitCode::FAILURE
    })
}

fn obey(mut words: Vec<OsString>) -> Result<(), Box<dyn Error>> {
    let name = Name::of(&words)?;
    // These flags may stand anywhere, but clap leaves alone whatever follows a file or directive.
    let errand = ERRANDS.iter().find(|errand| {
        let position = words.iter().position(|word| *word == *format!("--{}", errand.flag));
        position.map(|position| words.remove(position)).is_some()
    });
    let source = take_source(&mut words);
    let arguments: Vec<OsString> =
        command(name).get_matches_from(words).remove_many("arguments").into_iter().flatten().collect();
    run(&arguments, |config| match (source, errand) {
        (Some(address), _) => source::check(&address, config.settings()),
        (None, Some(errand)) => (errand.run)(config),
        (None, None) => serve(config, name),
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

fn serve(config: Config, name: Name) -> io::Result<()> {
    logging::install(config.settings(), name.log_style())?;
    // Only a warning: the save points are on by default, and the server may be of use without them.
    if let Err(error) = folder::check(config.settings()) {
        tracing::warn!("{error}");
    }
    raise_descriptor_limit(config.settings().maxclients as u64);
    let starter = service::Starter::find(config.settings())?;
    let systemd = starter.systemd();
    let outcome = Server::run_process(config, || starter.tell_ready());
    if let Some(socket) = systemd {
        service::tell_stopping(&socket);
    }
    outcome
}

fn check_config(config: Config) -> io::Result<()> {
    // Warnings are for whoever runs the check, not for the server's logfile.
    let log = Settings { loglevel: LogLevel::Warning, ..Settings::default() };
    logging::install(&log, logging::Style::Mayfly)?;
    let writable = folder::check(config.settings());
    Server::check(config).and(writable)?;
    writeln!(io::stdout(), "The configuration is valid")
}

fn raise_descriptor_limit(maxclients: u64) {
    // As high as allowed, so that maxclients can be raised later too.
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let needed = maxclients + RESERVED_DESCRIPTORS;
    // macOS may refuse its own hard limit, which is infinite.
    let is_granted = |limit: &u64| *limit > soft && setrlimit(Resource::RLIMIT_NOFILE, *limit, hard).is_ok();
    let limit = [hard, needed].into_iter().find(is_granted).unwrap_or(soft);
    if limit < needed {
        let clients = limit.saturating_sub(RESERVED_DESCRIPTORS);
        tracing::warn!(
            "The limit of {limit} open files allows about {clients} clients, though maxclients is {maxclients}"
        );
    }
}
