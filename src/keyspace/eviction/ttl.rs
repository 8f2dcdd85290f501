//! `volatile-ttl`: the victim is the key that would expire first.

use super::{Policy, Victim};
use crate::keyspace::Keyspace;

pub struct SoonestDeadline;

impl Policy for SoonestDeadline {
    fn victim(keyspace: &mut Keyspace) -> Victim {
        let databases = &keyspace.databases;
        let candidates = databases
            .iter()
            .enumerate()
            .filter_map(|(index, database)| Some((index, database.dict.soonest()?)));
        let soonest = candidates.min_by_key(|(_, item)| item.deadline());
        soonest.and_then(|(index, item)| Some((index, databases[index].dict.find(item.key())?))).into()
    }
}
