//! The random policies: every key that may be evicted is as likely as any other.

use super::{MOST_DRAWS, Policy, Victim};
use crate::config::Scope;
use crate::keyspace::Keyspace;

pub struct Random;

impl Policy for Random {
    fn victim(keyspace: &mut Keyspace) -> Victim {
        let Some(database) = keyspace.random_database() else { return Victim::Nothing };
        let dict = &keyspace.databases[database].dict;
        let mut drawn = (0..MOST_DRAWS).filter_map(|_| match keyspace.options.policy.scope {
            Scope::Volatile => dict.random_expiring(&mut keyspace.rng),
            _ => dict.random(&mut keyspace.rng),
        });
        let item = drawn.find(|item| !keyspace.options.protects(item.key()));
        item.and_then(|item| Some((database, dict.find(item.key())?))).into()
    }
}
