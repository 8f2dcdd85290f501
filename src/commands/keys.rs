//! Commands for keys of any type.

use super::prelude::*;
use crate::table::Payload;
use crate::value;

const SAME_OBJECT: CommandError = CommandError::Message("source and destination objects are the same");

fn delete(cx: &mut Context, args: &mut Args, lazily: bool) -> Outcome {
    let mut deleted = 0usize;
    for key in args.rest().iter() {
        let mut guard = cx.db.edit(key);
        if guard.unlink(lazily) {
            guard.changed(Event::DEL);
            deleted += 1;
        }
    }
    cx.reply.integer(deleted);
    Ok(())
}

fn exists(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(args.rest().iter().filter(|key| cx.db.peek(key).is_some()).count());
    Ok(())
}

fn touch(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(args.rest().iter().filter(|key| cx.db.touch(key)).count());
    Ok(())
}

fn type_of(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.simple(cx.db.peek(args.bytes()?).map_or("none", |item| value::type_of(item).name()));
    Ok(())
}

fn randomkey(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.reply.optional_bulk(cx.db.random_key());
    Ok(())
}

/// True if it renamed.
fn rename_key(cx: &mut Context, args: &mut Args, replaces: bool) -> Outcome<bool> {
    let source = args.bytes()?;
    let target = args.bytes()?;
    cx.db.inspect(source).ok_or(CommandError::NoSuchKey)?;
    let goes_ahead = source != target && (cx.db.inspect(target).is_none() || replaces);
    if goes_ahead {
        cx.db.transfer(source, cx.db.selected(), target, ["rename_from", "rename_to"].map(Event::generic));
    }
    Ok(goes_ahead)
}

fn rename(cx: &mut Context, args: &mut Args) -> Outcome {
    rename_key(cx, args, true).map(|_| cx.reply.ok())
}

fn renamenx(cx: &mut Context, args: &mut Args) -> Outcome {
    rename_key(cx, args, false).map(|renamed| cx.reply.flag(renamed))
}

fn move_key(cx: &mut Context, args: &mut Args) -> Outcome {
    if cx.settings.is_clustered() {
        return Err(CommandError::Message("MOVE is not allowed in cluster mode"));
    }
    let key = args.bytes()?;
    let database = cx.database_index(args.bytes()?)?;
    if database == cx.db.selected() {
        return Err(SAME_OBJECT);
    }
    let goes_ahead =
        cx.db.inspect(key).is_some() && cx.db.in_database(database, |db| db.inspect(key).is_none());
    if goes_ahead {
        cx.db.transfer(key, database, key, ["move_from", "move_to"].map(Event::generic));
    }
    cx.reply.flag(goes_ahead);
    Ok(())
}

fn copy(cx: &mut Context, args: &mut Args) -> Outcome {
    let source = args.bytes()?;
    let target = args.bytes()?;
    let mut database = cx.db.selected();
    let mut replaces = false;
    while let Some(option) = args.keyword() {
        match &*option {
            b"REPLACE" => replaces = true,
            b"DB" => database = cx.database_index(args.bytes()?)?,
            _ => return Err(CommandError::Syntax),
        }
    }
    if source == target && database == cx.db.selected() {
        return Err(SAME_OBJECT);
    }
    let goes_ahead = cx.db.item(source).is_some()
        && (cx.db.in_database(database, |db| db.inspect(target).is_none()) || replaces);
    if let Some(item) = cx.db.inspect(source).filter(|_| goes_ahead) {
        let object = item.object().cloned();
        let string = value::StoredStr::of(item).ok().filter(|_| object.is_none());
        let inline = string.map(|string| string.plain().into_owned()).unwrap_or_default();
        let deadline = item.deadline();
        cx.db.in_database(database, |db| {
            let mut guard = db.edit(target);
            let replaced = guard.kind();
            guard.delete();
            guard.set(object.map_or(Payload::Inline(&inline), Payload::Object), deadline);
            guard.changed(Event::generic("copy_to"));
            guard.after_overwrite(replaced);
        });
    }
    cx.reply.flag(goes_ahead);
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::GENERIC,
    commands: &[
        Command::new(
            "del",
            |cx, args| delete(cx, args, cx.settings.lazyfree_lazy_user_del),
            -2,
            flags!(WRITE | BATCHABLE),
        )
        .key_range(1, -1, 1, Access::REMOVE)
        .doc("1.0.0", "key [key ...]", "Deletes keys."),
        Command::new("unlink", |cx, args| delete(cx, args, true), -2, flags!(WRITE | FAST | BATCHABLE))
            .key_range(1, -1, 1, Access::REMOVE)
            .doc("4.0.0", "key [key ...]", "Deletes keys, and frees big values on another thread."),
        Command::new("exists", exists, -2, flags!(READONLY | FAST | BATCHABLE))
            .key_range(1, -1, 1, Access::RO)
            .doc("1.0.0", "key [key ...]", "Counts how many of the keys exist."),
        Command::new("touch", touch, -2, flags!(READONLY | FAST)).key_range(1, -1, 1, Access::RO).doc(
            "3.2.1",
            "key [key ...]",
            "Marks keys as recently used, and counts those that exist.",
        ),
        Command::new("type", type_of, 2, flags!(READONLY | FAST)).key(1, Access::RO).doc(
            "1.0.0",
            "key",
            "Names the type of a key's value.",
        ),
        Command::new("randomkey", randomkey, 1, flags!(READONLY)).doc("1.0.0", "", "Picks a key at random."),
        Command::new("rename", rename, 3, flags!(WRITE)).key(1, Access::POP).key(2, Access::OVERWRITE).doc(
            "1.0.0",
            "key newkey",
            "Gives a key another name, replacing whatever had it.",
        ),
        Command::new("renamenx", renamenx, 3, flags!(WRITE | FAST))
            .key(1, Access::POP)
            .key(2, Access::CREATE)
            .doc("1.0.0", "key newkey", "Gives a key another name, unless that is taken."),
        Command::new("move", move_key, 3, flags!(WRITE | FAST)).key(1, Access::READ_MODIFY).doc(
            "1.0.0",
            "key db",
            "Takes a key to another database, unless its name is taken there.",
        ),
        Command::new("copy", copy, -3, flags!(WRITE | DENYOOM))
            .key(1, Access::READ)
            .key(2, Access::OVERWRITE)
            .doc(
                "6.2.0",
                "source destination [DB destination-db] [REPLACE]",
                "Duplicates a key with its TTL.",
            ),
    ],
};
