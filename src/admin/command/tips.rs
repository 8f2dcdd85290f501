//! Command tips, by which proxies and cluster clients spread a command over servers and merge the replies.

/// Tips, and the commands that have them.
#[rustfmt::skip]
const TIPS: &[(&str, &str)] = &[
    ("nondeterministic_output",
        "client|info client|list cluster|bumpepoch cluster|count-failure-reports cluster|getkeysinslot \
         cluster|info cluster|links cluster|myshardid cluster|nodes cluster|replicas cluster|shards \
         cluster|slaves cluster|slots cluster|syncslots \
         dump hpttl hrandfield hscan httl lastsave migrate object|encoding object|freq \
         object|idletime object|refcount pttl spop srandmember sscan time ttl xadd xautoclaim xclaim \
         xinfo|consumers xpending xtrim zrandmember zscan"),
    ("nondeterministic_output request_policy:all_nodes response_policy:special",
        "latency|doctor latency|graph latency|histogram latency|history latency|latest"),
    ("nondeterministic_output request_policy:all_shards",
        "cluster|slot-stats"),
    ("nondeterministic_output request_policy:all_shards response_policy:special",
        "function|stats info memory|doctor memory|malloc-stats memory|stats"),
    ("nondeterministic_output request_policy:special response_policy:special",
        "hotkeys|get scan"),
    ("request_policy:special",
        "hotkeys|reset hotkeys|start hotkeys|stop"),
    ("nondeterministic_output_order",
        "command|docs command|info command|list command function|list hgetall hkeys hvals module|list \
         sdiff sinter smembers sunion"),
    ("request_policy:all_nodes nondeterministic_output",
        "commandlog|get slowlog|get"),
    ("request_policy:all_nodes response_policy:agg_sum",
        "latency|reset"),
    ("request_policy:all_nodes response_policy:agg_sum nondeterministic_output",
        "commandlog|len slowlog|len"),
    ("request_policy:all_nodes response_policy:all_succeeded",
        "acl|deluser acl|save acl|setuser client|setinfo client|setname config|resetstat config|rewrite \
         config|set script|flush script|load slowlog|reset commandlog|reset"),
    ("request_policy:all_shards nondeterministic_output_order",
        "keys"),
    ("request_policy:all_shards response_policy:agg_logical_and",
        "script|exists"),
    ("request_policy:all_shards response_policy:agg_min",
        "wait waitaof"),
    ("request_policy:all_shards response_policy:agg_sum",
        "dbsize"),
    ("request_policy:all_shards response_policy:all_succeeded",
        "flushall flushdb function|delete function|flush function|load function|restore memory|purge ping"),
    ("request_policy:all_shards response_policy:one_succeeded",
        "function|kill script|kill"),
    ("request_policy:all_shards response_policy:special nondeterministic_output",
        "randomkey"),
    ("request_policy:multi_shard",
        "mget"),
    ("request_policy:multi_shard response_policy:agg_sum",
        "del exists touch unlink"),
    ("request_policy:multi_shard response_policy:all_succeeded",
        "mset msetex"),
];

pub fn of(command: &str) -> Vec<&'static str> {
    let row = TIPS.iter().find(|(_, names)| names.split(' ').any(|name| name == command));
    row.map(|(tips, _)| tips.split(' ').collect()).unwrap_or_default()
}
