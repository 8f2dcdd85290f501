//! The trimming options of XADD and XTRIM.

use super::delete::{References, emit_acknowledgements};
use super::parse_id;
use crate::commands::prelude::*;
use crate::context::Effects;
use crate::value::stream::{Acknowledged, Keep, Stream, StreamId};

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
    references: Option<References>,
}

#[derive(Clone, Copy)]
pub struct Trim {
    keep: Keep,
    references: References,
    /// An approximate trim removes at most this many entries; if it keeps references, only whole nodes.
    approximate_limit: Option<usize>,
}

impl TrimOptions {
    /// Reads the values of `option`. False if it is not a trimming option, or has no value.
    pub fn read(&mut self, option: &[u8], args: &mut Args) -> Outcome<bool> {
        match option {
            b"KEEPREF" | b"DELREF" | b"ACKED" if self.references.is_none() => {
                self.references = References::named(option);
            }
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
                return Ok(Some(Trim {
                    keep,
                    references: self.references.unwrap_or_default(),
                    approximate_limit: self.is_approximate.then_some(limit),
                }));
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

/// What a trim has done.
pub struct Trimmed {
    pub count: usize,
    pub acknowledged: Acknowledged,
    /// An exact trim that removes the same entries, however nodes are cut.
    keep: Keep,
    /// That trim needs ACKED, since this one has spared some entries and removed later ones.
    has_spared: bool,
}

impl Trim {
    pub fn apply(self, stream: &mut Stream) -> Trimmed {
        let limit = self.approximate_limit.unwrap_or(usize::MAX);
        let mut acknowledged = Vec::new();
        let (count, last) = match self.references {
            References::Keep if self.approximate_limit.is_some() => {
                (stream.log_mut().trim_nodes(self.keep, limit), None)
            }
            References::Keep => (stream.log_mut().trim(self.keep), None),
            References::Delete => {
                let ids = stream.log_mut().trim_each(self.keep, limit, StreamId::MAX, |_| true);
                acknowledged = stream.drop_references(&ids);
                (ids.len(), None)
            }
            References::Respect => {
                let ids = stream.trim_acknowledged(self.keep, limit);
                (ids.len(), ids.last().copied())
            }
        };
        let log = stream.log();
        let has_spared = last.is_some_and(|last| log.first().is_some_and(|first| first.id < last));
        let keep = match last.and_then(StreamId::successor) {
            Some(first_kept) if has_spared => Keep::From(first_kept),
            _ => Keep::Newest(log.len()),
        };
        Trimmed { count, acknowledged, keep, has_spared }
    }
}

impl Trimmed {
    /// Passes on the options of the exact trim.
    pub fn with_exact_options(&self, consume: impl FnOnce(&[&[u8]])) {
        let length = if self.has_spared { 4 } else { 3 };
        match self.keep {
            Keep::Newest(count) => {
                consume(&[&b"MAXLEN"[..], b"=", &number::format_integer(count), b"ACKED"][..length]);
            }
            Keep::From(id) => consume(&[&b"MINID"[..], b"=", &id.text(), b"ACKED"][..length]),
        }
    }

    /// Repeats it as an XTRIM, and an XACK for each group that has lost references.
    pub fn emit(&self, effects: &mut Effects, key: &[u8]) {
        if effects.is_enabled() {
            self.with_exact_options(|options| effects.emit(&[&[b"XTRIM", key], options].concat()));
            emit_acknowledgements(effects, key, &self.acknowledged);
        }
    }
}
