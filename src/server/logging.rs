//! The process's log: `loglevel`, `logfile` and `log-format`, through tracing.

use std::fmt::{self, Write as _};
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use tracing::field::Field;
use tracing::{Event, Level};
use tracing_subscriber::Registry;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::format::{DefaultFields, Format, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent};
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogLevel, Named, Settings};

static THRESHOLD: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static IS_REPLICA: AtomicBool = AtomicBool::new(false);
static STYLE: OnceLock<Style> = OnceLock::new();

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Whose log it looks like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Mayfly,
    /// For launchers and log parsers that were written for Redis or Valkey.
    Redis,
}

pub fn set_role(is_replica: bool) {
    IS_REPLICA.store(is_replica, Relaxed);
}

pub fn announce_readiness(settings: &Settings) {
    if STYLE.get() != Some(&Style::Redis) {
        tracing::info!("Ready to accept connections");
        return;
    }
    let listeners = [
        (settings.port != 0, "tcp"),
        (!settings.unixsocket.is_empty(), "unix"),
        (settings.tls_port != 0, "tls"),
    ];
    for (is_open, kind) in listeners {
        if is_open {
            tracing::info!("Ready to accept connections {kind}");
        }
    }
}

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

struct Line(LogFormat);

impl FormatEvent<Registry, DefaultFields> for Line {
    fn format_event(
        &self,
        context: &FmtContext<Registry, DefaultFields>,
        mut line: Writer,
        event: &Event,
    ) -> fmt::Result {
        if self.0 == LogFormat::Text && STYLE.get() != Some(&Style::Redis) {
            return Format::default().with_target(false).format_event(context, line, event);
        }
        let mut time = String::new();
        let mut message = String::new();
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| message += &format!("{value:?}"));
        let level = redis_level(*event.metadata().level());
        if self.0 == LogFormat::Text {
            return write_as_redis(&mut line, &time, level, &message);
        }
        let level = level.name();
        let pid = std::process::id();
        let message = Quoted(&message);
        if self.0 == LogFormat::Json {
            writeln!(line, r#"{{"timestamp":"{time}","level":"{level}","pid":{pid},"message":{message}}}"#)
        } else {
            writeln!(line, "timestamp={time} level={level} pid={pid} message={message}")
        }
    }
}

/// Writes `7:M 05 Mar 2026 12:00:00.123 * message`, given a time such as `2026-03-05T12:00:00.123456Z`.
fn write_as_redis(line: &mut Writer, time: &str, level: LogLevel, message: &str) -> fmt::Result {
    let [year, month, day, clock] = time.split(['-', 'T']).collect::<Vec<_>>()[..] else {
        return Err(fmt::Error);
    };
    let month = month.parse().ok().and_then(|month: usize| MONTHS.get(month - 1)).ok_or(fmt::Error)?;
    let role = if IS_REPLICA.load(Relaxed) { 'S' } else { 'M' };
    let mark = match level {
        LogLevel::Debug => '.',
        LogLevel::Verbose => '-',
        LogLevel::Notice => '*',
        LogLevel::Warning | LogLevel::Nothing => '#',
    };
    write!(line, "{}:{role} {day} {month} {year} {clock:.12} {mark} ", std::process::id())?;
    for character in message.chars() {
        if character.is_control() {
            write!(line, "{}", character.escape_default())?;
        } else {
            line.write_char(character)?;
        }
    }
    writeln!(line)
}

/// A JSON string, which logfmt reads too.
struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_char('"')?;
        for character in self.0.chars() {
            match character {
                '"' | '\\' => write!(out, "\\{character}")?,
                _ if character.is_control() => write!(out, "\\u{:04x}", u32::from(character))?,
                _ => out.write_char(character)?,
            }
        }
        out.write_char('"')
    }
}

pub fn install(settings: &Settings, style: Style) -> io::Result<()> {
    STYLE.get_or_init(|| style);
    set_role(settings.replicaof.is_some());
    let path: Option<PathBuf> =
        (!settings.logfile.is_empty()).then(|| Path::new(&settings.dir).join(&settings.logfile));
    open(path.as_deref()).map_err(|error| {
        io::Error::other(format!("cannot open the logfile {:?}: {error}", settings.logfile))
    })?;
    set_level(settings.loglevel);
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(Line(settings.log_format))
        .with_writer(move || open(path.as_deref()).unwrap_or_else(|_| Box::new(io::stderr())));
    let filter = dynamic_filter_fn(|event, _| redis_level(*event.level()) as u8 >= THRESHOLD.load(Relaxed));
    tracing_subscriber::registry().with(lines.with_filter(filter)).try_init().map_err(io::Error::other)
}
