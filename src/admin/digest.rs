//! DEBUG DIGEST and DIGEST-VALUE: fingerprints of data, equal to those that Redis 7.4 gives.

use super::prelude::*;
use crate::value::Digest;

/// Dead keys count until they are deleted, so that a replica agrees with its primary.
pub fn digest(engine: &mut Engine, _: &mut Args) -> Outcome {
    let mut total = Digest::default();
    for (index, database) in engine.cx.db.databases().iter().enumerate() {
        debug_assert!(database.has_exact_sizes(), "INFO keysizes has lost count");
        if !database.dict().is_empty() {
            total.append_number(index);
        }
        for item in database.dict().iter() {
            let mut digest = Digest::of_sequence([item.key()]);
            digest.append_item(item);
            total.include_digest(&digest);
        }
    }
    engine.cx.reply.simple(total.text());
    Ok(())
}

pub fn digest_value(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cx.reply.array(args.remaining());
    for key in args.rest().iter() {
        let mut digest = Digest::default();
        if let Some(item) = engine.cx.db.dict().get(key) {
            digest.append_item(item);
        }
        engine.cx.reply.simple(digest.text());
    }
    Ok(())
}
