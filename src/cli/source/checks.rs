//! Holds the source's commands, types, modules, functions, settings and users against what Mayfly has.

use std::collections::BTreeMap;
use std::io;

use super::connection::{Connection, Reply};
use super::report::Report;
use crate::acl::Acl;
use crate::admin;
use crate::config::Settings;
use crate::config::directive::{Directive, Flags, Storage};
use crate::context::CommandTable;
use crate::rdb::Version;
use crate::resp::number::parse_integer;
use crate::script::{Collision, Libraries};
use crate::value::Type;
use crate::words;

/// Keys for each SCAN: few enough that the source's clients hardly notice.
const SCAN_COUNT: &[u8] = b"500";
const QUOTED_BYTES: usize = 200;

/// Replication copies no setting. These are the ones that clients or the data's safety depend on.
const NOTICEABLE_SETTINGS: &[&str] = &[
    "appendfsync",
    "appendonly",
    "cluster-enabled",
    "databases",
    "maxclients",
    "maxmemory",
    "maxmemory-policy",
    "min-replicas-to-write",
    "notify-keyspace-events",
    "proto-max-bulk-len",
    "requirepass",
    "save",
    "timeout",
];

struct Check<'a> {
    source: Connection,
    settings: &'a Settings,
    commands: CommandTable,
    report: Report,
}

/// The keys of a type that Mayfly lacks.
struct ForeignKeys {
    count: u64,
    example: String,
}

pub fn run(mut source: Connection, settings: &Settings) -> io::Result<Report> {
    let server = source.call(&[b"INFO", b"server"])?;
    if let Reply::Error(error) = &server {
        let hint =
            if error.starts_with(b"NOAUTH") { " (give --masterauth, and perhaps --masteruser)" } else { "" };
        return Err(io::Error::other(format!("it answers {}{hint}", quote(error))));
    }
    let heading = [("Valkey", "valkey_version"), ("Mayfly", "mayfly_version"), ("Redis", "redis_version")]
        .into_iter()
        .find_map(|(product, field)| {
            let (_, version) = info_fields(&server).find(|(name, _)| *name == field.as_bytes())?;
            Some(format!("{product} {}", version.escape_ascii()))
        })
        .ok_or_else(|| io::Error::other("its INFO has no version"))?;
    let report = Report { heading, ..Report::default() };
    let mut check = Check { source, settings, commands: CommandTable::new(admin::all_specs()), report };
    check.commands_in_use()?;
    check.types()?;
    check.modules()?;
    check.functions()?;
    check.directives()?;
    check.users()?;
    Ok(check.report)
}

fn quote(text: &[u8]) -> String {
    words::quote(&text[..text.len().min(QUOTED_BYTES)])
}

/// Whether a snapshot can bring a value of the type that TYPE calls `name`.
fn is_loadable(name: &[u8]) -> bool {
    let mut types = (0..=u8::MAX).filter_map(|tag| Type::of_tag(tag, Version::Redis8 as u16));
    types.any(|kind| kind.name().as_bytes() == name)
}

fn split_at_byte(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

fn info_fields(info: &Reply) -> impl Iterator<Item = (&[u8], &[u8])> {
    info.text().split(|&byte| byte == b'\n').filter_map(|line| split_at_byte(line.trim_ascii_end(), b':'))
}

/// A number in a value such as `keys=1,expires=0`.
fn number_in(record: &[u8], wanted: &str) -> i64 {
    let mut pairs = record.split(|&byte| byte == b',').filter_map(|pair| split_at_byte(pair, b'='));
    pairs
        .find(|(name, _)| *name == wanted.as_bytes())
        .and_then(|(_, value)| parse_integer(value))
        .unwrap_or(0)
}

impl Check<'_> {
    /// None if the source refuses, which leaves `subject` unchecked.
    fn ask(&mut self, subject: &str, command: &[&[u8]]) -> io::Result<Option<Reply>> {
        let reply = self.source.call(command)?;
        Ok(self.unless_refused(subject, command[0], reply))
    }

    fn unless_refused(&mut self, subject: &str, name: &[u8], reply: Reply) -> Option<Reply> {
        let Reply::Error(error) = reply else { return Some(reply) };
        self.report.gaps.push(format!("{subject}: {} fails with {}", name.escape_ascii(), quote(&error)));
        None
    }

    /// Whether the source is too old to have a command, and so has none of what that would list.
    fn lacks(&mut self, name: &[u8]) -> io::Result<bool> {
        let reply = self.source.call(&[b"COMMAND", b"INFO", name])?;
        let is_unknown = matches!(reply.items(), [Reply::Text(_)]);
        // From Redis 7 on, all of them exist, so one that is unknown has been renamed away.
        let version =
            self.report.heading.split([' ', '.']).nth(1).and_then(|major| major.parse::<u32>().ok());
        Ok(is_unknown && version.is_some_and(|major| major < 7))
    }

    fn commands_in_use(&mut self) -> io::Result<()> {
        let Some(stats) = self.ask("commands", &[b"INFO", b"commandstats"])? else { return Ok(()) };
        let mut missing = BTreeMap::new();
        for (field, record) in info_fields(&stats) {
            if let Some(name) = field.strip_prefix(b"cmdstat_")
                && let calls @ 1.. = number_in(record, "calls")
                && self.commands.by_full_name(name).is_none()
            {
                missing.insert(name.to_ascii_uppercase(), calls);
            }
        }
        for (name, calls) in missing {
            self.report
                .obstacles
                .push(format!("the command {}, which Mayfly lacks (calls: {calls})", quote(&name)));
        }
        Ok(())
    }

    fn types(&mut self) -> io::Result<()> {
        let Some(keyspace) = self.ask("keys", &[b"INFO", b"keyspace"])? else { return Ok(()) };
        let mut foreign = BTreeMap::new();
        for (field, record) in info_fields(&keyspace) {
            let Some(database) = field.strip_prefix(b"db").and_then(parse_integer) else { continue };
            if database >= self.settings.databases as i64 {
                self.report.obstacles.push(format!(
                    "database {database} (keys: {}), unless Mayfly is given 'databases {}' or more",
                    number_in(record, "keys"),
                    database.saturating_add(1)
                ));
            }
            self.scan(database, &mut foreign)?;
        }
        for (kind, ForeignKeys { count, example }) in foreign {
            let kind = quote(&kind);
            self.report
                .obstacles
                .push(format!("the type {kind}, which Mayfly lacks (keys: {count}, such as {example})"));
        }
        Ok(())
    }

    /// Looks at the type of each key in a database. Neither command counts as a use of the key for eviction.
    fn scan(&mut self, database: i64, foreign: &mut BTreeMap<Vec<u8>, ForeignKeys>) -> io::Result<()> {
        let subject = format!("the keys of database {database}");
        // INFO lists the databases in order, so 0 is still selected.
        if database != 0 && self.ask(&subject, &[b"SELECT", database.to_string().as_bytes()])?.is_none() {
            return Ok(());
        }
        let mut cursor = b"0".to_vec();
        loop {
            let Some(page) = self.ask(&subject, &[b"SCAN", &cursor, b"COUNT", SCAN_COUNT])? else {
                return Ok(());
            };
            let [next, keys] = page.items() else {
                return Err(io::Error::other("its reply to SCAN is malformed"));
            };
            let keys = keys.items();
            self.source.send(keys.iter().map(|key| [b"TYPE", key.text()]))?;
            let kinds = keys.iter().map(|_| self.source.receive()).collect::<io::Result<Vec<_>>>()?;
            for (key, kind) in keys.iter().zip(kinds) {
                let Some(kind) = self.unless_refused(&subject, b"TYPE", kind) else { return Ok(()) };
                let kind = kind.text();
                if kind != b"none" && !is_loadable(kind) {
                    let example = format!("{} in database {database}", quote(key.text()));
                    foreign.entry(kind.into()).or_insert(ForeignKeys { count: 0, example }).count += 1;
                }
            }
            if next.text() == b"0" {
                return Ok(());
            }
            cursor = next.text().into();
        }
    }

    fn modules(&mut self) -> io::Result<()> {
        if self.lacks(b"module")? {
            return Ok(());
        }
        let Some(modules) = self.ask("modules", &[b"MODULE", b"LIST"])? else { return Ok(()) };
        // Valkey lists its Lua interpreter, which Mayfly has too.
        for name in modules.items().iter().map(|module| module.field("name")).filter(|name| *name != b"lua") {
            self.report
                .notes
                .push(format!("the module {} is loaded there, and Mayfly has no modules", quote(name)));
            // Indexes are not keys, but they are in each snapshot.
            if name == b"search"
                && let Some(indexes) = self.ask("search indexes", &[b"FT._LIST"])?
            {
                let describe = |index: &Reply| format!("the search index {}", quote(index.text()));
                self.report.obstacles.extend(indexes.items().iter().map(describe));
            }
        }
        Ok(())
    }

    fn functions(&mut self) -> io::Result<()> {
        if self.lacks(b"function")? {
            return Ok(());
        }
        let Some(libraries) = self.ask("functions", &[b"FUNCTION", b"LIST", b"WITHCODE"])? else {
            return Ok(());
        };
        for library in libraries.items() {
            let code = [library.field("library_code")];
            if let Err(error) =
                Libraries::default().load(&code, Collision::Flush, self.settings.lua_memory_limit, None)
            {
                let name = quote(library.field("library_name"));
                self.report.obstacles.push(format!("the function library {name}: {}", quote(&error.text())));
            }
        }
        Ok(())
    }

    fn directives(&mut self) -> io::Result<()> {
        let Some(config) = self.ask("settings", &[b"CONFIG", b"GET", b"*"])? else { return Ok(()) };
        let mut known = BTreeMap::new();
        let mut unknown = Vec::new();
        for (name, value) in config.pairs() {
            match Directive::find(name) {
                Some(directive) => _ = known.insert(directive.name, (directive, value)),
                None => unknown.push(quote(name)),
            }
        }
        for (directive, value) in known.into_values() {
            self.directive(directive, value);
        }
        if !unknown.is_empty() {
            unknown.sort();
            self.report.notes.push(format!("a config file for Mayfly must not set {}", unknown.join(", ")));
        }
        Ok(())
    }

    fn directive(&mut self, directive: &Directive, value: &[u8]) {
        let shown = if directive.is(Flags::SECRET) { "(hidden)".into() } else { quote(value) };
        let setting = format!("the setting {} {shown}", directive.name);
        if value == directive.show(self.settings) {
            return;
        }
        let mut copied = self.settings.clone();
        let refusal = match directive.set(&mut copied, &[value.into()]) {
            Ok(()) => directive.refusal(&copied).map(String::from),
            Err(error) => Some(error.to_string()),
        };
        if let Some(refusal) = refusal {
            self.report.obstacles.push(format!("{setting}: {}", refusal.escape_debug()));
        } else if matches!(directive.storage, Storage::Unsupported { .. }) {
            self.report.notes.push(format!("{setting} has no effect in Mayfly"));
        } else if NOTICEABLE_SETTINGS.contains(&directive.name)
            && directive.show(&copied) != directive.show(self.settings)
        {
            self.report
                .notes
                .push(format!("{setting} differs from Mayfly's, and replication does not copy it"));
        }
    }

    fn users(&mut self) -> io::Result<()> {
        if self.lacks(b"acl")? {
            return Ok(());
        }
        let Some(lines) = self.ask("users", &[b"ACL", b"LIST"])? else { return Ok(()) };
        let mut names = Vec::new();
        for line in lines.items().iter().map(Reply::text) {
            let name = line.split(|&byte| byte == b' ').nth(1).unwrap_or_default();
            let mut acl = Acl::new(self.settings, &self.commands);
            match acl.load_file(line, self.settings, &self.commands) {
                Ok(()) if name == b"default" && acl.default_user().is_unrestricted() => {}
                Ok(()) => names.push(quote(name)),
                Err(error) => {
                    // Around the cause stands what ACL LOAD says of a whole file.
                    let cause = error.split_once(":1: ").map_or(&*error, |(_, cause)| cause);
                    let cause = cause.split(". WARNING").next().unwrap_or(cause);
                    self.report.obstacles.push(format!(
                        "the user {}: {}",
                        quote(name),
                        quote(cause.as_bytes())
                    ));
                }
            }
        }
        if !names.is_empty() {
            let names = names.join(", ");
            self.report
                .notes
                .push(format!("replication copies no user: put ACL LIST's lines for {names} in an aclfile"));
        }
        Ok(())
    }
}
