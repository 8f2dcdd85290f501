//! `volatile-ttl`: the victim is the key that would expire first.

use super::{MOST_DRAWS, Policy, Victim};
use crate::keyspace::Keyspace;

pub struct SoonestDeadline;

impl Policy for SoonestDeadline {
    fn victim(keyspace: &mut Keyspace) -> Victim {
        let Keyspace { databases, options, rng, .. } = keyspace;
        let candidates = databases.iter().enumerate().filter_map(|(index, database)| {
            let soonest = database.dict.soonest()?;
            if !options.protects(soonest.key()) {
                return Some((index, soonest));
            }
            // The index has no way past a protected key, so a sample has to do.
            let drawn = (0..MOST_DRAWS).filter_map(|_| database.dict.random_expiring(rng));
            Some((
                index,
                drawn.filter(|item| !options.protects(item.key())).min_by_key(|item| item.deadline())?,
            ))
        });
        let soonest = candidates.min_by_key(|(_, item)| item.deadline());
        soonest.and_then(|(index, item)| Some((index, databases[index].dict.find(item.key())?))).into()
    }
}
