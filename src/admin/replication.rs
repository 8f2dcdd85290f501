//! The commands of replicas, and those that change them.

use super::prelude::*;
use crate::clients::ClientFlags;
use crate::clock::MILLISECOND;
use crate::config::Address;
use crate::replication::{Failover, FailoverStage, LinkState, RdbFilter, Replication};

fn address(args: &mut Args) -> Outcome<Address> {
    let host = Address::host_from(args.bytes()?).ok_or(CommandError::Message("Invalid master host"))?;
    Ok(Address { host, port: args.integer_or(0..=65535, "Invalid master port")? as u16 })
}

fn refuse_if_halted(engine: &Engine) -> Outcome {
    match &engine.replication.halt {
        Some(halt) => {
            Err(CommandError::line(format!("ERR This replica lacks writes, because {}", halt.reason)))
        }
        None => Ok(()),
    }
}

fn replicaof(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.cx.settings.is_clustered() {
        return Err(CommandError::Message("REPLICAOF not allowed in cluster mode."));
    }
    if engine.replication.failover.is_some() {
        return Err(CommandError::Message("REPLICAOF not allowed while failing over."));
    }
    let mut words = args.clone();
    if words.flag("NO") && words.flag("ONE") {
        // Sentinel promotes in a transaction, and may not have seen the priority of 0 yet. An operator has the choice.
        if engine.cx.is_nested() {
            refuse_if_halted(engine)?;
        }
        engine.replicate(Replication::promote);
    } else if engine.client().is(ClientFlags::REPLICA) {
        return Err(CommandError::Message("Command is not valid when client is a replica."));
    } else {
        let address = address(args)?;
        let is_known =
            |old: &Address| old.port == address.port && old.host.eq_ignore_ascii_case(&address.host);
        if engine.cx.settings.replicaof.as_ref().is_some_and(is_known) && engine.replication.halt.is_none() {
            engine.cx.reply.simple("OK Already connected to specified master");
            return Ok(());
        }
        engine.replicate(|replication, cx| replication.follow(cx, address));
    }
    engine.cx.reply.ok();
    Ok(())
}

fn sync(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.client().is(ClientFlags::REPLICA) { Ok(()) } else { engine.attach_replica(None) }
}

fn psync(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.client().is(ClientFlags::REPLICA) {
        return Ok(());
    }
    let id = args.bytes()?;
    let next = args.integer()?;
    if args.flag("FAILOVER") {
        if !engine.replication.is_replica() {
            return Err(CommandError::Message("PSYNC FAILOVER can't be sent to a master."));
        }
        refuse_if_halted(engine)?;
        if !id.eq_ignore_ascii_case(engine.replication.history.id.as_bytes()) {
            return Err(CommandError::Message("PSYNC FAILOVER replid must match my replid."));
        }
        engine.replicate(Replication::promote);
    }
    engine.attach_replica(Some((id, next)))
}

fn replconf(engine: &mut Engine, args: &mut Args) -> Outcome {
    if !args.remaining().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let id = engine.client().id;
    while let Some(option) = args.keyword() {
        match &*option {
            b"ACK" => {
                let offset = |args: &mut Args| u64::try_from(args.integer().ok()?).ok();
                if let Some(applied) = offset(args) {
                    let durable = if args.flag("FACK") { offset(args) } else { None };
                    engine.replication.note_ack(id, applied, durable, engine.cx.instant());
                }
                return Ok(());
            }
            b"GETACK" => {
                engine.replication.acknowledge_soon();
                return Ok(());
            }
            b"LISTENING-PORT" => engine.replication.replconf(id).port = args.integer_in(0..=65535)? as u16,
            b"IP-ADDRESS" => {
                let host = Address::host_from(args.bytes()?);
                engine.replication.replconf(id).host =
                    Some(host.ok_or(CommandError::Message("Invalid REPLCONF ip-address"))?);
            }
            b"CAPA" if args.flag("EOF") => engine.replication.replconf(id).takes_end_mark = true,
            b"CAPA" if args.flag("PSYNC2") => engine.replication.replconf(id).takes_new_id = true,
            b"CAPA" => _ = args.bytes()?,
            b"VERSION" => {
                let major = args.bytes()?.split(|&byte| byte == b'.').next().and_then(number::parse_integer);
                engine.replication.replconf(id).reads_valkey_format = major >= Some(9);
            }
            b"RDB-FILTER-ONLY" => {
                let filter = match args.bytes()? {
                    b"" => RdbFilter::Nothing,
                    kind if kind.eq_ignore_ascii_case(b"functions") => RdbFilter::Functions,
                    kind => {
                        return Err(CommandError::quoting(
                            "ERR Unsupported rdb-filter-only option: ",
                            kind,
                            "",
                        ));
                    }
                };
                engine.replication.replconf(id).filter = Some(filter);
            }
            b"RDB-ONLY" => engine.replication.replconf(id).wants_only_snapshot = args.integer_in(0..=1)? == 1,
            _ => return Err(CommandError::quoting("ERR Unrecognized REPLCONF option: ", option.raw, "")),
        }
    }
    engine.cx.reply.ok();
    Ok(())
}

fn role(engine: &mut Engine, _: &mut Args) -> Outcome {
    let offset = engine.replication.offset(&engine.cx);
    let reply = &mut engine.cx.reply;
    let Some(upstream) = &engine.replication.upstream else {
        let online = engine.replication.replicas.iter().filter(|replica| replica.is_online());
        reply.array(3);
        reply.bulk("master");
        reply.integer(offset);
        reply.array(online.clone().count());
        for replica in online {
            reply.bulks([
                &replica.address.host,
                &replica.address.port.to_string(),
                &replica.acked.to_string(),
            ]);
        }
        return Ok(());
    };
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&upstream.address.host);
    reply.integer(upstream.address.port);
    reply.bulk(match upstream.state() {
        LinkState::Resting => "connect",
        LinkState::Connecting => "connecting",
        LinkState::Handshake => "handshake",
        LinkState::Syncing => "sync",
        LinkState::Up => "connected",
    });
    reply.integer(if upstream.state() == LinkState::Up { offset.into() } else { -1_i128 });
    Ok(())
}

fn failover(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.cx.settings.is_clustered() {
        return Err(CommandError::Message(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if args.remaining() == 1 && args.flag("ABORT") {
        engine.replication.failover.as_ref().ok_or(CommandError::Message("No failover in progress."))?;
        engine.replicate(|replication, cx| replication.abort_failover(cx, "a client asked for that"));
    } else {
        let failover = read_failover(engine, args)?;
        check_failover(engine, &failover).map_err(CommandError::Message)?;
        engine.replication.begin_failover(failover);
    }
    engine.cx.reply.ok();
    Ok(())
}

fn read_failover(engine: &Engine, args: &mut Args) -> Outcome<Failover> {
    let mut failover =
        Failover { stage: FailoverStage::WaitingForSync, target: None, deadline: None, is_forced: false };
    while let Some(option) = args.keyword() {
        match &*option {
            b"TIMEOUT" if failover.deadline.is_none() => {
                let millis @ 1.. = args.integer()? else {
                    return Err(CommandError::Message("FAILOVER timeout must be greater than 0"));
                };
                failover.deadline =
                    Some((millis as u64).saturating_mul(MILLISECOND).saturating_add(engine.cx.instant()));
            }
            b"TO" if failover.target.is_none() && args.remaining() >= 2 => {
                failover.target = Some(address(args)?)
            }
            b"FORCE" if !failover.is_forced => failover.is_forced = true,
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok(failover)
}

fn check_failover(engine: &Engine, failover: &Failover) -> Result<(), &'static str> {
    let replicas = &engine.replication.replicas;
    let target =
        failover.target.as_ref().map(|target| replicas.iter().find(|replica| replica.address == *target));
    Err(match target {
        _ if engine.replication.failover.is_some() => "FAILOVER already in progress.",
        _ if engine.replication.is_replica() => "FAILOVER is not valid when server is a replica.",
        _ if replicas.is_empty() => "FAILOVER requires connected replicas.",
        _ if failover.is_forced && (target.is_none() || failover.deadline.is_none()) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "FAILOVER target replica is not online.",
        _ => return Ok(()),
    })
}

const ATTACH: Flags = flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI);
const FOLLOW: Flags = flags!(ADMIN | NOSCRIPT | STALE | NO_ASYNC_LOADING);
const FOLLOW_SYNTAX: &str = "<host port | NO ONE>";

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::new("replicaof", replicaof, 3, FOLLOW).doc(
            "5.0.0",
            FOLLOW_SYNTAX,
            "Follows a primary, or becomes one.",
        ),
        Command::new("slaveof", replicaof, 3, FOLLOW).doc(
            "1.0.0",
            FOLLOW_SYNTAX,
            "The old name of REPLICAOF.",
        ),
        Command::new("sync", sync, 1, ATTACH).doc("1.0.0", "", "Asks for a snapshot and all later writes."),
        Command::new("psync", psync, -3, ATTACH).doc(
            "2.8.0",
            "replicationid offset",
            "Asks for the writes from an offset on, or else for a snapshot first.",
        ),
        Command::new(
            "replconf",
            replconf,
            -1,
            flags!(ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY | FROM_PRIMARY),
        )
        .doc("3.0.0", "", "Carries a replica's details and acknowledgements."),
        Command::new("role", role, 1, flags!(NOSCRIPT | LOADING | STALE | FAST))
            .acl(Categories::ADMIN.union(Categories::DANGEROUS))
            .doc("2.8.12", "", "Tells whether this is a primary or a replica, and of whom."),
        Command::new("failover", failover, -1, flags!(ADMIN | NOSCRIPT | STALE)).doc(
            "6.2.0",
            "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Swaps roles with a replica without losing a write.",
        ),
    ],
};
