//! The types of settings that are more than a number or a string.

use std::fmt;

/// A value that is written as one of a few names.
pub trait Named: Copy + PartialEq + 'static {
    /// In the order in which Redis's error message lists them.
    const NAMES: &[(&str, Self)];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, value)| *value == self).map_or("unknown", |(name, _)| name)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    #[default]
    Notice,
    Warning,
    Nothing,
}

impl Named for LogLevel {
    const NAMES: &[(&str, Self)] = &[
        ("debug", Self::Debug),
        ("verbose", Self::Verbose),
        ("notice", Self::Notice),
        ("warning", Self::Warning),
        ("nothing", Self::Nothing),
    ];
}

/// Which clients may do something dangerous.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Allow {
    #[default]
    No,
    Yes,
    /// Only those on the loopback interface or the Unix socket.
    Local,
}

impl Named for Allow {
    const NAMES: &[(&str, Self)] = &[("no", Self::No), ("yes", Self::Yes), ("local", Self::Local)];
}

/// A save is due after so many seconds with at least so many changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

/// When the AOF is synced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fsync {
    #[default]
    EverySecond,
    Always,
    No,
}

impl Named for Fsync {
    const NAMES: &[(&str, Self)] =
        &[("everysec", Self::EverySecond), ("always", Self::Always), ("no", Self::No)];
}

/// What to evict at `maxmemory`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub scope: Scope,
    pub rule: Rule,
}

/// The keys that may be evicted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    None,
    AllKeys,
    /// Those with a TTL.
    Volatile,
}

/// How the key to evict is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rule {
    #[default]
    Lru,
    Lfu,
    /// Least recently modified.
    Lrm,
    Random,
    Ttl,
    S3Fifo,
}

impl Named for Policy {
    const NAMES: &[(&str, Self)] = &[
        ("volatile-lru", Self { scope: Scope::Volatile, rule: Rule::Lru }),
        ("volatile-lfu", Self { scope: Scope::Volatile, rule: Rule::Lfu }),
        ("volatile-random", Self { scope: Scope::Volatile, rule: Rule::Random }),
        ("volatile-ttl", Self { scope: Scope::Volatile, rule: Rule::Ttl }),
        ("volatile-lrm", Self { scope: Scope::Volatile, rule: Rule::Lrm }),
        ("allkeys-lru", Self { scope: Scope::AllKeys, rule: Rule::Lru }),
        ("allkeys-lfu", Self { scope: Scope::AllKeys, rule: Rule::Lfu }),
        ("allkeys-random", Self { scope: Scope::AllKeys, rule: Rule::Random }),
        ("allkeys-lrm", Self { scope: Scope::AllKeys, rule: Rule::Lrm }),
        ("noeviction", Self { scope: Scope::None, rule: Rule::Lru }),
        ("volatile-s3fifo", Self { scope: Scope::Volatile, rule: Rule::S3Fifo }),
        ("allkeys-s3fifo", Self { scope: Scope::AllKeys, rule: Rule::S3Fifo }),
    ];
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

bitflags::bitflags! {
    /// The options of SHUTDOWN that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownOptions: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        const SAFE = 1 << 4;
        const FAILOVER = 1 << 5;
    }
}

impl ShutdownOptions {
    /// Valkey's, for its cluster mode. A directive may name them, with a warning.
    pub const IGNORED: Self = Self::SAFE.union(Self::FAILOVER);
}

bitflags::bitflags! {
    /// The keyspace events to publish, and on which channels.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u32 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const KEY_MISS = 1 << 11;
        const MODULE = 1 << 12;
        const NEW = 1 << 13;
        const ARRAY = 1 << 14;
        const OVERWRITTEN = 1 << 15;
        const TYPE_CHANGED = 1 << 16;
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACE_ITEM = 1 << 19;
        const SUBKEYSPACE_EVENT = 1 << 20;
    }
}

impl EventClasses {
    /// The channels that also name the parts of a value, such as a hash's fields.
    pub const SUBKEY_CHANNELS: Self = Self::SUBKEYSPACE
        .union(Self::SUBKEYEVENT)
        .union(Self::SUBKEYSPACE_ITEM)
        .union(Self::SUBKEYSPACE_EVENT);
    pub const CHANNELS: Self = Self::KEYSPACE.union(Self::KEYEVENT).union(Self::SUBKEY_CHANNELS);
    pub const REPLACEMENTS: Self = Self::OVERWRITTEN.union(Self::TYPE_CHANGED);

    /// What the letter `A` stands for.
    pub(super) const USUAL: Self =
        Self::CHANNELS.union(Self::KEY_MISS).union(Self::NEW).union(Self::REPLACEMENTS).complement();

    /// In the order in which CONFIG GET shows them.
    pub(super) const LETTERS: [(u8, Self); 22] = [
        (b'A', Self::USUAL),
        (b'g', Self::GENERIC),
        (b'$', Self::STRING),
        (b'l', Self::LIST),
        (b's', Self::SET),
        (b'h', Self::HASH),
        (b'z', Self::ZSET),
        (b'x', Self::EXPIRED),
        (b'e', Self::EVICTED),
        (b't', Self::STREAM),
        (b'd', Self::MODULE),
        (b'a', Self::ARRAY),
        (b'n', Self::NEW),
        (b'o', Self::OVERWRITTEN),
        (b'c', Self::TYPE_CHANGED),
        (b'K', Self::KEYSPACE),
        (b'E', Self::KEYEVENT),
        (b'm', Self::KEY_MISS),
        (b'S', Self::SUBKEYSPACE),
        (b'T', Self::SUBKEYEVENT),
        (b'I', Self::SUBKEYSPACE_ITEM),
        (b'V', Self::SUBKEYSPACE_EVENT),
    ];

    pub(super) fn letters(mut self) -> Vec<u8> {
        let mut letters = Vec::new();
        for (letter, classes) in Self::LETTERS {
            if self.contains(classes) {
                self.remove(classes);
                letters.push(letter);
            }
        }
        letters
    }
}

/// How many bytes of unsent replies each kind of client may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// A client is closed at `hard` bytes, or after `soft_seconds` above `soft`. A size of 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}
