//! MIGRATE: moves keys to another server, while this one waits.

use std::time::Duration;

use foldhash::HashSet;

use super::prelude::*;
use crate::engine::Remote;
use crate::keyspace::Event;
use crate::rdb::payload;
use crate::resp::encode_command;

const KEY: usize = 3;
const FIRST_OPTION: usize = 6;
/// Stands in for a timeout that is not positive.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const KEY_ACCESS: Access = Access::POP;

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    /// AUTH's arguments.
    credentials: Option<Argv<'a>>,
    keys: Option<Argv<'a>>,
}

impl<'a> Options<'a> {
    fn read(args: &mut Args<'a>, key: &[u8]) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"COPY" => options.copies = true,
                b"REPLACE" => options.replaces = true,
                b"AUTH" => options.credentials = Some(args.take(1)?),
                b"AUTH2" => options.credentials = Some(args.take(2)?),
                b"KEYS" if key.is_empty() => options.keys = Some(args.rest()),
                b"KEYS" => {
                    return Err(CommandError::Message(
                        "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    /// The commands that must succeed before any key is sent.
    fn greeting(&self, database: i64) -> Pipeline {
        let mut pipeline = Pipeline::default();
        if let Some(credentials) = self.credentials {
            pipeline.add(&[&b"AUTH"[..]].into_iter().chain(credentials.iter()).collect::<Vec<_>>());
        }
        pipeline.add(&[b"SELECT", &number::format_integer(database)]);
        pipeline
    }
}

#[derive(Default)]
struct Pipeline {
    bytes: Vec<u8>,
    len: usize,
}

impl Pipeline {
    fn add(&mut self, command: &[&[u8]]) {
        encode_command(&mut self.bytes, command.iter().copied());
        self.len += 1;
    }

    /// Passes `succeeded` the index of each command that did. The outer error means that the link is broken,
    /// and the inner one is the target's first refusal.
    fn run(&self, link: &mut dyn Remote, mut succeeded: impl FnMut(usize)) -> Outcome<Outcome> {
        let broken = |doing| CommandError::line(format!("IOERR error or timeout {doing} to target instance"));
        link.send(&self.bytes).map_err(|_| broken("writing"))?;
        let mut outcome = Ok(());
        for index in 0..self.len {
            match link.read_line().unwrap_or_default().split_first() {
                Some((b'+', _)) => succeeded(index),
                Some((b'-', text)) => {
                    let refusal = CommandError::quoting("ERR Target instance replied with error: ", text, "");
                    outcome = outcome.and(Err(refusal));
                }
                _ => return Err(broken("reading")),
            }
        }
        Ok(outcome)
    }
}

/// The keys that exist, and a RESTORE for each. Naming one again must not cost another copy.
fn restores<'a>(engine: &mut Engine, mut keys: Vec<&'a [u8]>, replaces: bool) -> (Vec<&'a [u8]>, Pipeline) {
    let mut pipeline = Pipeline::default();
    let now = engine.cx.db.now();
    let name: &[u8] = if engine.membership.is_some() { b"RESTORE-ASKING" } else { b"RESTORE" };
    let mut seen = HashSet::default();
    keys.retain(|key| {
        let Some(item) = engine.cx.db.item(key).filter(|_| seen.insert(*key)) else { return false };
        let ttl = number::format_integer(item.deadline().map_or(0, |time| time.saturating_sub(now).max(1)));
        let command: [&[u8]; _] =
            [name, key, &ttl, &payload::dump_for_client(item, &engine.cx.settings), b"REPLACE"];
        pipeline.add(&command[..command.len() - usize::from(!replaces)]);
        true
    });
    (keys, pipeline)
}

fn migrate(engine: &mut Engine, args: &mut Args) -> Outcome {
    let host = args.bytes()?;
    let port = args.bytes()?;
    let key = args.bytes()?;
    let database = args.integer();
    let timeout = args.integer();
    let options = Options::read(args, key)?;
    let database = database?;
    let timeout = timeout?;
    let timeout = if timeout > 0 { Duration::from_millis(timeout as u64) } else { DEFAULT_TIMEOUT };
    let keys = options.keys.map_or_else(|| vec![key], |keys| keys.iter().collect());
    let (keys, restores) = restores(engine, keys, options.replaces);
    if keys.is_empty() {
        engine.cx.reply.simple("NOKEY");
        return Ok(());
    }

    let port = number::parse_integer(port).and_then(|port| u16::try_from(port).ok());
    let mut link = (str::from_utf8(host).ok().zip(port))
        .and_then(|(host, port)| engine.host.connect(host, port, timeout).ok())
        .ok_or_else(|| CommandError::line("IOERR error or timeout connecting to the client"))?;
    options.greeting(database).run(&mut *link, |_| {})??;
    let mut moved = Vec::new();
    let outcome = restores.run(&mut *link, |index| moved.push(keys[index]));
    if !options.copies {
        delete(engine, moved);
    }
    let outcome = outcome?;
    link.keep();
    outcome.map(|()| engine.cx.reply.ok())
}

fn delete(engine: &mut Engine, mut keys: Vec<&[u8]>) {
    keys.retain(|key| {
        let mut guard = engine.cx.db.edit(key);
        guard.delete().then(|| guard.changed(Event::DEL)).is_some()
    });
    if !keys.is_empty() {
        keys.insert(0, b"DEL");
        engine.cx.effects.emit(&keys);
    }
}

/// The indexes of the credentials, and of the first key after KEYS. The command need not be valid.
fn layout(argv: Argv) -> (Vec<usize>, Option<usize>) {
    let mut args = Args::new(argv, FIRST_OPTION);
    let mut secrets = Vec::new();
    while let Some(option) = args.keyword() {
        let count = match &*option {
            b"AUTH" => 1,
            b"AUTH2" => 2,
            b"KEYS" => return (secrets, Some(args.position())),
            _ => 0,
        };
        for _ in 0..count {
            let index = args.position();
            secrets.extend(args.optional().map(|_| index));
        }
    }
    (secrets, None)
}

fn find_keys(argv: Argv) -> Vec<(usize, Access)> {
    let indexes = match layout(argv).1 {
        None => KEY..KEY + 1,
        Some(first) if argv.get(KEY).is_some_and(<[u8]>::is_empty) => first..argv.len(),
        Some(_) => 0..0,
    };
    indexes.map(|index| (index, KEY_ACCESS)).collect()
}

pub const FAMILY: Family = Family {
    group: Group::GENERIC,
    commands: &[Command::new("migrate", migrate, -6, flags!(WRITE | MOVES_KEYS))
        .key(KEY, KEY_ACCESS)
        .key_unknown(KEY_ACCESS.union(Access::INCOMPLETE))
        .key_finder(find_keys)
        .secrets(|argv| layout(argv).0)
        .acl(Categories::DANGEROUS)
        .doc(
            "2.6.0",
            "host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] \
             [KEYS key [key ...]]",
            "Moves keys to another server.",
        )],
};
