//! The commands of cluster mode. Clients probe with them, and ACL rules name them.

use super::prelude::*;

const SUMMARY: &str = "Fails, as there is no cluster mode.";

const fn refused(name: &'static str, arity: i32, flags: Flags, since: &'static str) -> Command {
    let refuse: Handler = |_, _| Err(CommandError::Message("This instance has cluster support disabled"));
    Command::new(name, refuse, arity, flags).doc(since, "", SUMMARY)
}

const QUERY: Flags = flags!(STALE);
const ADMIN_QUERY: Flags = flags!(ADMIN | STALE);
const CHANGE: Flags = flags!(ADMIN | STALE | NO_ASYNC_LOADING);
const ALWAYS: Flags = flags!(LOADING | STALE);

pub const FAMILY: Family = Family {
    group: Group { name: "cluster", category: Categories::empty() },
    commands: &[
        refused("asking", 1, flags!(FAST), "3.0.0").acl(Categories::CONNECTION),
        refused("readonly", 1, flags!(LOADING | STALE | FAST), "3.0.0").acl(Categories::CONNECTION),
        refused("readwrite", 1, flags!(LOADING | STALE | FAST), "3.0.0").acl(Categories::CONNECTION),
        Command::container("cluster").doc("3.0.0", "", SUMMARY),
        refused("cluster|addslots", -3, CHANGE, "3.0.0"),
        refused("cluster|addslotsrange", -4, CHANGE, "7.0.0"),
        refused("cluster|bumpepoch", 2, CHANGE, "3.0.0"),
        refused("cluster|count-failure-reports", 3, ADMIN_QUERY, "3.0.0"),
        refused("cluster|countkeysinslot", 3, QUERY, "3.0.0"),
        refused("cluster|delslots", -3, CHANGE, "3.0.0"),
        refused("cluster|delslotsrange", -4, CHANGE, "7.0.0"),
        refused("cluster|failover", -2, CHANGE, "3.0.0"),
        refused("cluster|flushslots", 2, CHANGE, "3.0.0"),
        refused("cluster|forget", 3, CHANGE, "3.0.0"),
        refused("cluster|getkeysinslot", 4, QUERY, "3.0.0"),
        refused("cluster|help", 2, ALWAYS, "5.0.0"),
        refused("cluster|info", 2, QUERY, "3.0.0"),
        refused("cluster|keyslot", 3, QUERY, "3.0.0"),
        refused("cluster|links", 2, QUERY, "7.0.0"),
        refused("cluster|meet", -4, CHANGE, "3.0.0"),
        refused("cluster|myid", 2, QUERY, "3.0.0"),
        refused("cluster|myshardid", 2, QUERY, "7.2.0"),
        refused("cluster|nodes", 2, QUERY, "3.0.0"),
        refused("cluster|replicas", 3, ADMIN_QUERY, "5.0.0"),
        refused("cluster|replicate", 3, CHANGE, "3.0.0"),
        refused("cluster|reset", -2, flags!(ADMIN | NOSCRIPT | STALE), "3.0.0"),
        refused("cluster|saveconfig", 2, CHANGE, "3.0.0"),
        refused("cluster|set-config-epoch", 3, CHANGE, "3.0.0"),
        refused("cluster|setslot", -4, CHANGE, "3.0.0"),
        refused("cluster|shards", 2, ALWAYS, "7.0.0"),
        refused("cluster|slaves", 3, ADMIN_QUERY, "3.0.0"),
        refused("cluster|slots", 2, ALWAYS, "3.0.0"),
    ],
};
