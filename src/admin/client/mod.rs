//! CLIENT: looking at connections, and steering them.

mod filter;
mod kill;
mod list;
mod tracking;

use super::connection::{as_label, client_name};
use super::prelude::*;
use crate::clients::ClientFlags;
use crate::context::{ClientId, Timeout};

fn id(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(engine.client().id.0);
    Ok(())
}

fn getname(engine: &mut Engine, _: &mut Args) -> Outcome {
    let name = engine.client().name.clone();
    engine.cx.reply.optional_bulk(Some(name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.client_mut().name = client_name(args.bytes()?)?.into();
    engine.cx.reply.ok();
    Ok(())
}

fn setinfo(engine: &mut Engine, args: &mut Args) -> Outcome {
    let attribute = args.keyword().ok_or(CommandError::Syntax)?;
    let client = engine.client_mut();
    let field = match &*attribute {
        b"LIB-NAME" => &mut client.library_name,
        b"LIB-VER" => &mut client.library_version,
        _ => return Err(CommandError::quoting("ERR Unrecognized option '", attribute.raw, "'")),
    };
    let complaint = " cannot contain spaces, newlines or special characters.";
    *field = as_label(args.bytes()?)
        .ok_or_else(|| CommandError::quoting("ERR ", attribute.raw, complaint))?
        .into();
    engine.cx.reply.ok();
    Ok(())
}

/// A negative number names no client.
fn client_id(number: i64) -> ClientId {
    ClientId(number as u64)
}

fn unblock(engine: &mut Engine, args: &mut Args) -> Outcome {
    let id = args.bytes()?;
    let reason = args.keyword();
    args.finish().map_err(|_| subcommand_syntax_error(args.argv()))?;
    let error = match reason.as_deref() {
        None | Some(b"TIMEOUT") => None,
        Some(b"ERROR") => Some(CommandError::line("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
        Some(_) => return Err(CommandError::Message("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let id = number::parse_integer(id).ok_or(CommandError::NotAnInteger)?;
    let was_blocked = engine.unblock(client_id(id), error);
    engine.cx.reply.flag(was_blocked);
    Ok(())
}

fn pause(engine: &mut Engine, args: &mut Args) -> Outcome {
    let timeout = args.bytes()?;
    let mode = args.keyword();
    args.finish().map_err(|_| subcommand_syntax_error(args.argv()))?;
    let stops_reads = match mode.as_deref() {
        None | Some(b"ALL") => true,
        Some(b"WRITE") => false,
        Some(_) => return Err(CommandError::Message("CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let duration = Timeout::from_millis(timeout, engine.cx.db.now())?.nanos();
    engine.clients.pause.begin(engine.cx.instant().saturating_add(duration), stops_reads);
    engine.cx.reply.ok();
    Ok(())
}

fn unpause(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.clients.pause.end();
    engine.cx.reply.ok();
    Ok(())
}

fn reply(engine: &mut Engine, args: &mut Args) -> Outcome {
    let muting = match args.keyword().as_deref() {
        Some(b"ON") => ClientFlags::empty(),
        Some(b"OFF") => ClientFlags::REPLY_OFF,
        Some(b"SKIP") if engine.client().is(ClientFlags::REPLY_OFF) => ClientFlags::REPLY_OFF,
        Some(b"SKIP") => ClientFlags::REPLY_SKIP,
        _ => return Err(CommandError::Syntax),
    };
    let flags = &mut engine.client_mut().flags;
    *flags = (*flags - ClientFlags::REPLY_OFF - ClientFlags::REPLY_SKIP) | muting;
    // EXEC has announced a reply for each of its commands.
    if muting.is_empty() || engine.cx.is_nested() {
        engine.cx.reply.ok();
    }
    Ok(())
}

fn on_or_off(args: &mut Args) -> Outcome<bool> {
    match args.keyword().as_deref() {
        Some(b"ON") => Ok(true),
        Some(b"OFF") => Ok(false),
        _ => Err(CommandError::Syntax),
    }
}

fn no_evict(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.client_mut().flags.set(ClientFlags::NO_EVICT, on_or_off(args)?);
    engine.cx.reply.ok();
    Ok(())
}

fn no_touch(engine: &mut Engine, args: &mut Args) -> Outcome {
    let is_on = on_or_off(args)?;
    engine.client_mut().flags.set(ClientFlags::NO_TOUCH, is_on);

    engine.cx.reply.ok();
    Ok(())
}

/// Capabilities that the server does not know are passed over, so that a client can name all that it has.
fn capa(engine: &mut Engine, args: &mut Args) -> Outcome {
    if args.rest().iter().any(|name| name.eq_ignore_ascii_case(b"redirect")) {
        engine.client_mut().follows_redirects = true;
    }
    engine.cx.reply.ok();
    Ok(())
}

/// The syntax of the filters, between two texts. Most also have a form with `NOT-` in front.
macro_rules! with_filters {
    ($start:literal, $end:literal) => {
        concat!(
            $start,
            "[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]] [USER username] \
             [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE maxage] [NAME name] [IDLE idle] \
             [FLAGS flags] [LIB-NAME lib-name] [LIB-VER lib-ver] [DB db] [CAPA capa] [IP ip]",
            $end
        )
    };
}

const OWN: Flags = flags!(NOSCRIPT | LOADING | STALE | KEEPS_CACHING);
const ADMIN: Flags = OWN.union(Flags::ADMIN);

pub const FAMILY: Family = Family {
    group: Group::CONNECTION,
    commands: &[
        Command::container("client").doc("2.4.0", "", "Looks at connections and steers them."),
        Command::new("client|id", id, 2, OWN).doc("5.0.0", "", "Gives this connection's id."),
        Command::new("client|info", list::info, 2, OWN).doc("6.2.0", "", "Describes this connection."),
        Command::new("client|list", list::list, -2, ADMIN).doc(
            "2.4.0",
            with_filters!("", ""),
            "Describes the connections, one to a line.",
        ),
        Command::new("client|getname", getname, 2, OWN).doc("2.6.9", "", "Gives this connection's name."),
        Command::new("client|setname", setname, 3, OWN).doc(
            "2.6.9",
            "connection-name",
            "Names this connection.",
        ),
        Command::new("client|setinfo", setinfo, 4, OWN).doc(
            "7.2.0",
            "<LIB-NAME libname | LIB-VER libver>",
            "Says which library is behind this connection.",
        ),
        Command::new("client|capa", capa, -3, OWN.union(Flags::ALLOW_BUSY)).doc(
            "8.0.0",
            "capability [capability ...]",
            "With `redirect`, has a replica send this connection to its primary.",
        ),
        Command::new("client|kill", kill::kill, -3, ADMIN).doc(
            "2.4.0",
            with_filters!("<ip:port | ", ">"),
            "Closes the connections that fit every filter.",
        ),
        Command::new("client|unblock", unblock, -3, ADMIN).doc(
            "5.0.0",
            "client-id [TIMEOUT | ERROR]",
            "Ends a client's wait in a blocking command.",
        ),
        Command::new("client|pause", pause, -3, ADMIN).doc(
            "3.0.0",
            "timeout [WRITE | ALL]",
            "Holds back writes, or all commands, for some milliseconds.",
        ),
        Command::new("client|unpause", unpause, 2, ADMIN).doc("6.2.0", "", "Ends a pause early."),
        Command::new("client|reply", reply, 3, OWN.union(Flags::SETS_REPLY_MODE)).doc(
            "3.2.0",
            "<ON | OFF | SKIP>",
            "Turns this connection's replies on or off, or drops the next one.",
        ),
        Command::new("client|no-evict", no_evict, 3, ADMIN).doc(
            "7.0.0",
            "<ON | OFF>",
            "Marks this connection as one to keep when clients use too much memory.",
        ),
        Command::new("client|no-touch", no_touch, 3, OWN).doc(
            "7.2.0",
            "<ON | OFF>",
            "Keeps this connection's commands from counting as uses of their keys.",
        ),
        Command::new("client|tracking", tracking::tracking, -3, OWN).doc(
            "6.0.0",
            "<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] \
             [NOLOOP]",
            "Asks to be told when keys that the client may have cached change.",
        ),
        Command::new("client|caching", tracking::caching, 3, OWN).doc(
            "6.0.0",
            "<YES | NO>",
            "Says whether to track the keys of the next command.",
        ),
        Command::new("client|getredir", tracking::getredir, 2, OWN).doc(
            "6.0.0",
            "",
            "Gives the id of the client that gets this one's invalidations.",
        ),
        Command::new("client|trackinginfo", tracking::trackinginfo, 2, OWN).doc(
            "6.2.0",
            "",
            "Gives this connection's tracking options.",
        ),
        help_row("client|help", "5.0.0").flagged(Flags::KEEPS_CACHING),
    ],
};
