//! The commands of cluster mode. Outside it they all fail, which is how clients probe for it.

mod changes;
mod keys;
mod topology;

use super::prelude::*;
use crate::clients::ClientFlags;
use crate::commands::help;
use crate::slot::{SLOT_COUNT, Slot};

pub const NO_ATOMIC_MIGRATION: CommandError = CommandError::Message(
    "Mayfly has no atomic slot migration. Move slots with CLUSTER SETSLOT and MIGRATE, as \
     redis-cli --cluster reshard does.",
);

fn valid_slot(number: i64) -> Option<Slot> {
    Slot::try_from(number).ok().filter(|&slot| usize::from(slot) < SLOT_COUNT)
}

fn read_slot(args: &mut Args) -> Outcome<Slot> {
    number::parse_integer(args.bytes()?)
        .and_then(valid_slot)
        .ok_or(CommandError::Message("Invalid or out of range slot"))
}

fn set_client_flag(engine: &mut Engine, flag: ClientFlags, is_set: bool) -> Outcome {
    engine.cluster()?;
    engine.client_mut().flags.set(flag, is_set);
    engine.cx.reply.ok();
    Ok(())
}

fn help(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cluster()?;
    help::list_subcommands(&mut engine.cx.reply, &[&FAMILY], args)
}

/// A subcommand of Redis 8's or Valkey 9's atomic slot migration.
const fn atomic_migration(name: &'static str, arity: i32, since: &'static str) -> Command {
    let refuse: Handler = |engine, _| {
        engine.cluster()?;
        Err(NO_ATOMIC_MIGRATION)
    };
    Command::new(name, refuse, arity, CHANGE).doc(since, "", "Fails, as there is no atomic slot migration.")
}

const QUERY: Flags = flags!(LOADING | STALE);
const ADMIN_QUERY: Flags = flags!(ADMIN | LOADING | STALE);
const CHANGE: Flags = flags!(ADMIN | STALE | NO_ASYNC_LOADING);

pub const FAMILY: Family = Family {
    group: Group { name: "cluster", category: Categories::empty() },
    commands: &[
        Command::new(
            "asking",
            |engine, _| set_client_flag(engine, ClientFlags::ASKING, true),
            1,
            flags!(FAST | SETS_ASKING),
        )
        .acl(Categories::CONNECTION)
        .doc("3.0.0", "", "Lets the next command or transaction use a slot that is being imported."),
        Command::new(
            "readonly",
            |engine, _| set_client_flag(engine, ClientFlags::READONLY, true),
            1,
            QUERY.union(Flags::FAST),
        )
        .acl(Categories::CONNECTION)
        .doc("3.0.0", "", "Lets this connection read from a replica instead of being redirected."),
        Command::new(
            "readwrite",
            |engine, _| set_client_flag(engine, ClientFlags::READONLY, false),
            1,
            QUERY.union(Flags::FAST),
        )
        .acl(Categories::CONNECTION)
        .doc("3.0.0", "", "Undoes READONLY."),
        Command::container("cluster").doc("3.0.0", "", "Shows and changes this node's part in a cluster."),
        Command::new("cluster|addslots", changes::addslots, -3, CHANGE).doc(
            "3.0.0",
            "slot [slot ...]",
            "Takes slots that have no owner.",
        ),
        Command::new("cluster|addslotsrange", changes::addslotsrange, -4, CHANGE).doc(
            "7.0.0",
            "start-slot end-slot [start-slot end-slot ...]",
            "Takes ranges of slots that have no owner.",
        ),
        Command::new("cluster|bumpepoch", changes::bumpepoch, 2, CHANGE).doc(
            "3.0.0",
            "",
            "Gives this node the highest config epoch, without a vote.",
        ),
        atomic_migration("cluster|cancelslotmigrations", 2, "9.0.0"),
        Command::new("cluster|count-failure-reports", topology::count_failure_reports, 3, ADMIN_QUERY).doc(
            "3.0.0",
            "node-id",
            "Counts the other primaries that cannot reach a node.",
        ),
        Command::new("cluster|countkeysinslot", keys::countkeysinslot, 3, flags!(STALE)).doc(
            "3.0.0",
            "slot",
            "Counts this node's keys in a slot.",
        ),
        Command::new("cluster|delslots", changes::delslots, -3, CHANGE).doc(
            "3.0.0",
            "slot [slot ...]",
            "Makes this node forget who owns slots.",
        ),
        Command::new("cluster|delslotsrange", changes::delslotsrange, -4, CHANGE).doc(
            "7.0.0",
            "start-slot end-slot [start-slot end-slot ...]",
            "Makes this node forget who owns ranges of slots.",
        ),
        Command::new("cluster|failover", changes::failover, -2, CHANGE).doc(
            "3.0.0",
            "[FORCE | TAKEOVER]",
            "Makes this replica take over from its primary.",
        ),
        Command::new("cluster|flushslots", changes::flushslots, 2, CHANGE).doc(
            "3.0.0",
            "",
            "Gives up all slots of this node, which must have no keys.",
        ),
        Command::new("cluster|forget", changes::forget, 3, CHANGE).doc(
            "3.0.0",
            "node-id",
            "Removes a node from the cluster, and keeps it out for a minute.",
        ),
        Command::new("cluster|getkeysinslot", keys::getkeysinslot, 4, flags!(STALE)).doc(
            "3.0.0",
            "slot count",
            "Lists some of this node's keys in a slot.",
        ),
        atomic_migration("cluster|getslotmigrations", 2, "9.0.0"),
        Command::new("cluster|help", help, 2, QUERY).doc("5.0.0", "", "Lists the subcommands."),
        Command::new("cluster|info", topology::info, 2, QUERY).doc(
            "3.0.0",
            "",
            "Reports the cluster's state, and the bus's counters.",
        ),
        Command::new("cluster|keyslot", keys::keyslot, 3, QUERY).doc("3.0.0", "key", "Gives a key's slot."),
        Command::new("cluster|links", topology::links, 2, QUERY).doc(
            "7.0.0",
            "",
            "Lists the bus's connections.",
        ),
        Command::new("cluster|meet", changes::meet, -4, CHANGE).doc(
            "3.0.0",
            "ip port [cluster-bus-port]",
            "Joins this node's cluster and another node's.",
        ),
        atomic_migration("cluster|migrateslots", -4, "9.0.0"),
        atomic_migration("cluster|migration", -4, "8.4.0"),
        Command::new("cluster|myid", topology::myid, 2, QUERY).doc("3.0.0", "", "Gives this node's id."),
        Command::new("cluster|myshardid", topology::myshardid, 2, QUERY).doc(
            "7.2.0",
            "",
            "Gives the id of this node's shard.",
        ),
        Command::new("cluster|nodes", topology::nodes, 2, QUERY).doc(
            "3.0.0",
            "",
            "Describes each node on a line.",
        ),
        Command::new("cluster|replicas", topology::replicas, 3, ADMIN_QUERY).doc(
            "5.0.0",
            "node-id",
            "Describes a primary's replicas.",
        ),
        Command::new("cluster|replicate", changes::replicate, 3, CHANGE).doc(
            "3.0.0",
            "node-id",
            "Makes this node a replica of a primary.",
        ),
        Command::new("cluster|reset", changes::reset, -2, flags!(ADMIN | NOSCRIPT | STALE)).doc(
            "3.0.0",
            "[HARD | SOFT]",
            "Makes this node forget its cluster. A replica drops its data.",
        ),
        Command::new("cluster|saveconfig", changes::saveconfig, 2, CHANGE).doc(
            "3.0.0",
            "",
            "Writes the nodes file.",
        ),
        Command::new("cluster|set-config-epoch", changes::set_config_epoch, 3, CHANGE).doc(
            "3.0.0",
            "config-epoch",
            "Gives a new node its first config epoch.",
        ),
        Command::new("cluster|setslot", changes::setslot, -4, CHANGE).doc(
            "3.0.0",
            "slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>",
            "Begins, ends or gives up the move of a slot.",
        ),
        Command::new("cluster|shards", topology::shards, 2, QUERY).doc(
            "7.0.0",
            "",
            "Lists each shard's slots and nodes.",
        ),
        Command::new("cluster|slaves", topology::replicas, 3, ADMIN_QUERY).doc(
            "3.0.0",
            "node-id",
            "Another name for CLUSTER REPLICAS.",
        ),
        Command::new("cluster|slot-stats", keys::slot_stats, -4, QUERY).doc(
            "8.2.0",
            "<SLOTSRANGE start-slot end-slot | ORDERBY metric [LIMIT limit] [ASC | DESC]>",
            "Reports the keys and the load of this shard's slots.",
        ),
        Command::new("cluster|slots", topology::slots, 2, QUERY).doc(
            "3.0.0",
            "",
            "Lists the ranges of slots, each with its nodes.",
        ),
        atomic_migration("cluster|syncslots", -3, "8.4.0"),
    ],
};
