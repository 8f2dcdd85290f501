//! MEMORY: what takes how much.

use super::prelude::*;
use crate::value;

const DEFAULT_SAMPLES: usize = 5;

fn usage(cx: &mut Context, args: &mut Args) -> Outcome {
    let (key, mut samples) = (args.bytes()?, DEFAULT_SAMPLES);
    while args.flag("SAMPLES") {
        samples = match args.integer()? {
            ..0 => return Err(CommandError::Syntax),
            0 => usize::MAX,
            count => count as usize,
        };
    }
    args.finish()?;
    let Some((bytes, expires)) =
        cx.db.inspect(key).map(|item| (value::allocated_by(item, samples), item.deadline().is_some()))
    else {
        cx.reply.null();
        return Ok(());
    };
    // Plus the key's share of the indexes, which in a small database are mostly empty room.
    const MAX_SHARE: usize = 16;
    let dict = cx.db.dict();
    let in_expires = if expires { dict.expires_bytes() / dict.expiring_len() } else { 0 };
    cx.reply.integer(bytes + (dict.table_bytes() / dict.len()).min(MAX_SHARE) + in_expires.min(MAX_SHARE));
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("memory").doc("4.0.0", "", "Shows what uses memory."),
        Command::new("memory|usage", usage, -3, flags!(READONLY)).key(2, Access::RO).doc(
            "4.0.0",
            "key [SAMPLES count]",
            "Gives the bytes that a key takes.",
        ),
        help_row("memory|help", "4.0.0"),
    ],
};
