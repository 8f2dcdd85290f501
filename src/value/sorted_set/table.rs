//! A big sorted set: a `Ranked` that can be frozen for a snapshot.

use std::ops::{Deref, Range};

use crate::table::Ranked;
use crate::value::rdb::{Encoder, Freezer, STEP_MEMBERS, Unsaved};

/// It is read as a `Ranked`, and changed only through its own methods, which keep what a snapshot needs.
#[derive(Default)]
pub(super) struct RankedTable {
    ranked: Ranked,
    frozen: Option<Box<Frozen>>,
}

/// Members are saved in order as far as changes allow, which makes loading quicker.
struct Frozen {
    unsaved: Unsaved<()>,
    /// The score and the member at which saving goes on. A rank would shift.
    next: (f64, Vec<u8>),
}

impl Clone for RankedTable {
    fn clone(&self) -> Self {
        Self { ranked: self.ranked.clone(), frozen: None }
    }
}

impl Deref for RankedTable {
    type Target = Ranked;

    #[inline]
    fn deref(&self) -> &Ranked {
        &self.ranked
    }
}

#[inline]
pub(super) fn save_member(out: &mut Encoder, member: &[u8], score: f64) {
    out.string(member);
    out.raw(&score.to_le_bytes());
}

impl RankedTable {
    /// As `Ranked::update`.
    #[inline]
    pub fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        if self.frozen.is_none() {
            self.ranked.update(member, decide);
        } else if let Some(score) = decide(self.dict().get(member).map(Ranked::score_in)) {
            self.set_while_frozen(member, score);
        }
    }

    #[cold]
    fn set_while_frozen(&mut self, member: &[u8], score: f64) {
        self.before_change(member);
        self.ranked.update(member, |_| Some(score));
        if let (Some(frozen), Some(entry)) = (&self.frozen, self.dict().get(member)) {
            frozen.unsaved.admit(entry);
        }
    }

    /// False if the member was not there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.before_change(member);
        self.ranked.remove(member)
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if let Some(frozen) = &mut self.frozen {
            for entry in self.ranked.entries(ranks.clone()) {
                frozen.unsaved.keep(entry);
            }
        }
        self.ranked.remove_range(ranks);
    }

    pub fn defragment(&mut self, cursor: u64) -> u64 {
        self.ranked.defragment(cursor)
    }

    /// From here on `save_frozen` gives the members of this instant.
    pub fn freeze(&mut self, freezer: &Freezer) {
        let unsaved = Unsaved::new(self.dict().len(), freezer, |out, entry| {
            save_member(out, entry.key(), Ranked::score_in(entry));
        });
        self.frozen = Some(Box::new(Frozen { unsaved, next: (f64::NEG_INFINITY, Vec::new()) }));
    }

    /// Appends members until `out` is `limit` bytes long. True once all are there.
    pub fn save_frozen(&mut self, out: &mut Encoder, limit: usize) -> bool {
        let Some(Frozen { unsaved, next }) = self.frozen.as_deref_mut() else { return true };
        unsaved.save_kept(out, limit);
        let ranks = self.ranked.count_below(next.0, &next.1)..self.ranked.dict().len();
        for (seen, entry) in self.ranked.entries(ranks).enumerate() {
            if out.len() >= limit || seen == STEP_MEMBERS || !unsaved.has_members_in_table() {
                *next = (Ranked::score_in(entry), entry.key().to_vec());
                break;
            }
            unsaved.save(out, entry);
        }
        unsaved.is_empty()
    }

    pub fn thaw(&mut self) {
        self.frozen = None;
    }

    #[inline]
    fn before_change(&mut self, member: &[u8]) {
        if let Some(frozen) = &mut self.frozen
            && let Some(entry) = self.ranked.dict().get(member)
        {
            frozen.unsaved.keep(entry);
        }
    }
}
