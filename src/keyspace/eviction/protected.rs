//! `no-evict`: finds a key that may go when the policy has met only protected ones.
//!
//! Protected keys are not counted, since a new rule would then need a pause to count them. Instead a walk looks for
//! the others, and writes report those that come behind it. Once it has ended, none is left unknown.

use std::collections::VecDeque;

use super::Victim;
use crate::config::Scope;
use crate::keyspace::Keyspace;
use crate::table::KeyHash;
use crate::value::Item;

/// With more candidates than this the list is dropped, and the next search starts afresh.
const MOST_CANDIDATES: usize = 4096;
const SCANS_PER_STEP: usize = 16;

#[derive(Default)]
pub struct VictimSearch {
    /// Each with its database. Some may have gone since.
    candidates: VecDeque<(usize, KeyHash)>,
    /// The walk's database and cursor. It has ended when it is past the last database.
    next: (usize, u32),
}

impl Keyspace {
    pub(in crate::keyspace) fn may_evict(&self, item: Item) -> bool {
        let is_in_scope = match self.options.policy.scope {
            Scope::None => false,
            Scope::AllKeys => true,
            Scope::Volatile => item.deadline().is_some(),
        };
        is_in_scope && !self.options.protects(item.key())
    }

    /// The policy's victim, or any other key that may go.
    #[cold]
    pub(super) fn unprotected_victim(&mut self, of_policy: fn(&mut Self) -> Victim) -> Victim {
        let has_ended = |search: &VictimSearch| search.next.0 == self.databases.len();
        if self.victim_search.as_ref().is_some_and(|search| has_ended(search) && search.candidates.is_empty())
        {
            // A load's keys are not reported.
            if self.loads_in_place {
                self.forget_victim_search();
            }
            return Victim::Nothing;
        }
        match of_policy(self) {
            Victim::Nothing if self.options.policy.scope != Scope::None => {
                let mut search = self.victim_search.take().unwrap_or_default();
                let victim = self.search_on(&mut search);
                self.victim_search = Some(search);
                self.refresh_attention();
                victim
            }
            victim => victim,
        }
    }

    fn search_on(&self, search: &mut VictimSearch) -> Victim {
        for _ in 0..SCANS_PER_STEP {
            if let Some((database, hash)) = search.candidates.pop_front() {
                let dict = &self.databases[database].dict;
                let found = dict.find_by(hash, |item| dict.hash(item.key()) == hash && self.may_evict(item));
                if let Some((position, _)) = found {
                    return Victim::Key { database, position };
                }
                continue;
            }
            let (index, cursor) = search.next;
            let Some(database) = self.databases.get(index) else { return Victim::Nothing };
            let next = database.dict.scan(cursor, |item| {
                if self.may_evict(item) {
                    search.candidates.push_back((index, database.dict.hash(item.key())));
                }
            });
            search.next = (index + usize::from(next == 0), next);
        }
        Victim::NotYet
    }

    /// Tells the search of a key in the selected database that may be evicted, and that its walk may have missed.
    pub(in crate::keyspace) fn offer_victim(&mut self, hash: KeyHash) {
        let Some(search) = &mut self.victim_search else { return };
        search.candidates.push_back((self.selected, hash));
        if search.candidates.len() > MOST_CANDIDATES {
            self.forget_victim_search();
        }
    }

    pub(in crate::keyspace) fn forget_victim_search(&mut self) {
        self.victim_search = None;
        self.refresh_attention();
    }
}
