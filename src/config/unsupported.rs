//! Directives of Redis and Valkey that Mayfly does not act on. To support one, move its row to `settings.rs`.

use self::Form::{List, Number, Size, Switch, Text};

use super::directive::{Directive, Flags, Storage};
use super::settings::Settings;
use super::syntax::{Integer, LONG, Memory, Outcome, Syntax, Word, YesNo, is_plain};
use super::values::ShutdownOptions;

/// Enough of a value's syntax to catch a slip and to answer CONFIG GET as Redis would.
#[derive(Clone, Copy)]
pub enum Form {
    Switch,
    Number,
    Size,
    Text,
    List,
    /// The arguments of a statement that is refused whatever they are.
    Statement,
}

impl Form {
    pub fn takes_list(self) -> bool {
        matches!(self, Self::List | Self::Statement)
    }

    pub fn normalize(self, words: &[Word]) -> Outcome<Vec<u8>> {
        fn through<T: Default>(syntax: impl Syntax<T>, words: &[Word]) -> Outcome<Vec<u8>> {
            syntax.read(words).map(|value| syntax.show(&value))
        }
        let joined = words.join(&b' ');
        match self {
            Self::Switch => through(YesNo, words),
            Self::Number => through::<i64>(Integer(-LONG - 1, LONG), words),
            Self::Size => through(Memory(0, LONG), words),
            Self::List if !words.iter().all(|word| is_plain(word)) => {
                Err("argument must be plain words".into())
            }
            _ => Ok(joined),
        }
    }
}

/// Names the ignored directives that `after` has been given and `before` had not.
pub fn warnings(before: &Settings, after: &Settings) -> Vec<String> {
    let is_new = |name: &&str| after.ignored.contains_key(name) && !before.ignored.contains_key(name);
    let ignored =
        UNSUPPORTED.iter().filter(|row| matches!(row.storage, Storage::Unsupported { refusal: None, .. }));
    let names: Vec<&str> = ignored.map(|row| row.name).filter(is_new).collect();

    let mut warnings = Vec::new();
    if !names.is_empty() {
        warnings.push(format!("Ignoring directives that have no effect in Mayfly: {}", names.join(", ")));
    }
    let stops = |settings: &Settings| settings.shutdown_on_sigint | settings.shutdown_on_sigterm;
    if (stops(after) - stops(before)).intersects(ShutdownOptions::IGNORED) {
        warnings
            .push("Ignoring the shutdown options safe and failover, which have no effect in Mayfly".into());
    }
    warnings
}

const fn row(form: Form, name: &'static str, default: &'static str) -> Directive {
    let storage = Storage::Unsupported { form, refusal: None };
    Directive { name, aliases: &[], default, flags: Flags::empty(), storage }
}

/// Any value but the default stops the start, since running without the feature would cost safety or data.
const fn refused(form: Form, name: &'static str, default: &'static str, reason: &'static str) -> Directive {
    Directive { storage: Storage::Unsupported { form, refusal: Some(reason) }, ..row(form, name, default) }
}

const fn statement(name: &'static str, reason: &'static str) -> Directive {
    refused(Form::Statement, name, "", reason).with(Flags::FILE_ONLY).with(Flags::SECRET)
}

/// Only Valkey has it, or Redis hides it, so `CONFIG GET *` leaves it out.
const fn hidden(name: &'static str, default: &'static str) -> Directive {
    row(Form::Text, name, default).with(Flags::HIDDEN)
}

impl Directive {
    const fn with(self, flags: Flags) -> Self {
        Self { flags: self.flags.union(flags), ..self }
    }

    const fn alias(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }
}

#[rustfmt::skip]
pub static UNSUPPORTED: &[Directive] = &[
    refused(Text, "tls-key-file-pass", "", "Mayfly cannot read encrypted keys").with(Flags::SECRET),
    refused(Text, "tls-client-key-file-pass", "", "Mayfly cannot read encrypted keys").with(Flags::SECRET),
    statement("loadmodule", "Mayfly cannot load modules"),
    statement("sentinel", "Mayfly cannot run as a Sentinel"),

    row(Number, "active-defrag-max-scan-fields", "1000"),
    row(Number, "active-expire-effort", "1"),
    row(Switch, "activerehashing", "yes"),
    row(Switch, "always-show-logo", "no").with(Flags::IMMUTABLE),
    row(Switch, "aof-disable-auto-gc", "no").with(Flags::HIDDEN),
    row(Text, "aof-rewrite-cpulist", "").alias(&["aof_rewrite_cpulist"]).with(Flags::IMMUTABLE),
    row(Switch, "aof-timestamp-enabled", "no"),
    row(Switch, "aof-use-rdb-preamble", "yes"),
    row(Text, "bgsave-cpulist", "").alias(&["bgsave_cpulist"]).with(Flags::IMMUTABLE),
    row(Text, "bind-source-addr", ""),
    row(Text, "bio-cpulist", "").alias(&["bio_cpulist"]).with(Flags::IMMUTABLE),
    row(Switch, "crash-log-enabled", "yes"),
    row(Switch, "crash-memcheck-enabled", "yes"),
    row(Switch, "huge-pages-when-idle", "yes"),
    row(Switch, "disable-thp", "yes").with(Flags::IMMUTABLE),
    row(Switch, "dynamic-hz", "yes"),
    row(Text, "enable-module-command", "no").with(Flags::IMMUTABLE),
    row(Switch, "hide-user-data-from-log", "no"),
    row(Text, "ignore-warnings", ""),
    row(Switch, "io-threads-do-reads", "no").with(Flags::IMMUTABLE),
    row(Switch, "jemalloc-bg-thread", "yes"),
    row(Number, "loading-process-events-interval-bytes", "2097152").with(Flags::HIDDEN),
    row(Text, "locale-collate", ""),
    row(Number, "max-new-connections-per-cycle", "10"),
    row(Number, "max-new-tls-connections-per-cycle", "1"),
    row(Number, "maxmemory-eviction-tenacity", "10"),
    row(Switch, "no-appendfsync-on-rewrite", "no"),
    row(Text, "oom-score-adj", "no"),
    row(List, "oom-score-adj-values", "0 200 800"),
    row(Text, "proc-title-template", "{title} {listen-addr} {server-mode}"),
    row(Switch, "rdb-del-sync-files", "no"),
    row(Switch, "repl-disable-tcp-nodelay", "no"),
    row(Text, "repl-diskless-load", "disabled"),
    row(Switch, "replica-ignore-disk-write-errors", "no"),
    row(Switch, "replica-lazy-flush", "no").alias(&["slave-lazy-flush"]),
    row(Text, "sanitize-dump-payload", "no"),
    row(Text, "server-cpulist", "").alias(&["server_cpulist"]).with(Flags::IMMUTABLE),
    row(Switch, "set-proc-title", "yes").with(Flags::IMMUTABLE),
    row(Number, "socket-mark-id", "0").with(Flags::IMMUTABLE),
    row(Switch, "syslog-enabled", "no").with(Flags::IMMUTABLE),
    row(Text, "syslog-facility", "local0").with(Flags::IMMUTABLE),
    row(Text, "syslog-ident", "redis").with(Flags::IMMUTABLE),
    row(Text, "tls-ciphers", ""),
    row(Text, "tls-dh-params-file", ""),
    row(Number, "tls-session-cache-size", "20480"),
    row(Number, "tls-session-cache-timeout", "300"),
    row(Switch, "use-exit-on-panic", "no").with(Flags::HIDDEN),
    row(Number, "watchdog-period", "0").with(Flags::HIDDEN),

    // Redis itself accepts and ignores these.
    row(Text, "list-max-ziplist-entries", "").with(Flags::FILE_ONLY),
    row(Text, "list-max-ziplist-value", "").with(Flags::FILE_ONLY),
    row(Text, "lua-replicate-commands", "").with(Flags::FILE_ONLY),

    // Redis 8.
    row(Number, "array-slice-size", "4096"),
    row(Number, "array-sparse-kmax", "10"),
    row(Number, "array-sparse-kmin", "5"),
    row(Number, "cluster-compatibility-sample-ratio", "0"),
    row(Size, "cluster-slot-migration-handoff-max-lag-bytes", "1048576"),
    row(Number, "cluster-slot-migration-write-pause-timeout", "10000"),
    row(Switch, "key-memory-histograms", "no"),
    row(Number, "lookahead", "16"),
    row(Size, "replica-full-sync-buffer-limit", "0"),
    row(Switch, "vset-force-single-threaded-execution", "no"),

    // Valkey's own, and those that Redis 8 hides.
    hidden("active-defrag-cycle-us", "500"),
    hidden("availability-zone", ""),
    hidden("cluster-announce-client-ipv4", ""),
    hidden("cluster-announce-client-ipv6", ""),
    hidden("cluster-announce-client-port", "0"),
    hidden("cluster-announce-client-tls-port", "0"),
    hidden("cluster-blacklist-ttl", "60"),
    hidden("cluster-config-save-behavior", "sync"),
    hidden("cluster-databases", "1"),
    hidden("cluster-manual-failover-timeout", "5000"),
    hidden("cluster-message-gossip-perc", "10"),
    hidden("cluster-slot-migration-log-max-len", "1000"),
    hidden("cluster-slot-migration-max-archived-tasks", "32"),
    hidden("cluster-slot-migration-sync-buffer-drain-timeout", "60000"),
    hidden("debug-context", ""),
    hidden("dual-channel-replication-enabled", "no"),
    hidden("enable-debug-assert", "no"),
    hidden("events-per-io-thread", "2"),
    hidden("extended-redis-compatibility", "no"),
    hidden("hash-seed", ""),
    hidden("import-mode", "no"),
    hidden("io-threads-always-active", "no"),
    hidden("lazyexpire-nested-arbitrary-keys", "yes"),
    hidden("log-timestamp-format", "legacy"),
    hidden("lua-enable-deprecated-api", "no"),
    hidden("lua-enable-insecure-api", "no"),
    hidden("min-io-threads-avoid-copy-reply", "7"),
    hidden("min-string-size-avoid-copy-reply", "16384"),
    hidden("min-string-size-avoid-copy-reply-threaded", "65536"),
    hidden("mptcp", "no"),
    hidden("prefetch-batch-max-size", "16"),
    hidden("rdb-version-check", "strict"),
    row(List, "rdma-bind", "").with(Flags::HIDDEN),
    hidden("rdma-completion-vector", "-1"),
    hidden("rdma-port", "0"),
    hidden("rdma-rx-size", "1048576"),
    hidden("repl-mptcp", "no"),
    hidden("repl-rdb-channel", "yes"),
    hidden("slot-migration-max-failover-repl-bytes", "0"),
    hidden("tls-auto-reload-interval", "0"),
];
