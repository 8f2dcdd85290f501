//! Deleting dead keys that nobody touches: the sampled cycle and the sweep.
//!
//! Both work in small steps; the expiry job decides how many fit its budget.

use super::lifecycle::{ExpiredBy, Removal};
use super::{Database, DeadKeys, Keyspace};
use crate::table::EntryPosition;

const DATABASES_PER_TICK: usize = 16;
const SAMPLE_SIZE: usize = 20;
/// A database is sampled again while more than this many of a sample were dead.
const ACCEPTABLE_DEAD: usize = 5;

/// Where the sampled cycle stands.
#[derive(Default)]
pub struct ExpireCycle {
    database: usize,
    /// Databases that this tick may still finish.
    databases_left: usize,
    sampled: usize,
    dead: usize,
    /// A running average of the share of sampled keys that were dead.
    pub stale_share: f64,
}

impl ExpireCycle {
    pub fn start_tick(&mut self, keyspace: &Keyspace) {
        if self.is_running() {
            // Cut short: the next database goes first, so that one with many dead keys cannot starve it.
            self.database += 1;
        }
        let share = if self.sampled == 0 { 0.0 } else { self.dead as f64 / self.sampled as f64 };
        self.stale_share = share * 0.05 + self.stale_share * 0.95;
        self.sampled = 0;
        self.dead = 0;
        self.databases_left = DATABASES_PER_TICK.min(keyspace.databases.len());
    }

    pub fn is_running(&self) -> bool {
        self.databases_left > 0
    }

    /// Takes one sample, after passing over databases in which nothing can expire.
    pub fn step(&mut self, keyspace: &mut Keyspace) {
        while self.is_running() {
            self.database %= keyspace.databases.len();
            let (sampled, dead) = keyspace.in_database(self.database, Keyspace::expire_sample);
            self.sampled += sampled;
            self.dead += dead;
            // The index says which members are due, so they need no sampling.
            let had_dead_members = keyspace.in_database(self.database, Keyspace::sweep_members);
            if dead <= ACCEPTABLE_DEAD && !had_dead_members {
                self.database += 1;
                self.databases_left -= 1;
            }
            if sampled > 0 || had_dead_members {
                return;
            }
        }
    }
}

impl Database {
    /// No deadline here is earlier than this, and whether it is a member's. The sweep makes it exact.
    pub(super) fn earliest_deadline(&self) -> (i64, bool) {
        let keys = (self.dict.earliest_deadline().unwrap_or(i64::MAX), false);
        keys.min((self.keys_with_member_ttl.earliest_deadline().unwrap_or(i64::MAX), true))
    }
}

impl Keyspace {
    /// Follows the setting of a deadline in the selected database.
    #[inline]
    pub(super) fn note_deadline(&mut self, deadline: Option<i64>) {
        if let Some(deadline) = deadline {
            self.has_new_deadlines = true;
            self.deadlines.note(self.selected, deadline);
        }
    }

    /// No key or field is dead until after this time.
    #[inline]
    pub fn earliest_deadline(&self) -> i64 {
        self.deadlines.first().0
    }

    /// Deletes some of the keys or fields that are dead, oldest first. False if there are none.
    pub fn sweep(&mut self) -> bool {
        while let (filed, index) = self.deadlines.first()
            && filed < self.now
            && self.dead_keys == DeadKeys::Delete
        {
            #[cfg(test)]
            {
                self.stats.databases_swept += 1;
            }
            let (earliest, is_member) = self.databases[index].earliest_deadline();
            if earliest > filed {
                self.deadlines.set(index, earliest);
            } else if self.in_database(index, if is_member { Self::sweep_members } else { Self::delete_due })
            {
                return true;
            }
        }
        false
    }

    /// Samples the selected database's keys with a deadline. Returns how many it drew and how many it deleted.
    fn expire_sample(&mut self) -> (usize, usize) {
        let database = &mut self.databases[self.selected];
        let now = self.now;
        let size = database.dict.expiring_len().min(SAMPLE_SIZE);
        let mut sample = Vec::with_capacity(size);
        while sample.len() < size {
            let item = database.dict.random_expiring(&mut self.rng).expect("there are keys with a deadline");
            if !sample.contains(&item) {
                sample.push(item);
            }
        }
        let (dead, live): (Vec<_>, Vec<_>) = sample.into_iter().partition(|item| item.is_dead(now));
        let ttl_sum: i128 =
            live.iter().filter_map(|item| item.deadline()).map(|deadline| i128::from(deadline - now)).sum();
        let dead: Vec<_> = dead.into_iter().map(|item| item.key().to_vec()).collect();
        database.average_ttl =
            match (ttl_sum.checked_div(live.len() as i128), i128::from(database.average_ttl)) {
                _ if size == 0 => 0,
                (None, average) | (Some(average), 0) => average as i64,
                (Some(sampled), average) => ((average * 49 + sampled) / 50) as i64,
            };
        for key in &dead {
            let position = self.dict().find(key).expect("the sample has no repeats");
            self.delete(position, Removal::Expired(ExpiredBy::Sampling));
        }
        (size, dead.len())
    }

    /// A write is about to reuse the name of a dead key that reads only hide.
    #[cold]
    pub(super) fn expire_hidden(&mut self, key: &[u8], position: EntryPosition) {
        if !self.dict().at(position).is_dead(self.now) {
            // All its members are dead.
            self.expire_due_members(key, position);
            return;
        }
        self.delete(position, Removal::Expired(ExpiredBy::Access));
    }
}
