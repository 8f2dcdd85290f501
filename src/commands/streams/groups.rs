//! XGROUP: creating and removing consumer groups and their consumers.

use super::delivery::CONSUMER_CREATED;
use super::idempotence::open_or_create;
use super::{event, no_group, parse_id, parse_position};
use crate::commands::help::subcommand_syntax_error;
use crate::commands::prelude::*;
use crate::keyspace::{Keyspace, Writer};
use crate::value::stream::{ConsumerGroup, Log, Stream, Window};

const NO_KEY: CommandError = CommandError::Message(
    "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
     option to create an empty stream automatically.",
);

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<i64>,
}

impl Options {
    fn parse(args: &mut Args, is_create: bool) -> Outcome<Self> {
        let mut options = Self::default();
        let most = if is_create { 3 } else { 2 };
        let is_too_long = args.remaining() > most;
        while let Some(option) = args.keyword() {
            match &*option {
                b"MKSTREAM" if is_create => options.makes_stream = true,
                b"ENTRIESREAD" if args.remaining() > 0 => {
                    options.entries_read = match args.integer()? {
                        -1 => None,
                        read @ 0.. => Some(read),
                        _ => {
                            return Err(CommandError::Message(
                                "value for ENTRIESREAD must be positive or -1",
                            ));
                        }
                    };
                }
                _ => return Err(subcommand_syntax_error(args.argv())),
            }
        }
        if is_too_long { Err(subcommand_syntax_error(args.argv())) } else { Ok(options) }
    }

    /// No group has read more entries than were ever added.
    fn entries_read(&self, log: &Log) -> Option<i64> {
        self.entries_read.map(|read| read.min(log.entries_added))
    }
}

fn open<'a>(db: &'a mut Keyspace, key: &'a [u8]) -> Outcome<Writer<'a, Stream>> {
    db.write(key)?.ok_or(NO_KEY)
}

/// Groups are not part of what WATCH guards or clients cache.
fn report(stream: &mut Writer<Stream>, event: Event) {
    stream.key().count_hidden_change();
    stream.key().notify(event);
}

fn create(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let id = args.bytes()?;
    let options = Options::parse(args, true)?;
    let is_new_key = options.makes_stream && cx.db.inspect(key).is_none();
    let window = Window::configured(&cx.settings);
    let mut stream =
        if is_new_key { open_or_create(&mut cx.db, key, window)? } else { open(&mut cx.db, key)? };
    let id = if id == b"$" { stream.log().last_id } else { parse_id(id)? };
    let group = ConsumerGroup::new(id, options.entries_read(stream.log()));
    if !stream.add_group(name, group) {
        return Err(CommandError::line("BUSYGROUP Consumer Group name already exists"));
    }
    let created = event("xgroup-create");
    if is_new_key {
        stream.changed(created)
    } else {
        report(&mut stream, created)
    }
    cx.reply.ok();
    Ok(())
}

fn set_id(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let id = args.bytes()?;
    let options = Options::parse(args, false)?;
    let mut stream = open(&mut cx.db, key)?;
    let (log, mut group) = stream.group_mut(name).ok_or_else(|| no_group(key, name))?;
    group.last_delivered = if id == b"$" { log.last_id } else { parse_position(id, 0)? };
    group.entries_read = options.entries_read(log);
    drop(group);
    report(&mut stream, event("xgroup-setid"));
    cx.reply.ok();
    Ok(())
}

fn destroy(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let mut stream = open(&mut cx.db, key)?;
    let existed = stream.remove_group(name);
    if existed {
        report(&mut stream, event("xgroup-destroy"));
        // The group's waiting consumers are to learn that it is gone.
        stream.key().wake_blocked_clients();
    }
    cx.reply.flag(existed);
    Ok(())
}

fn create_consumer(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let consumer = args.bytes()?;
    let now = cx.db.now();
    let mut stream = open(&mut cx.db, key)?;
    let (_, mut group) = stream.group_mut(name).ok_or_else(|| no_group(key, name))?;
    let (_, is_new) = group.find_or_add_consumer(consumer, now);
    drop(group);
    if is_new {
        report(&mut stream, CONSUMER_CREATED);
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn delete_consumer(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let consumer = args.bytes()?;
    let mut stream = open(&mut cx.db, key)?;
    let (_, mut group) = stream.group_mut(name).ok_or_else(|| no_group(key, name))?;
    let pending = group.remove_consumer(consumer);
    drop(group);
    if pending.is_some() {
        report(&mut stream, event("xgroup-delconsumer"));
    }
    cx.reply.integer(pending.unwrap_or(0));
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::container("xgroup").doc("5.0.0", "", "Manages a stream's consumer groups."),
        Command::new("xgroup|create", create, -5, flags!(WRITE | DENYOOM)).key(2, Access::ADD).doc(
            "5.0.0",
            "key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]",
            "Creates a group that reads after the given id.",
        ),
        Command::new("xgroup|createconsumer", create_consumer, 5, flags!(WRITE | DENYOOM))
            .key(2, Access::ADD)
            .doc("6.2.0", "key group consumer", "Adds a consumer to a group."),
        Command::new("xgroup|delconsumer", delete_consumer, 5, flags!(WRITE)).key(2, Access::TRIM).doc(
            "5.0.0",
            "key group consumer",
            "Removes a consumer with its pending entries.",
        ),
        Command::new("xgroup|destroy", destroy, 4, flags!(WRITE)).key(2, Access::TRIM).doc(
            "5.0.0",
            "key group",
            "Removes a group.",
        ),
        Command::new("xgroup|setid", set_id, -5, flags!(WRITE)).key(2, Access::MODIFY).doc(
            "5.0.0",
            "key group <id | $> [ENTRIESREAD entries-read]",
            "Sets the id after which a group reads.",
        ),
        help_row("xgroup|help", "5.0.0"),
    ],
};
