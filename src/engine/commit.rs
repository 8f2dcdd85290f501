//! Logs a round's writes before their replies leave, and before replicas hear of them.

use super::batch::{Batch, Progress};
use crate::context::{Close, Context};

/// Must come before the round's batches and notices are delivered.
#[inline]
pub fn commit(context: &mut Context, batches: &mut [Box<Batch>]) {
    if context.settings.appendonly {
        commit_or_retract(context, batches);
    }
    if context.replication.is_engaged {
        context.finish_replication_round();
    }
}

/// Under `appendfsync always`, a write that did not reach the disk is answered with the disk's error.
fn commit_or_retract(context: &mut Context, batches: &mut [Box<Batch>]) {
    let unconfirmed = context.commit_round();
    let Some(Err(error)) = (!unconfirmed.is_empty()).then(|| context.check_disk()) else { return };
    for ranges in unconfirmed.chunk_by(|first, second| first.0 == second.0) {
        let client = ranges[0].0;
        let batch = batches.iter_mut().find(|batch| batch.client == client);
        // Before a long turn, the replies have joined other output.
        let holds_replies = |batch: &&mut Box<Batch>| {
            batch.progress != Progress::NeedsLongTurn
                && batch.reply.len() < batch.reply.limit / 2
                && ranges.iter().all(|(_, range)| range.end <= batch.reply.len())
        };
        let Some(batch) = batch.filter(holds_replies) else {
            context.close_client(client, Close::Now);
            continue;
        };
        let (replies, mut kept) = (batch.reply.take_bytes(), 0);
        for (_, range) in ranges {
            batch.reply.raw(&replies[kept..range.start]);
            batch.reply.error(&error.text());
            kept = range.end;
        }
        batch.reply.raw(&replies[kept..]);
    }
}
