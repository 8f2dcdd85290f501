//! The arguments that LMPOP and ZMPOP share: `numkeys key [key ...] end [COUNT count]`.

use super::prelude::*;

pub struct MultiPop<'a, End> {
    pub keys: Argv<'a>,
    pub end: End,
    /// At least 1.
    pub count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    /// Reads all remaining arguments. A blocking form checks its timeout only after these.
    pub fn parse(args: &mut Args<'a>, read_end: impl FnOnce(&mut Args<'a>) -> Outcome<End>) -> Outcome<Self> {
        let key_count = args.integer_or(1..=i64::MAX, "numkeys should be greater than 0")?;
        let keys = args.take(key_count as usize)?;
        let end = read_end(args)?;
        let count = if args.flag("COUNT") {
            args.integer_or(1..=i64::MAX, "count should be greater than 0")?
        } else {
            1
        };
        args.finish()?;
        Ok(Self { keys, end, count: count as usize })
    }
}
