//! Registers as runs of equal values.
//!
//! ```text
//! 00llllll            1 to 64 zeros
//! 01llllll llllllll   1 to 16,384 zeros
//! 1vvvvvll            1 to 4 registers with a value from 1 to 32
//! ```
//! The same registers can be written in several ways. A change splits and joins runs just where Redis
//! does, so that both have the same bytes after the same commands.

use super::{HEADER_BYTES, Observation, Registers};

const LONG_ZEROS: u8 = 0x40;
const VALUES: u8 = 0x80;
const MAX_SHORT_ZEROS: usize = 64;
const MAX_REPEATS: usize = 4;
const MAX_VALUE: u8 = 32;
/// How many joins and moves follow a change, starting at the run before it.
const TIDYING_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// Its size in bytes.
    pub width: usize,
}

impl Run {
    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (value, len, width) = match *bytes {
            [tag @ ..LONG_ZEROS, ..] => (0, tag.into(), 1),
            [tag @ VALUES..=u8::MAX, ..] => ((tag - VALUES) / 4 + 1, usize::from(tag % 4), 1),
            [tag, low, ..] => (0, u16::from_be_bytes([tag - LONG_ZEROS, low]).into(), 2),
            _ => return None,
        };
        Some(Self { value, len: len + 1, width })
    }
}

fn values_tag(value: u8, len: usize) -> u8 {
    VALUES + (value - 1) * 4 + (len - 1) as u8
}

fn encode(out: &mut Vec<u8>, value: u8, len: usize) {
    match (value, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_ZEROS) => out.push(len as u8 - 1),
        (0, _) => out.extend([LONG_ZEROS + ((len - 1) >> 8) as u8, (len - 1) as u8]),
        _ => out.push(values_tag(value, len)),
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || Run::decode(body).inspect(|run| body = &body[run.width..]))
}

/// None unless the runs fill the body and cover the registers exactly.
pub fn merge_into(body: &[u8], registers: &mut Registers) -> Option<()> {
    let mut rest = &mut registers[..];
    let mut width = 0;
    for run in runs(body) {
        let covered = rest.split_off_mut(..run.len)?;
        if run.value > 0 {
            covered.iter_mut().for_each(|register| *register = run.value.max(*register));
        }
        width += run.width;
    }
    (rest.is_empty() && width == body.len()).then_some(())
}

/// Where a run starts: in the sketch's bytes, and among the registers.
#[derive(Clone, Copy)]
pub struct Cursor {
    offset: usize,
    register: usize,
}

impl Cursor {
    pub const START: Self = Self { offset: HEADER_BYTES, register: 0 };

    /// Moves to the run before the one that holds `index`, if there is one, and gives the latter.
    fn seek(&mut self, sketch: &[u8], index: usize) -> Option<(Self, Run)> {
        if index < self.register + Run::decode(&sketch[self.offset..])?.len {
            *self = Self::START;
        }
        let mut at = *self;
        for run in runs(&sketch[at.offset..]) {
            if index < at.register + run.len {
                return Some((at, run));
            }
            *self = at;
            at = Self { offset: at.offset + run.width, register: at.register + run.len };
        }
        None
    }
}

pub enum Raised {
    Yes,
    No,
    NeedsDense,
    Corrupt,
}

/// Applies an observation. Keeping `cursor` between calls makes a series in order of index take one pass.
pub fn raise(
    sketch: &mut Vec<u8>,
    cursor: &mut Cursor,
    (index, value): Observation,
    max_bytes: usize,
) -> Raised {
    if value > MAX_VALUE {
        return Raised::NeedsDense;
    }
    let Some((at, run)) = cursor.seek(sketch, index) else { return Raised::Corrupt };
    if run.value >= value {
        return Raised::No;
    }
    let mut pieces = Vec::new();
    let before = index - at.register;
    for (value, len) in [(run.value, before), (value, 1), (run.value, run.len - before - 1)] {
        encode(&mut pieces, value, len);
    }
    if pieces.len() > run.width && sketch.len() + pieces.len() - run.width > max_bytes {
        return Raised::NeedsDense;
    }
    sketch.splice(at.offset..at.offset + run.width, pieces);
    join_runs(sketch, cursor.offset);
    Raised::Yes
}

fn join_runs(sketch: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..TIDYING_STEPS {
        let Some(run) = Run::decode(&sketch[offset..]) else { return };
        match Run::decode(&sketch[offset + run.width..]) {
            Some(next) if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_REPEATS => {
                sketch[offset] = values_tag(run.value, run.len + next.len);
                sketch.remove(offset + 1);
            }
            _ => offset += run.width,
        }
    }
}
