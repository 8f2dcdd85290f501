//! A row of the command table.

use bitflags::bitflags;

use super::Context;
use super::command_table::Resolved;
use super::keys::{Access, KeyFinder, KeySpec, Keys};
use crate::resp::{Args, Argv, Outcome, Streak};

/// Reads its arguments, which start after the name and any subcommand, and writes to `cx.reply`.
pub type Handler = fn(&mut Context, &mut Args) -> Outcome;

/// Runs a streak of a command, and tells how many of it ran.
pub type StreakHandler = fn(&mut Context, Resolved, Streak) -> usize;

/// Gives, in rising order, the indexes of the arguments that must not be logged.
pub type SecretFinder = fn(Argv) -> Vec<usize>;

bitflags! {
    /// Up to `ALLOW_BUSY`, Redis's command flags, in its order and under its names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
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
        const BRIEF = 1 << 30;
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
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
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
pub struct Family {
    pub group: Group,
    pub commands: &'static [Command],
}

pub struct Command {
    /// In lower case; `parent|name` for a subcommand.
    pub name: &'static str,
    pub run: Handler,
    /// Only for a `BRIEF` command.
    pub run_streak: StreakHandler,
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

impl Command {
    pub const fn new(name: &'static str, run: Handler, arity: i32, flags: Flags) -> Self {
        let (categories, keys) = (Categories::empty(), Keys::NONE);
        Self {
            name,
            run,
            run_streak: |cx, command, streak| cx.execute_streak(command, streak, command.spec.run),
            arity,
            flags,
            categories,
            keys,
            member: 0,
            secrets: None,
            since: "",
            syntax: "",
            summary: "",
        }
    }

    /// A command that only has subcommands. Their rows follow it.
    pub const fn container(name: &'static str) -> Self {
        Self::new(name, |_, _| unreachable!("the arity demands a subcommand"), -2, Flags::empty())
    }

    pub const fn acl(self, categories: Categories) -> Self {
        Self { categories, ..self }
    }

    pub const fn doc(self, since: &'static str, syntax: &'static str, summary: &'static str) -> Self {
        Self { since, syntax, summary, ..self }
    }

    /// One key, at `index`.
    pub const fn key(self, index: usize, access: Access) -> Self {
        self.key_range(index, index as isize, 1, access)
    }

    /// Every `step`th argument from `first` to `last`, which counts from the end if negative.
    pub const fn key_range(self, first: usize, last: isize, step: usize, access: Access) -> Self {
        Self { keys: self.keys.with(KeySpec::Range { first, last, step }, access), ..self }
    }

    /// A number of keys at `index`, followed by the keys, `step` apart.
    pub const fn key_count(self, index: usize, step: usize, access: Access) -> Self {
        Self { keys: self.keys.with(KeySpec::Counted { index, step }, access), ..self }
    }

    /// Keys after `keyword`, sought from `from`: one, or with `half`, the first half of what is left.
    pub const fn key_after(self, keyword: &'static str, from: usize, half: bool, access: Access) -> Self {
        Self { keys: self.keys.with(KeySpec::Keyword { keyword, from, half }, access), ..self }
    }

    /// Keys that no spec can describe.
    pub const fn key_unknown(self, access: Access) -> Self {
        Self { keys: self.keys.with(KeySpec::Unknown, access), ..self }
    }

    /// Finds the keys in place of the specs, which cannot describe them fully.
    pub const fn key_finder(self, finder: KeyFinder) -> Self {
        Self { keys: self.keys.found_by(finder), ..self }
    }

    /// Has the value prefetched, for the member named by argument `index` (or the key, if there is no such member).
    pub const fn member(self, index: usize) -> Self {
        Self { member: index, ..self }
    }

    /// Gives the command a copy of `execute_streak` with its function inlined. Only the commonest repay the code.
    pub const fn streaks(self, run_streak: StreakHandler) -> Self {
        Self { run_streak, ..self }
    }

    /// Hides some arguments from MONITOR and the slow log.
    pub const fn secrets(self, finder: SecretFinder) -> Self {
        Self { secrets: Some(finder), ..self }
    }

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
}

/// `flags!(WRITE | FAST)`, in a constant.
macro_rules! flags {
    ($($flag:ident)|*) => {
        $crate::context::Flags::empty()$(.union($crate::context::Flags::$flag))*
    };
}
pub(crate) use flags;
