//! XADD's IDMP and IDMPAUTO options, and the commands that manage what a stream remembers for them.

use std::borrow::Cow;

use xxhash_rust::xxh3::Xxh3Default;

use super::parse_id;
use crate::commands::prelude::*;
use crate::keyspace::{Keyspace, Writer};
use crate::value::stream::{Stream, StreamId, Window};

/// Each new record takes this many old ones with it, since a replica has no sweep to forget them.
const FORGOTTEN_PER_RECORD: usize = 2;

/// How a producer names a message.
pub struct MessageName<'a> {
    pub producer: &'a [u8],
    pub iid: Cow<'a, [u8]>,
}

/// IDMP or IDMPAUTO, which has no iid.
#[derive(Default)]
pub struct IdempotenceOption<'a>(Option<(&'a [u8], Option<&'a [u8]>)>);

impl<'a> IdempotenceOption<'a> {
    /// Reads the values of `option`. False if it is another option, or lacks its values.
    pub fn read(&mut self, option: &[u8], args: &mut Args<'a>) -> Outcome<bool> {
        let has_iid = match (option, args.remaining()) {
            (b"IDMP", 2..) => true,
            (b"IDMPAUTO", 1..) => false,
            _ => return Ok(false),
        };
        if self.is_given() {
            return Err(CommandError::Message("syntax error, IDMP/IDMPAUTO specified multiple times"));
        }
        self.0 = Some(if has_iid {
            let producer = non_empty(args.bytes()?, "syntax error, IDMP requires a non-empty producer ID")?;
            (
                producer,
                Some(non_empty(args.bytes()?, "syntax error, IDMP requires a non-empty idempotent ID")?),
            )
        } else {
            (non_empty(args.bytes()?, "syntax error, IDMPAUTO requires a non-empty producer ID")?, None)
        });
        Ok(true)
    }

    pub fn is_given(&self) -> bool {
        self.0.is_some()
    }

    pub fn name(self, fields: Argv) -> Option<MessageName<'a>> {
        let (producer, iid) = self.0?;
        Some(MessageName { producer, iid: iid.map_or_else(|| content_hash(fields).into(), Cow::from) })
    }
}

fn non_empty<'a>(text: &'a [u8], message: &'static str) -> Outcome<&'a [u8]> {
    if text.is_empty() { Err(CommandError::Message(message)) } else { Ok(text) }
}

/// IDMPAUTO's iid, whatever the order of the fields. Files and replicas carry it, so it must equal Redis's.
fn content_hash(fields: Argv) -> Vec<u8> {
    let mut sums = [0u64; 2];
    let mut mix = 0u128;
    for (name, value) in fields.pairs() {
        let mut hasher = Xxh3Default::new();
        hasher.update(name);
        hasher.update(&(name.len() as u64).to_le_bytes());
        hasher.update(value);
        let hash = hasher.digest128();
        sums = [sums[0].wrapping_add(hash as u64), sums[1].wrapping_add((hash >> 64) as u64)];
        mix ^= hash;
    }
    let low = sums[0] ^ ((mix >> 64) as u64).rotate_left(1);
    let high = sums[1] ^ (mix as u64).rotate_left(1);
    [low.to_le_bytes(), high.to_le_bytes()].concat()
}

impl MessageName<'_> {
    /// The id that the message got when it was first sent, if the stream still remembers that.
    pub fn find(&self, stream: &mut Stream, now: i64) -> Option<StreamId> {
        stream.idempotence()?;
        let idempotence = stream.idempotence_mut();
        idempotence.forget_due_of(self.producer, now);
        idempotence.find(self.producer, &self.iid)
    }

    pub fn record(&self, stream: &mut Stream, id: StreamId, now: i64) {
        let idempotence = stream.idempotence_mut();
        idempotence.forget_due(now, FORGOTTEN_PER_RECORD);
        idempotence.record(self.producer, &self.iid, id);
    }
}

/// Opens a stream, or creates one with the configured window.
pub fn open_or_create<'a>(
    db: &'a mut Keyspace,
    key: &'a [u8],
    window: Window,
) -> Outcome<Writer<'a, Stream>> {
    let needs_window = window != Window::DEFAULT && db.inspect(key).is_none();
    let mut stream = db.write_or_create::<Stream>(key)?;
    if needs_window {
        stream.idempotence_mut().set_window(window);
    }
    Ok(stream)
}

fn xidmprecord(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let producer = args.bytes()?;
    let iid = args.bytes()?;
    let id = parse_id(args.bytes()?)?;
    let name = MessageName {
        producer: non_empty(producer, "producer ID must be non-empty")?,
        iid: non_empty(iid, "idempotent ID must be non-empty")?.into(),
    };
    let now = cx.db.now();
    let is_replayed = cx.is_replaying();
    let mut stream = cx.db.write::<Stream>(key)?.ok_or(CommandError::NoSuchKey)?;
    if stream.log().get(id).is_none() {
        return Err(CommandError::Message("No such message in stream"));
    }
    match name.find(&mut stream, now) {
        Some(known) if known == id => {}
        // The primary may have forgotten the old record sooner, by its own clock.
        Some(_) if !is_replayed => {
            return Err(CommandError::Message(
                "IID already exists for this producer with a different stream ID",
            ));
        }
        _ => {
            name.record(&mut stream, id, now);
            stream.key().count_hidden_change();
        }
    }
    cx.reply.ok();
    Ok(())
}

fn xcfgset(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut stream = cx.db.write::<Stream>(args.bytes()?)?.ok_or(CommandError::NoSuchKey)?;
    let mut seconds = None;
    let mut size = None;
    while let Some(option) = args.keyword() {
        let (name, setting, max, unit) = match (&*option, args.remaining()) {
            (b"IDMP-DURATION", 1..) => ("IDMP-DURATION", &mut seconds, Window::MAX.seconds, "seconds"),
            (b"IDMP-MAXSIZE", 1..) => ("IDMP-MAXSIZE", &mut size, Window::MAX.size, "entries"),
            _ => return Err(CommandError::Syntax),
        };
        if setting.is_some() {
            return Err(CommandError::line(format!("ERR {name} specified multiple times")));
        }
        if !(1..=max).contains(setting.insert(args.integer()?)) {
            return Err(CommandError::line(format!("ERR {name} must be between 1 and {max} {unit}")));
        }
    }
    if seconds.is_none() && size.is_none() {
        return Err(CommandError::Message("At least one parameter must be specified"));
    }
    let old = stream.window();
    let window = Window { seconds: seconds.unwrap_or(old.seconds), size: size.unwrap_or(old.size) };
    if window != old {
        stream.idempotence_mut().set_window(window);
        stream.key().count_hidden_change();
    }
    cx.reply.ok();
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xcfgset", xcfgset, -2, flags!(WRITE | FAST)).key(1, Access::MODIFY).doc(
            "8.6.0",
            "key [IDMP-DURATION duration] [IDMP-MAXSIZE maxsize]",
            "Sets how long, and how many of each producer's idempotent ids, a stream remembers.",
        ),
        Command::new("xidmprecord", xidmprecord, 5, flags!(WRITE | DENYOOM | FAST))
            .key(1, Access::MODIFY)
            .doc(
                "8.6.2",
                "key pid iid stream-id",
                "Records the producer and the idempotent id of an entry, for the AOF and replicas.",
            ),
    ],
};
