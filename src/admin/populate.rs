//! DEBUG POPULATE.

use super::prelude::*;

pub fn populate(engine: &mut Engine, args: &mut Args) -> Outcome {
    let count = args.count()?;
    let prefix = args.optional().unwrap_or(b"key");
    let size = if args.remaining() > 0 { args.count()? } else { 0 };
    args.finish().map_err(|_| subcommand_syntax_error(args.argv()))?;
    if size > engine.cx.settings.proto_max_bulk_len {
        return Err(CommandError::StringTooLong);
    }
    if engine.persistence.loading().is_some() {
        return Err(CommandError::Loading);
    }
    // As in Redis, the keys reach neither the AOF nor replicas.
    engine.cx.effects.suppress();
    for number in 0..count {
        if engine.cx.db.is_over_memory_limit() {
            return Err(CommandError::OutOfMemory);
        }
        let key = [prefix, b":", &number::format_integer(number)].concat();
        let mut value = format!("value:{number}").into_bytes();
        if size > 0 {
            value.resize(size, 0);
        }
        let mut guard = engine.cx.db.edit(&key);
        if !guard.exists() {
            guard.set_string(&value, None);
            guard.count_changes(1);
        }
    }
    engine.cx.reply.ok();
    Ok(())
}
