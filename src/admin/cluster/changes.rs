//! The subcommands that change the cluster.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::read_slot;
use crate::admin::prelude::*;
use crate::cluster::{Cluster, Env, FailoverMode, NodeFlags, SlotChange};
use crate::config::BUS_PORT_OFFSET;
use crate::slot::Slot;

/// Makes a change, and answers OK once it is in `nodes.conf`.
fn change(engine: &mut Engine, change: impl FnOnce(&mut Cluster, &Env) -> Outcome) -> Outcome {
    engine.change_cluster(change)?;
    engine.cx.reply.ok();
    Ok(())
}

/// Comes before a change that looks at the keys or takes a slot: a lost slot's keys must not count, or come back.
fn finish_dropping_lost_keys(engine: &mut Engine) -> Outcome {
    engine.cluster()?;
    while engine.drop_lost_keys() {
        // Only the deletions are repeated to the AOF and replicas.
        engine.cx.effects.suppress();
    }
    Ok(())
}

fn read_slots(args: &mut Args) -> Outcome<Vec<Slot>> {
    (0..args.remaining()).map(|_| read_slot(args)).collect()
}

fn read_ranges(args: &mut Args, command: &'static str) -> Outcome<Vec<RangeInclusive<Slot>>> {
    if !args.remaining().is_multiple_of(2) {
        return Err(CommandError::Arity(command));
    }
    let mut ranges = Vec::new();
    while args.remaining() > 0 {
        let start = read_slot(args)?;
        let end = read_slot(args)?;
        if start > end {
            return Err(CommandError::line(format!(
                "ERR start slot number {start} is greater than end slot number {end}"
            )));
        }
        ranges.push(start..=end);
    }
    Ok(ranges)
}

pub fn addslots(engine: &mut Engine, args: &mut Args) -> Outcome {
    finish_dropping_lost_keys(engine)?;
    change(engine, |cluster, _| cluster.add_slots(read_slots(args)?.into_iter()))
}

pub fn addslotsrange(engine: &mut Engine, args: &mut Args) -> Outcome {
    finish_dropping_lost_keys(engine)?;
    change(engine, |cluster, _| {
        cluster.add_slots(read_ranges(args, "cluster|addslotsrange")?.into_iter().flatten())
    })
}

pub fn delslots(engine: &mut Engine, args: &mut Args) -> Outcome {
    change(engine, |cluster, _| cluster.delete_slots(read_slots(args)?.into_iter()))
}

pub fn delslotsrange(engine: &mut Engine, args: &mut Args) -> Outcome {
    change(engine, |cluster, _| {
        cluster.delete_slots(read_ranges(args, "cluster|delslotsrange")?.into_iter().flatten())
    })
}

pub fn flushslots(engine: &mut Engine, _: &mut Args) -> Outcome {
    finish_dropping_lost_keys(engine)?;
    if engine.cx.db.key_count() > 0 {
        return Err(CommandError::Message("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    change(engine, |cluster, _| {
        cluster.flush_slots();
        Ok(())
    })
}

pub fn setslot(engine: &mut Engine, args: &mut Args) -> Outcome {
    finish_dropping_lost_keys(engine)?;
    if engine.cluster()?.0.myself().is(NodeFlags::REPLICA) {
        return Err(CommandError::Message("Please use SETSLOT only with masters."));
    }
    let slot = read_slot(args)?;
    let action = args.keyword();
    let slot_change = match (action.as_deref(), args.optional(), args.remaining()) {
        (Some(b"MIGRATING"), Some(node), 0) => SlotChange::MigrateTo(node),
        (Some(b"IMPORTING"), Some(node), 0) => SlotChange::ImportFrom(node),
        (Some(b"NODE"), Some(node), 0) => SlotChange::Assign(node),
        (Some(b"STABLE"), None, 0) => SlotChange::Stable,
        _ => {
            return Err(CommandError::Message(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    };
    let has_keys = !engine.cx.db.databases()[0].items_in_slot(slot, 1).is_empty();
    change(engine, |cluster, env| cluster.set_slot(env, slot, slot_change, has_keys))
}

pub fn bumpepoch(engine: &mut Engine, _: &mut Args) -> Outcome {
    let answer = engine.change_cluster(|cluster, _| {
        let verb = if cluster.bump_epoch() { "BUMPED" } else { "STILL" };
        Ok(format!("{verb} {}", cluster.myself().config_epoch))
    })?;
    engine.cx.reply.simple(answer);
    Ok(())
}

pub fn set_config_epoch(engine: &mut Engine, args: &mut Args) -> Outcome {
    change(engine, |cluster, _| {
        let epoch = args.integer()?;
        let invalid = |_| CommandError::line(format!("ERR Invalid config epoch specified: {epoch}"));
        cluster.set_config_epoch(epoch.try_into().map_err(invalid)?)
    })
}

pub fn meet(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cluster()?;
    if !engine.cx.settings.has_bus() {
        return Err(CommandError::Message("A node with cluster-single-node cannot meet others"));
    }
    if args.remaining() > 3 {
        return Err(subcommand_syntax_error(args.argv()));
    }
    let host = args.bytes()?;
    let port_text = args.bytes()?;
    let integer = |text, kind| {
        number::parse_integer(text)
            .ok_or_else(|| CommandError::quoting(&format!("ERR Invalid {kind} port specified: "), text, ""))
    };
    let port = integer(port_text, "base")?;
    let bus_port = match args.optional() {
        Some(text) => integer(text, "bus")?,
        None => port.saturating_add(BUS_PORT_OFFSET.into()),
    };
    let ip = str::from_utf8(host).ok().and_then(|host| host.parse::<IpAddr>().ok());
    let (Some(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) = (ip, u16::try_from(port), u16::try_from(bus_port))
    else {
        return Err(CommandError::quoting(
            "ERR Invalid node address specified: ",
            &[host, port_text].join(&b':'),
            "",
        ));
    };
    change(engine, |cluster, env| {
        cluster.meet(env, ip, port, bus_port);
        Ok(())
    })
}

pub fn forget(engine: &mut Engine, args: &mut Args) -> Outcome {
    change(engine, |cluster, env| cluster.forget(env, args.bytes()?))
}

pub fn replicate(engine: &mut Engine, args: &mut Args) -> Outcome {
    finish_dropping_lost_keys(engine)?;
    let has_keys = engine.cx.db.key_count() > 0;
    change(engine, |cluster, env| cluster.replicate(env, args.bytes()?, has_keys))
}

pub fn failover(engine: &mut Engine, args: &mut Args) -> Outcome {
    change(engine, |cluster, env| {
        if args.remaining() > 1 {
            return Err(subcommand_syntax_error(args.argv()));
        }
        let mode = match args.keyword().as_deref() {
            None => FailoverMode::Orderly,
            Some(b"FORCE") => FailoverMode::Force,
            Some(b"TAKEOVER") => FailoverMode::Takeover,
            Some(_) => return Err(CommandError::Syntax),
        };
        cluster.begin_failover(env, mode)
    })
}

pub fn reset(engine: &mut Engine, args: &mut Args) -> Outcome {
    finish_dropping_lost_keys(engine)?;
    if args.remaining() > 1 {
        return Err(subcommand_syntax_error(args.argv()));
    }
    let is_hard = args.flag("HARD");
    if !is_hard {
        args.flag("SOFT");
    }
    args.finish()?;
    let is_replica = engine.cluster()?.0.myself().is(NodeFlags::REPLICA);
    if !is_replica && engine.cx.db.key_count() > 0 {
        return Err(CommandError::Message("CLUSTER RESET can't be called with master nodes containing keys"));
    }
    change(engine, |cluster, _| {
        cluster.reset(is_hard);
        Ok(())
    })?;
    if is_replica {
        engine.flush(0..1, true);
        // Otherwise the AOF would bring the keys back.
        engine.cx.effects.emit(&[b"FLUSHALL"]);
    }
    Ok(())
}

pub fn saveconfig(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cluster()?;
    engine
        .save_nodes_file()
        .map_err(|error| CommandError::line(format!("ERR error saving the cluster node config: {error}")))?;
    engine.cx.reply.ok();
    Ok(())
}
