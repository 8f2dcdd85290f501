//! Which commands the logs and monitors may want. Two comparisons let all others pass unseen.

use super::LogKind;
use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::config::Settings;
use crate::context::REPLY_SHARE;

/// More than a request has outside of its arguments' extent: their count, the name's length and a line end.
const FRAMING_BYTES: usize = 64;

/// A command is looked at if it reaches either.
#[derive(Clone, Copy)]
pub struct Notable {
    pub duration: Nanos,
    /// Of the request together with the replies that wait, which is cheaper to know than either alone.
    pub size: usize,
}

impl Notable {
    pub const EVERYTHING: Self = Self { duration: 0, size: 0 };

    pub fn new(settings: &Settings) -> Self {
        let least = |kind: LogKind| kind.limits(settings).0.unwrap_or(u64::MAX);
        let size = least(LogKind::LargeRequest).min(least(LogKind::LargeReply));
        // A run of commands stops only for a reply over its share.
        if size <= REPLY_SHARE as u64 {
            return Self::EVERYTHING;
        }
        let spike = match settings.latency_monitor_threshold {
            0 => Nanos::MAX,
            millis => millis.saturating_mul(MILLISECOND),
        };
        Self {
            duration: least(LogKind::Slow).saturating_mul(MICROSECOND).min(spike),
            size: size as usize - FRAMING_BYTES,
        }
    }
}
