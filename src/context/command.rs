//! A row of the command table.

use std::ops::Deref;

use bitflags::bitflags;

use super::Context;
use super::keys::{Access, KeyFinder, KeySpec, Keys};
use super::run::RunEnd;
use crate::resp::{Args, Argv, CommandRun, Outcome};

/// Reads its arguments, which start after the name and any subcommand, and writes the reply.
/// `C` is what it may touch: `Context` for a data command, the whole engine for the others.
pub type Handler<C> = fn(&mut C, &mut Args) -> Outcome;

/// `Context::run_batchable` with one command's handler inlined.
pub type RunHandler = for<'a> fn(&mut Context, CommandRun<'a>, bool) -> RunEnd<'a>;

/// Gives, in rising order, the indexes of the arguments that must not be logged.
pub type SecretFinder = fn(Argv) -> Vec<usize>;

bitflags! {
    /// Up to `ALLOW_BUSY`, Redis's command flags, in its order and under its names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// May add data, so it is refused when memory is full.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while data is being loaded.
        const LOADING = 1 << 7;
        /// Allowed on a replica that has lost its primary.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Allowed while a script is over its time.
        const ALLOW_BUSY = 1 << 17;

        /// Not a write, but it can reach replicas, so it waits out a pause of writes.
        const MAY_REPLICATE = 1 << 24;
        /// Needs `enable-debug-command`.
        const PROTECTED = 1 << 25;
        /// Runs at once inside MULTI instead of being queued.
        const NOT_QUEUED = 1 << 26;
        /// Allowed for a RESP2 client with subscriptions.
        const WHILE_SUBSCRIBED = 1 << 27;
        /// Runs where `Host::serve_others` works.
        const MAY_RUN_LONG = 1 << 28;
        /// Runs the commands queued since MULTI, and is admitted as they would be.
        const RUNS_QUEUE = 1 << 29;
        /// With short arguments it is quick, bar freeing an old value, and it touches only its keys and the reply.
        /// So several in a row can be admitted and timed as one, if its name has at most eight letters.
        const BATCHABLE = 1 << 30;
        /// Starts a transaction.
        const OPENS_QUEUE = 1 << 31;
        /// Touches no data, yet may stand in the AOF or the replication stream.
        const LOGGED = 1 << 32;
        /// Not in the AOF, but a primary may send it.
        const FROM_PRIMARY = 1 << 33;
        /// If it fails in the AOF, what follows would go to the wrong database.
        const SELECTS_DATABASE = 1 << 34;
        /// Fails like a write while the disk does, so that health checks notice.
        const CHECKS_DISK = 1 << 35;
        /// Does not use up a CLIENT CACHING.
        const KEEPS_CACHING = 1 << 36;
        /// Turns replies on or off.
        const SETS_REPLY_MODE = 1 << 37;
        /// Its first argument is a script, a script's digest, or a function's name.
        const TAKES_SCRIPT = 1 << 38;
        const TAKES_DIGEST = 1 << 39;
        const TAKES_FUNCTION = 1 << 40;
        /// The ACL checks its first argument as a channel, or all its arguments as channels or as patterns.
        const TAKES_CHANNEL = 1 << 41;
        const TAKES_CHANNELS = 1 << 42;
        const TAKES_PATTERNS = 1 << 43;
        /// May read keys that its arguments do not name, if `Caller::may_read_any_key`.
        const READS_UNNAMED_KEYS = 1 << 44;
        /// In cluster mode it runs on whichever keys of a moving slot are here.
        const MOVES_KEYS = 1 << 56;
        /// Sets the client's `ASKING` for the next command, instead of using it up.
        const SETS_ASKING = 1 << 57;
    }
}

bitflags! {
    /// ACL categories, in Redis's order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const ARRAY = 1 << 8;
        const BITMAP = 1 << 9;
        const HYPERLOGLOG = 1 << 10;
        const GEO = 1 << 11;
        const STREAM = 1 << 12;
        const PUBSUB = 1 << 13;
        const ADMIN = 1 << 14;
        const FAST = 1 << 15;
        const SLOW = 1 << 16;
        const BLOCKING = 1 << 17;
        const DANGEROUS = 1 << 18;
        const CONNECTION = 1 << 19;
        const TRANSACTION = 1 << 20;
        const SCRIPTING = 1 << 21;
    }
}

impl Categories {
    /// The category with this name, in any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }
}

/// A group of COMMAND DOCS, and the ACL category that all its commands are in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: &'static str,
    pub category: Categories,
}

impl Group {
    pub const GENERIC: Self = Self::new("generic", Categories::KEYSPACE);
    pub const STRING: Self = Self::new("string", Categories::STRING);
    pub const LIST: Self = Self::new("list", Categories::LIST);
    pub const SET: Self = Self::new("set", Categories::SET);
    pub const SORTED_SET: Self = Self::new("sorted-set", Categories::SORTEDSET);
    pub const HASH: Self = Self::new("hash", Categories::HASH);
    pub const STREAM: Self = Self::new("stream", Categories::STREAM);
    pub const ARRAY: Self = Self::new("array", Categories::ARRAY);
    pub const BITMAP: Self = Self::new("bitmap", Categories::BITMAP);
    pub const HYPERLOGLOG: Self = Self::new("hyperloglog", Categories::HYPERLOGLOG);
    pub const GEO: Self = Self::new("geo", Categories::GEO);
    pub const PUBSUB: Self = Self::new("pubsub", Categories::empty());
    pub const TRANSACTIONS: Self = Self::new("transactions", Categories::TRANSACTION);
    pub const CONNECTION: Self = Self::new("connection", Categories::CONNECTION);
    pub const SCRIPTING: Self = Self::new("scripting", Categories::SCRIPTING);
    pub const SERVER: Self = Self::new("server", Categories::empty());

    const fn new(name: &'static str, category: Categories) -> Self {
        Self { name, category }
    }
}

/// The commands of one file.
pub struct Family<C: 'static> {
    pub group: Group,
    pub commands: &'static [Row<C>],
}

/// All that is known about a command without running it.
pub struct CommandSpec {
    /// In lower case; `parent|name` for a subcommand.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: i32,
    pub flags: Flags,
    /// Beyond those that follow from the group and the flags.
    pub categories: Categories,
    pub keys: Keys,
    /// The argument that names a member of the first key's value; 0 if the command does not look into a value.
    pub member: usize,
    secrets: Option<SecretFinder>,
    /// The Redis version that brought it.
    pub since: &'static str,
    /// The arguments, as in `key [NX | XX] <EX seconds | KEEPTTL> member [member ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
}

impl CommandSpec {
    /// The arguments as they may be shown.
    pub fn redacted<'a>(&self, argv: Argv<'a>) -> impl Iterator<Item = &'a [u8]> {
        let secrets = self.secrets.map(|find| find(argv)).unwrap_or_default();
        argv.iter().enumerate().map(move |(index, argument)| {
            if secrets.binary_search(&index).is_ok() { b"(redacted)" } else { argument }
        })
    }

    #[inline]
    pub fn accepts(&self, argument_count: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        argument_count == arity || (self.arity < 0 && argument_count > arity)
    }

    /// Whether it may stand in the AOF or the replication stream.
    pub fn may_be_logged(&self) -> bool {
        self.flags.intersects(
            Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE | Flags::MAY_RUN_LONG | Flags::LOGGED,
        )
    }
}

pub struct Row<C> {
    pub spec: CommandSpec,
    pub run: Handler<C>,
    pub inline_runs: Option<RunHandler>,
}

impl<C> Deref for Row<C> {
    type Target = CommandSpec;

    fn deref(&self) -> &CommandSpec {
        &self.spec
    }
}

impl<C> Row<C> {
    pub const fn new(name: &'static str, run: Handler<C>, arity: i32, flags: Flags) -> Self {
        let spec = CommandSpec {
            name,
            arity,
            flags,
            categories: Categories::empty(),
            keys: Keys::NONE,
            member: 0,
            secrets: None,
            since: "",
            syntax: "",
            summary: "",
        };
        Self { spec, run, inline_runs: None }
    }

    /// A command that only has subcommands. Their rows follow it.
    pub const fn container(name: &'static str) -> Self {
        Self::new(name, |_, _| unreachable!("the arity demands a subcommand"), -2, Flags::empty())
    }

    /// Adds flags.
    pub const fn flagged(mut self, flags: Flags) -> Self {
        self.spec.flags = self.spec.flags.union(flags);
        self
    }

    pub const fn acl(mut self, categories: Categories) -> Self {
        self.spec.categories = categories;
        self
    }

    pub const fn doc(mut self, since: &'static str, syntax: &'static str, summary: &'static str) -> Self {
        self.spec = CommandSpec { since, syntax, summary, ..self.spec };
        self
    }

    /// One key, at `index`.
    pub const fn key(self, index: usize, access: Access) -> Self {
        self.key_range(index, index as isize, 1, access)
    }

    /// Every `step`th argument from `first` to `last`, which counts from the end if negative.
    pub const fn key_range(self, first: usize, last: isize, step: usize, access: Access) -> Self {
        self.key_spec(KeySpec::Range { first, last, step }, access)
    }

    /// A number of keys at `index`, followed by the keys, `step` apart.
    pub const fn key_count(self, index: usize, step: usize, access: Access) -> Self {
        self.key_spec(KeySpec::Counted { index, step }, access)
    }

    /// Keys after `keyword`, sought from `from`: one, or with `half`, the first half of what is left.
    pub const fn key_after(self, keyword: &'static str, from: usize, half: bool, access: Access) -> Self {
        self.key_spec(KeySpec::Keyword { keyword, from, half }, access)
    }

    /// Keys that no spec can describe.
    pub const fn key_unknown(self, access: Access) -> Self {
        self.key_spec(KeySpec::Unknown, access)
    }

    const fn key_spec(mut self, spec: KeySpec, access: Access) -> Self {
        self.spec.keys = self.spec.keys.with(spec, access);
        self
    }

    /// Finds the keys in place of the specs, which cannot describe them fully.
    pub const fn key_finder(mut self, finder: KeyFinder) -> Self {
        self.spec.keys = self.spec.keys.found_by(finder);
        self
    }

    /// Has the value prefetched, for the member named by argument `index` (or the key, if there is no such member).
    pub const fn member(mut self, index: usize) -> Self {
        self.spec.member = index;
        self
    }

    /// Gives a `BATCHABLE` command its own copy of the loop over a run. Only the commonest repay the code.
    pub const fn inline_runs(mut self, run: RunHandler) -> Self {
        self.inline_runs = Some(run);
        self
    }

    /// Hides some arguments from MONITOR and the slow log.
    pub const fn secrets(mut self, finder: SecretFinder) -> Self {
        self.spec.secrets = Some(finder);
        self
    }
}

impl<C> Family<C> {
    pub fn specs(&self) -> impl Iterator<Item = (Group, &'static CommandSpec)> + use<C> {
        let group = self.group;
        self.commands.iter().map(move |row| (group, &row.spec))
    }
}

/// `flags!(WRITE | FAST)`, in a constant.
macro_rules! flags {
    ($($flag:ident)|*) => {
        $crate::context::Flags::empty()$(.union($crate::context::Flags::$flag))*
    };
}
pub(crate) use flags;
