//! Commands for whole databases.

use std::ops::Range;

use super::prelude::*;
use crate::context::Targets;

fn dbsize(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(engine.cx.db.dict().len());
    Ok(())
}

fn flush(engine: &mut Engine, args: &mut Args, databases: Range<usize>) -> Outcome {
    let lazily = args.flag("ASYNC") || (!args.flag("SYNC") && engine.cx.settings.lazyfree_lazy_user_flush);
    args.finish()?;
    engine.flush(databases, lazily);
    // A replica may hold keys even if there were none here.
    engine.cx.effects.emit_to(Targets::all(), args.argv().iter());
    engine.cx.reply.ok();
    Ok(())
}

fn flushall(engine: &mut Engine, args: &mut Args) -> Outcome {
    flush(engine, args, 0..engine.cx.db.databases().len())?;
    if !engine.cx.settings.save.is_empty() && engine.persistence.loading().is_none() {
        // The data must not come back after a crash. It is gone even if this fails, which is logged.
        drop(engine.save());
    }
    Ok(())
}

fn swapdb(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.cx.settings.is_clustered() {
        return Err(CommandError::Message("SWAPDB is not allowed in cluster mode"));
    }
    let any_index = i64::from(i32::MIN)..=i32::MAX.into();
    let indexes = args.clone().rest();
    args.integer_or(any_index.clone(), "invalid first DB index")?;
    args.integer_or(any_index, "invalid second DB index")?;
    for (first, second) in indexes.pairs() {
        engine.swap_databases(engine.cx.database_index(first)?, engine.cx.database_index(second)?);
    }
    engine.cx.reply.ok();
    Ok(())
}

const SWEEPING: Categories = Categories::KEYSPACE.union(Categories::DANGEROUS);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::new("dbsize", dbsize, 1, flags!(READONLY | FAST)).acl(Categories::KEYSPACE).doc(
            "1.0.0",
            "",
            "Counts the keys in the selected database.",
        ),
        Command::new(
            "flushdb",
            |engine, args| flush(engine, args, engine.cx.db.selected()..engine.cx.db.selected() + 1),
            -1,
            flags!(WRITE),
        )
        .acl(SWEEPING)
        .doc("1.0.0", "[ASYNC | SYNC]", "Empties the selected database."),
        Command::new("flushall", flushall, -1, flags!(WRITE)).acl(SWEEPING).doc(
            "1.0.0",
            "[ASYNC | SYNC]",
            "Empties every database.",
        ),
        Command::new("swapdb", swapdb, 3, flags!(WRITE | FAST)).acl(SWEEPING).doc(
            "4.0.0",
            "index1 index2",
            "Exchanges the contents of two databases.",
        ),
    ],
};
