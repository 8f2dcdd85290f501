//! The trimming options of XADD and XTRIM.

use super::parse_id;
use crate::commands::prelude::*;
use crate::value::stream::{Keep, Log, StreamId};

/// Without LIMIT, an approximate trim removes at most about this many nodes...
const DEFAULT_NODES: usize = 100;
/// ...and at most this many entries.
const MAX_DEFAULT_LIMIT: usize = 1_000_000;
/// The default when nodes have no limit on entries.
const FALLBACK_LIMIT: usize = 10_000;

#[derive(Default)]
pub struct TrimOptions {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
}

#[derive(Clone, Copy)]
pub struct Trim {
    keep: Keep,
    /// An approximate trim removes only whole nodes, with at most this many entries.
    approximate_limit: Option<usize>,
}

impl TrimOptions {
    /// Reads the values of `option`. False if it is not a trimming option, or has no value.
    pub fn read(&mut self, option: &[u8], args: &mut Args) -> Outcome<bool> {
        match option {
            _ if args.remaining() == 0 => return Ok(false),
            b"MAXLEN" => {
                self.read_precision(args)?;
                self.keep = Some(Keep::Newest(not_negative(args, "The MAXLEN argument must be >= 0.")?));
            }
            b"MINID" => {
                self.read_precision(args)?;
                self.keep = Some(Keep::From(parse_id(args.bytes()?)?));
            }
            b"LIMIT" => self.limit = Some(not_negative(args, "The LIMIT argument must be >= 0.")?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn read_precision(&mut self, args: &mut Args) -> Outcome {
        if self.keep.is_some() {
            return Err(CommandError::Message(
                "syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        if args.remaining() >= 2 {
            self.is_approximate = args.flag("~");
            _ = self.is_approximate || args.flag("=");
        }
        Ok(())
    }

    /// None if no trim was asked for, which is an error if one `is_required`.
    #[inline]
    pub fn finish(self, cx: &Context, is_required: bool) -> Outcome<Option<Trim>> {
        // Redis turns `~` into `=` for its replicas and its AOF, but leaves LIMIT in.
        let is_replayed = cx.is_replaying();
        let problem = match (self.keep, self.limit) {
            (None, Some(1..)) => "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if is_required => "syntax error, XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_approximate && !is_replayed => {
                "syntax error, LIMIT cannot be used without the special ~ option"
            }
            (None, _) => return Ok(None),
            (Some(keep), limit) => {
                let limit = limit.map_or_else(|| default_limit(cx), unlimited_if_zero);
                return Ok(Some(Trim { keep, approximate_limit: self.is_approximate.then_some(limit) }));
            }
        };
        Err(CommandError::Message(problem))
    }
}

fn not_negative(args: &mut Args, message: &'static str) -> Outcome<usize> {
    args.integer()?.try_into().map_err(|_| CommandError::Message(message))
}

fn default_limit(cx: &Context) -> usize {
    match cx.settings.stream_node_max_entries {
        0 => FALLBACK_LIMIT,
        entries => entries.saturating_mul(DEFAULT_NODES).min(MAX_DEFAULT_LIMIT),
    }
}

impl Trim {
    /// Returns how many entries it removed.
    pub fn apply(self, log: &mut Log) -> usize {
        match self.approximate_limit {
            Some(limit) => log.trim_nodes(self.keep, limit),
            None => log.trim(self.keep),
        }
    }

    /// Passes on the options of an exact trim that leaves what this one left in `log`, however nodes are cut.
    pub fn with_exact_options(self, log: &Log, consume: impl FnOnce(&[&[u8]])) {
        let keep = match self.keep {
            keep if self.approximate_limit.is_none() => keep,
            Keep::Newest(_) => Keep::Newest(log.len()),
            Keep::From(_) => Keep::From(log.first().map_or(StreamId::MAX, |entry| entry.id)),
        };
        match keep {
            Keep::Newest(count) => consume(&[b"MAXLEN", b"=", &number::format_integer(count)]),
            Keep::From(id) => consume(&[b"MINID", b"=", &id.text()]),
        }
    }
}
