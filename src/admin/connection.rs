//! The handshake, and the other commands about the connection itself.

use super::prelude::*;
use crate::acl::DEFAULT_USER;
use crate::clients::{ClientFlags, Close};
use crate::context::{MAYFLY_VERSION, REDIS_VERSION};
use crate::resp::Protocol;

fn ping(engine: &mut Engine, args: &mut Args) -> Outcome {
    let message = args.optional();
    args.finish().map_err(|_| CommandError::Arity("ping"))?;
    match message {
        _ if engine.client().is(ClientFlags::SUBSCRIBED) && !engine.cx.reply.is_resp3() => {
            engine.cx.reply.bulks([b"pong", message.unwrap_or_default()])
        }
        Some(message) => engine.cx.reply.bulk(message),
        None => engine.cx.reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(engine: &mut Engine, args: &mut Args) -> Outcome {
    args.bytes().map(|message| engine.cx.reply.bulk(message))
}

fn select(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.cx.settings.is_clustered() && args.clone().integer_in(i32::MIN.into()..=i32::MAX.into())? != 0 {
        return Err(CommandError::Message("SELECT is not allowed in cluster mode"));
    }
    engine.select(engine.cx.database_index(args.bytes()?)?);
    engine.cx.reply.ok();
    Ok(())
}

fn quit(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.close_client(engine.client().id, Close::AfterReplies);
    engine.cx.reply.ok();
    Ok(())
}

fn reset(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.client().is(ClientFlags::REPLICA) {
        return Err(CommandError::Message("can only reset normal client connections"));
    }
    engine.clients.release(engine.client().id);
    engine.take_transaction();
    engine.select(0);
    set_protocol(engine, Protocol::Resp2);
    engine.log_out(engine.client().id);
    let client = engine.client_mut();
    client.name.clear();
    client.flags -= ClientFlags::REPLY_OFF
        | ClientFlags::REPLY_SKIP
        | ClientFlags::NO_TOUCH
        | ClientFlags::NO_EVICT
        | ClientFlags::READONLY
        | ClientFlags::ASKING;

    engine.cx.reply.simple("RESET");
    Ok(())
}

fn set_protocol(engine: &mut Engine, protocol: Protocol) {
    engine.client_mut().protocol = protocol;
    engine.cx.reply.protocol = protocol;
}

fn auth(engine: &mut Engine, args: &mut Args) -> Outcome {
    let first = args.bytes()?;
    let second = args.optional();
    args.finish()?;
    match second {
        // Redis 8 begins an atomic slot migration under this name, which no user can have.
        Some(_) if first == b"internal connection" && engine.membership.is_some() => {
            return Err(super::cluster::NO_ATOMIC_MIGRATION);
        }
        Some(password) => engine.log_in(first, password, b"AUTH")?,
        None if engine.acl.default_user().needs_password() => engine.log_in(DEFAULT_USER, first, b"AUTH")?,
        None => {
            return Err(CommandError::Message(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
    }
    engine.cx.reply.ok();
    Ok(())
}

/// The text, if it can stand as one field of CLIENT LIST.
pub fn as_label(text: &[u8]) -> Option<&str> {
    str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic))
}

pub fn client_name(text: &[u8]) -> Outcome<&str> {
    as_label(text)
        .ok_or(CommandError::Message("Client names cannot contain spaces, newlines or special characters."))
}

fn hello(engine: &mut Engine, args: &mut Args) -> Outcome {
    let protocol = match args.optional().map(number::parse_integer) {
        None => engine.cx.reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::line("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(CommandError::Message("Protocol version is not an integer or out of range"));
        }
    };
    let mut credentials = None;
    let mut name = None;
    while let Some(option) = args.keyword() {
        match &*option {
            b"AUTH" if args.remaining() >= 2 => credentials = Some((args.bytes()?, args.bytes()?)),
            b"SETNAME" if args.remaining() >= 1 => name = Some(client_name(args.bytes()?)?),
            _ => return Err(CommandError::quoting("ERR Syntax error in HELLO option '", option.raw, "'")),
        }
    }
    if let Some((user, password)) = credentials {
        engine.log_in(user, password, b"HELLO")?;
    }
    if !engine.is_authenticated() {
        return Err(CommandError::line(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        engine.client_mut().name = name.into();
    }
    set_protocol(engine, protocol);
    describe_server(engine);
    Ok(())
}

/// The two arguments after any AUTH, even in a command that is wrong otherwise.
fn hello_secrets(argv: Argv) -> Vec<usize> {
    let is_auth = |index| argv.get(index).is_some_and(|word| word.eq_ignore_ascii_case(b"auth"));
    (2..argv.len()).filter(|index| is_auth(index - 1) || is_auth(index - 2)).collect()
}

fn describe_server(engine: &mut Engine) {
    let role = if engine.replication.is_replica() { "replica" } else { "master" };
    let id = engine.client().id;
    let reply = &mut engine.cx.reply;
    reply.map(8);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.integer(reply.protocol as u8);
    reply.field("id").integer(id.0);
    ["mode", engine.cx.settings.mode_name(), "role", role, "modules"]
        .iter()
        .for_each(|word| reply.bulk(word));
    reply.array(0);
    ["mayfly_version", MAYFLY_VERSION].iter().for_each(|word| reply.bulk(word));
}

const HANDSHAKE: Flags = flags!(NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY);
const ALWAYS_AT_ONCE: Flags = HANDSHAKE.union(flags!(NOT_QUEUED | WHILE_SUBSCRIBED));

pub const FAMILY: Family =
    Family {
        group: Group::CONNECTION,
        commands: &[
            Command::new("ping", ping, -1, flags!(FAST | WHILE_SUBSCRIBED | LOGGED | CHECKS_DISK)).doc(
                "1.0.0",
                "[message]",
                "Checks that the server answers.",
            ),
            Command::new("echo", echo, 2, flags!(LOADING | STALE | FAST)).doc(
                "1.0.0",
                "message",
                "Sends the message back.",
            ),
            Command::new("select", select, 2, flags!(LOADING | STALE | FAST | LOGGED | SELECTS_DATABASE))
                .doc("1.0.0", "index", "Switches to another database."),
            Command::new("quit", quit, -1, ALWAYS_AT_ONCE).doc(
                "1.0.0",
                "",
                "Ends the connection after its replies.",
            ),
            Command::new("reset", reset, 1, ALWAYS_AT_ONCE).doc(
                "6.2.0",
                "",
                "Makes the connection as good as new.",
            ),
            Command::new("auth", auth, -2, HANDSHAKE).secrets(|argv| (1..argv.len()).collect()).doc(
                "1.0.0",
                "[username] password",
                "Logs in.",
            ),
            Command::new("hello", hello, -1, HANDSHAKE).secrets(hello_secrets).doc(
                "6.0.0",
                "[protover [AUTH username password] [SETNAME clientname]]",
                "Chooses RESP2 or RESP3, and describes the server.",
            ),
        ],
    };
