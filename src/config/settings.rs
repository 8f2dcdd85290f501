//! The directive table. A new directive is a row here and an entry in `redis.conf.example`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use super::access::{ChannelDefault, Renames, UserLines};
use super::address::{Address, Primary};
use super::cluster::{Announced, EndpointType, Metrics, NodeName, SlotMetrics};
use super::compression::ValueCompression;
use super::directive::{Directive, Flags, Storage, hyphenate};
use super::limits::SizeLimit;
use super::operation::{CertificateUser, ClientCertificates, LogFormat, Supervisor};
use super::prefix_rules::{PrefixRules, RuleList};
use super::replay::{PropagationErrors, RdbFormat};
use super::syntax::{
    Addresses, Binary, Clamped, Directory, Events, FileName, INT, Integer, LONG, Limits, Lines, MB, Memory,
    Octal, OneOf, Percentiles, SavePoints, Share, Shown, Shutdowns, Syntax, Text, YesNo,
};
use super::values::{Allow, EventClasses, Fsync, LogLevel, OutputLimits, Policy, SavePoint, ShutdownOptions};

/// A row is `field: Type = "default", Syntax [FLAGS] alias "old-name";`, where flags and aliases are optional.
/// The directive's name is the field's, with hyphens.
macro_rules! directives {
    ($($field:ident: $type:ty = $default:literal, $syntax:ident $(($($argument:expr),+))?
        $([$($flag:ident),+])? $(alias $($alias:literal),+)?;)+) => {
        /// The value of every directive; `redis.conf.example` explains them.
        #[derive(Clone, PartialEq)]
        pub struct Settings {
            $(pub $field: $type,)+
            /// The absolute path of the file that the server was started with.
            pub config_file: Option<PathBuf>,
            /// The values given to directives that have no effect.
            pub ignored: BTreeMap<&'static str, Vec<u8>>,
            /// For each directive that an included file sets, its value once the whole file was read.
            pub included: BTreeMap<&'static str, Lines>,
            /// Secrets from the environment or a file of their own, which CONFIG REWRITE must not copy.
            pub outside_secrets: BTreeMap<&'static str, Lines>,
            /// For each `user` line, where it was given, as an error begins.
            pub user_places: BTreeMap<Vec<u8>, String>,
            /// Goes up whenever a `tls-*` directive is set, since the same path may now hold a new certificate.
            pub tls_revision: u64,
            /// The image's variable that gave `requirepass`, which nothing may then override.
            pub password_variable: Option<&'static str>,
            /// A `port` of 0 means any free one.
            pub picks_port: bool,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($field: $syntax $(($($argument),+))?.default_from($default),)+
                    config_file: None,
                    ignored: BTreeMap::new(),
                    included: BTreeMap::new(),
                    outside_secrets: BTreeMap::new(),
                    user_places: BTreeMap::new(),
                    tls_revision: 0,
                    password_variable: None,
                    picks_port: false,
                }
            }
        }

        pub static SUPPORTED: &[Directive] = &[$(Directive {
            name: {
                const NAME: [u8; stringify!($field).len()] = hyphenate(stringify!($field));
                match str::from_utf8(&NAME) {
                    Ok(name) => name,
                    Err(_) => unreachable!(),
                }
            },
            aliases: &[$($($alias),+)?],
            default: $default,
            flags: Flags::empty()$($(.union(Flags::$flag))+)?,
            storage: Storage::Field {
                takes_list: <$syntax as Syntax<$type>>::TAKES_LIST,
                set: |settings, words| $syntax $(($($argument),+))?.parse(words, &mut settings.$field),
                show: |settings| $syntax $(($($argument),+))?.show(&settings.$field),
                lines: |settings| $syntax $(($($argument),+))?.lines(&settings.$field),
            },
        }),+];
    };
}

directives! {
    bind: Vec<String> = "127.0.0.1 -::1", Addresses;
    port: u16 = "6379", Integer(0, 65535);
    tcp_backlog: usize = "511", Integer(0, INT) [IMMUTABLE];
    unixsocket: String = "", Text [IMMUTABLE];
    unixsocketperm: u32 = "0", Octal(0o777) [IMMUTABLE];
    unixsocketgroup: String = "", Text [IMMUTABLE];
    timeout: u64 = "0", Integer(0, INT);
    tcp_keepalive: u64 = "300", Integer(0, INT);
    maxclients: usize = "10000", Integer(1, u32::MAX as i128);
    proto_max_bulk_len: usize = "512mb", Memory(MB, LONG);
    client_query_buffer_limit: usize = "1gb", Memory(MB, LONG);
    client_output_buffer_limit: OutputLimits = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Limits;
    io_threads: usize = "1", Integer(1, 128) [IMMUTABLE];
    metrics_port: u16 = "0", Integer(0, 65535);
    metrics_prefixes: bool = "no", YesNo;

    tls_port: u16 = "0", Integer(0, 65535);
    tls_cert_file: String = "", Text;
    tls_key_file: String = "", Text;
    tls_client_cert_file: String = "", Text;
    tls_client_key_file: String = "", Text;
    tls_ca_cert_file: String = "", Text;
    tls_ca_cert_dir: String = "", Text;
    tls_auth_clients: ClientCertificates = "yes", OneOf;
    tls_auth_clients_user: CertificateUser = "off", OneOf;
    tls_replication: bool = "no", YesNo;
    tls_cluster: bool = "no", YesNo;
    tls_protocols: String = "", Text;
    tls_ciphersuites: String = "", Text;
    tls_prefer_server_ciphers: bool = "no", YesNo;
    tls_session_caching: bool = "yes", YesNo;
    tls_handshake_timeout: u64 = "10", Integer(1, 3600);

    protected_mode: bool = "yes", YesNo;
    requirepass: Vec<u8> = "", Binary [SECRET];
    requirepass_file: String = "", Text [IMMUTABLE];
    user: Lines = "", UserLines [IMMUTABLE, FILE_ONLY, SECRET, ONE_PER_LINE];
    aclfile: String = "", Text [IMMUTABLE];
    acl_pubsub_default: ChannelDefault = "resetchannels", OneOf;
    acllog_max_len: usize = "128", Integer(0, LONG);
    rename_command: Vec<[Vec<u8>; 2]> = "", Renames [IMMUTABLE, FILE_ONLY, SECRET];
    enable_debug_command: Allow = "no", OneOf [IMMUTABLE];
    enable_protected_configs: Allow = "no", OneOf [IMMUTABLE];

    databases: usize = "16", Integer(1, 100_000) [IMMUTABLE];
    dir: String = ".", Directory [PROTECTED, RELATIVE];
    loglevel: LogLevel = "notice", OneOf;
    logfile: String = "", Text [IMMUTABLE];
    log_format: LogFormat = "legacy", OneOf [IMMUTABLE];
    daemonize: bool = "no", YesNo [IMMUTABLE];
    supervised: Supervisor = "no", OneOf [IMMUTABLE];
    pidfile: String = "", Text [IMMUTABLE];

    save: Vec<SavePoint> = "3600 1 300 100 60 10000", SavePoints [ADDS_UP];
    dbfilename: String = "dump.rdb", FileName("dbfilename") [PROTECTED];
    warm_restart: bool = "no", YesNo;
    stop_writes_on_bgsave_error: bool = "yes", YesNo;
    rdbcompression: bool = "yes", YesNo;
    rdbchecksum: bool = "yes", YesNo [IMMUTABLE];
    rdb_format: RdbFormat = "redis", OneOf;
    rdb_save_incremental_fsync: bool = "yes", YesNo;
    rdb_key_save_delay: i64 = "0", Integer(-INT - 1, INT) [HIDDEN];
    key_load_delay: i64 = "0", Integer(-INT - 1, INT) [HIDDEN];
    appendonly: bool = "no", YesNo;
    appendfsync: Fsync = "everysec", OneOf;
    appenddirname: String = "appendonlydir", FileName("appenddirname") [IMMUTABLE];
    appendfilename: String = "appendonly.aof", FileName("appendfilename") [IMMUTABLE];
    auto_aof_rewrite_percentage: u64 = "100", Integer(0, INT);
    auto_aof_rewrite_min_size: usize = "64mb", Memory(0, LONG);
    aof_rewrite_incremental_fsync: bool = "yes", YesNo;
    aof_load_truncated: bool = "yes", YesNo;
    aof_load_corrupt_tail_max_size: u64 = "0", Integer(0, LONG);

    replicaof: Option<Address> = "no one", Primary [IMMUTABLE] alias "slaveof";
    masterauth: Vec<u8> = "", Binary [SECRET] alias "primaryauth";
    masteruser: Vec<u8> = "", Binary [SECRET] alias "primaryuser";
    replica_read_only: bool = "yes", YesNo alias "slave-read-only";
    replica_serve_stale_data: bool = "yes", YesNo alias "slave-serve-stale-data";
    replica_ignore_maxmemory: bool = "yes", YesNo alias "slave-ignore-maxmemory";
    propagation_error_behavior: PropagationErrors = "ignore", OneOf;
    replica_priority: u32 = "100", Integer(0, INT) alias "slave-priority";
    replica_announced: bool = "yes", YesNo;
    replica_announce_ip: String = "", Text alias "slave-announce-ip";
    replica_announce_port: u16 = "0", Integer(0, 65535) alias "slave-announce-port";
    repl_backlog_size: usize = "1mb", Memory(1, LONG);
    repl_backlog_ttl: u64 = "3600", Integer(0, INT);
    repl_diskless_sync: bool = "yes", YesNo;
    repl_diskless_sync_delay: u64 = "0", Integer(0, INT);
    repl_diskless_sync_max_replicas: usize = "0", Integer(0, INT);
    repl_ping_replica_period: u64 = "10", Integer(1, INT) alias "repl-ping-slave-period";
    repl_timeout: u64 = "60", Integer(1, INT);
    min_replicas_to_write: usize = "0", Integer(0, INT) alias "min-slaves-to-write";
    min_replicas_max_lag: u64 = "10", Integer(0, INT) alias "min-slaves-max-lag";
    shutdown_timeout: u64 = "10", Integer(0, INT);
    shutdown_on_sigint: ShutdownOptions = "default", Shutdowns;
    shutdown_on_sigterm: ShutdownOptions = "default", Shutdowns;

    cluster_enabled: bool = "no", YesNo [IMMUTABLE];
    cluster_single_node: bool = "no", YesNo [IMMUTABLE];
    cluster_config_file: String = "nodes.conf", Text [IMMUTABLE];
    cluster_port: u16 = "0", Integer(0, 65535) [IMMUTABLE];
    cluster_node_timeout: u64 = "15000", Integer(0, LONG);
    cluster_ping_interval: u64 = "0", Integer(0, LONG) [HIDDEN];
    cluster_replica_validity_factor: u64 = "10", Integer(0, INT) alias "cluster-slave-validity-factor";
    cluster_replica_no_failover: bool = "no", YesNo alias "cluster-slave-no-failover";
    cluster_allow_replica_migration: bool = "yes", YesNo;
    cluster_migration_barrier: usize = "1", Integer(0, INT);
    cluster_require_full_coverage: bool = "yes", YesNo;
    cluster_allow_reads_when_down: bool = "no", YesNo;
    cluster_allow_pubsubshard_when_down: bool = "yes", YesNo;
    cluster_link_sendbuf_limit: usize = "0", Memory(0, LONG);
    cluster_announce_ip: String = "", Announced(NodeName::Ip);
    cluster_announce_port: u16 = "0", Integer(0, 65535);
    cluster_announce_tls_port: u16 = "0", Integer(0, 65535);
    cluster_announce_bus_port: u16 = "0", Integer(0, 65535);
    cluster_announce_hostname: String = "", Announced(NodeName::Hostname);
    cluster_announce_human_nodename: String = "", Announced(NodeName::Label);
    cluster_preferred_endpoint_type: EndpointType = "ip", OneOf;
    cluster_slot_stats_enabled: SlotMetrics = "no", Metrics;

    hz: u64 = "10", Clamped(1, 500);
    gather_requests_usec: u64 = "100", Integer(0, 1000);
    default_ttl: u64 = "0", Integer(0, INT);
    ttl_jitter: u64 = "0", Integer(0, 99);
    prefix_rule: PrefixRules = "", RuleList [ADDS_UP];
    active_expire_sweep: bool = "yes", YesNo;
    notify_keyspace_events: EventClasses = "", Events;

    maxmemory: SizeLimit = "auto", Share(Shown::InBytes);
    maxmemory_clients: SizeLimit = "auto", Share(Shown::AsGiven);
    maxmemory_policy: Policy = "noeviction", OneOf;
    maxmemory_samples: usize = "5", Integer(1, 64);
    value_compression: ValueCompression = "auto", OneOf;
    cache_insight: bool = "yes", YesNo;
    activedefrag: bool = "yes", YesNo;
    active_defrag_ignore_bytes: usize = "1mb", Memory(1, LONG);
    active_defrag_threshold_lower: u64 = "5", Integer(0, 1000);
    active_defrag_threshold_upper: u64 = "50", Integer(0, 1000);
    active_defrag_cycle_min: u64 = "2", Integer(1, 99);
    active_defrag_cycle_max: u64 = "25", Integer(1, 99);
    lfu_log_factor: u64 = "10", Integer(0, INT);
    lfu_decay_time: u64 = "1", Integer(0, INT);
    lazyfree_lazy_eviction: bool = "yes", YesNo;
    lazyfree_lazy_expire: bool = "yes", YesNo;
    lazyfree_lazy_server_del: bool = "yes", YesNo;
    lazyfree_lazy_user_del: bool = "yes", YesNo;
    lazyfree_lazy_user_flush: bool = "yes", YesNo;

    hash_max_listpack_entries: usize = "512", Integer(0, LONG) alias "hash-max-ziplist-entries";
    hash_max_listpack_value: usize = "64", Memory(0, LONG) alias "hash-max-ziplist-value";
    set_max_intset_entries: usize = "512", Integer(0, LONG);
    set_max_listpack_entries: usize = "128", Integer(0, LONG);
    set_max_listpack_value: usize = "64", Integer(0, LONG);
    zset_max_listpack_entries: usize = "128", Integer(0, LONG) alias "zset-max-ziplist-entries";
    zset_max_listpack_value: usize = "64", Memory(0, LONG) alias "zset-max-ziplist-value";
    list_max_listpack_size: i64 = "-2", Integer(-INT - 1, INT) alias "list-max-ziplist-size";
    list_compress_depth: usize = "0", Integer(0, INT);
    hll_sparse_max_bytes: usize = "3000", Memory(0, LONG);
    stream_idmp_duration: i64 = "100", Integer(1, 86_400);
    stream_idmp_maxsize: i64 = "100", Integer(1, 10_000);
    stream_node_max_bytes: usize = "4096", Memory(0, LONG);
    stream_node_max_entries: usize = "100", Integer(0, LONG);

    busy_reply_threshold: u64 = "5000", Integer(0, LONG) alias "lua-time-limit";
    lua_memory_limit: usize = "512mb", Memory(MB, 2048 * MB);
    slowlog_log_slower_than: i64 = "10000", Integer(-1, LONG) alias "commandlog-execution-slower-than";
    slowlog_max_len: usize = "128", Integer(0, LONG) alias "commandlog-slow-execution-max-len";
    slowlog_entry_max_argc: usize = "32", Integer(2, INT);
    slowlog_entry_max_string_len: usize = "128", Integer(1, LONG);
    commandlog_request_larger_than: i64 = "1048576", Integer(-1, LONG);
    commandlog_large_request_max_len: usize = "128", Integer(0, LONG);
    commandlog_reply_larger_than: i64 = "1048576", Integer(-1, LONG);
    commandlog_large_reply_max_len: usize = "128", Integer(0, LONG);
    latency_monitor_threshold: u64 = "0", Integer(0, LONG);
    latency_tracking: bool = "yes", YesNo;
    latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Percentiles;
    tracking_table_max_keys: usize = "1000000", Integer(0, LONG);
}

/// Leaves out secrets, so that settings are safe to log.
impl fmt::Debug for Settings {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let public = SUPPORTED.iter().filter(|directive| !directive.is(Flags::SECRET));
        let entries =
            public.map(|directive| (directive.name, directive.show(self).escape_ascii().to_string()));
        formatter.debug_map().entries(entries).finish()
    }
}
