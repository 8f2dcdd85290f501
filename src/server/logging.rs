//! The process's log: `loglevel` and `logfile`, through tracing.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use crate::config::{LogLevel, Settings};

static THRESHOLD: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);

pub fn set_level(level: LogLevel) {
    THRESHOLD.store(level as u8, Relaxed);
}

/// Redis's name for a tracing level.
fn redis_level(level: Level) -> LogLevel {
    match level {
        Level::TRACE => LogLevel::Debug,
        Level::DEBUG => LogLevel::Verbose,
        Level::INFO => LogLevel::Notice,
        Level::WARN | Level::ERROR => LogLevel::Warning,
    }
}

/// Opens the file for each line, so that it can be rotated without a signal.
fn open(path: Option<&Path>) -> io::Result<Box<dyn Write>> {
    Ok(match path {
        Some(path) => Box::new(OpenOptions::new().create(true).append(true).open(path)?),
        None => Box::new(io::stdout()),
    })
}

pub fn install(settings: &Settings) -> io::Result<()> {
    let path: Option<PathBuf> =
        (!settings.logfile.is_empty()).then(|| Path::new(&settings.dir).join(&settings.logfile));
    open(path.as_deref()).map_err(|error| {
        io::Error::other(format!("cannot open the logfile {:?}: {error}", settings.logfile))
    })?;
    set_level(settings.loglevel);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(move || open(path.as_deref()).unwrap_or_else(|_| Box::new(io::stderr())));
    let filter = dynamic_filter_fn(|event, _| redis_level(*event.level()) as u8 >= THRESHOLD.load(Relaxed));
    tracing_subscriber::registry().with(lines.with_filter(filter)).try_init().map_err(io::Error::other)
}
