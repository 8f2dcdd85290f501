//! Keeps track of the version of RDB that the data needs, so that a snapshot knows it without looking at any key.

use super::{Database, Keyspace};
use crate::value::Value;
use crate::value::rdb::Version;

impl Database {
    #[inline(always)]
    pub(super) fn count_format(&mut self, value: Option<&Value>) {
        if value.is_some_and(Value::needs_redis_8) {
            self.values_needing_redis_8 += 1;
        }
    }

    #[inline(always)]
    pub(super) fn uncount_format(&mut self, value: Option<&Value>) {
        if value.is_some_and(Value::needs_redis_8) {
            self.values_needing_redis_8 -= 1;
        }
    }
}

impl Keyspace {
    /// The oldest version that holds all the data.
    pub fn least_version(&self) -> Version {
        if self.databases.iter().any(|database| database.values_needing_redis_8 > 0) {
            return Version::Redis8;
        }
        Version::holding(self.databases.iter().any(|database| database.hashes_with_field_ttl() > 0))
    }

    /// A value in the selected database has begun or ceased to need Redis 8.8's version.
    #[cold]
    pub(super) fn recount_format(&mut self, needs_redis_8: bool) {
        let count = &mut self.databases[self.selected].values_needing_redis_8;
        if needs_redis_8 { *count += 1 } else { *count -= 1 }
    }
}
