//! Scored members that can be found both by name and by rank: a dict, and a tree that points at its entries.
//!
//! An entry holds the member and its score. The tree holds the score again, so that a search reads entries
//! only to break ties. Every link in the tree is the address of a live entry of the dict.

use std::ops::Range;

use super::dict::Dict;
use super::entry::{Address, Entry, EntryRef, Payload};
use super::rank_tree::RankTree;
use crate::memory;

type Link = [u8; Address::BYTES];

/// Defragmenting cursors from here on are ranks; those below are the dict's.
const TREE_CURSOR: u64 = 1 << u32::BITS;
const LEAVES_PER_STEP: usize = 64;

/// Ordered by score, then by member. No score is NaN.
#[derive(Default)]
pub struct Ranked {
    dict: Dict<()>,
    tree: RankTree<Link>,
}

/// # Safety
/// The entry stays alive and unmoved for `'a`.
#[inline]
unsafe fn member_at<'a>(link: Link) -> &'a [u8] {
    // SAFETY: the caller vouches for the entry.
    unsafe { Address::from_bytes(link).view::<()>() }.key()
}

/// A test for the tree: whether an item comes no later than `member`, whose link is `own`.
///
/// # Safety
/// It is only shown `own`, which it does not follow, and links to live entries.
#[inline]
unsafe fn up_to(score: f64, member: &[u8], own: Link) -> impl Fn(f64, &Link) -> bool {
    move |other, &link| {
        // SAFETY: the caller vouches for every link but `own`.
        if other == score { link == own || unsafe { member_at(link) } < member } else { other < score }
    }
}

impl Ranked {
    /// The score in an entry of `dict`.
    #[inline]
    pub fn score_in(entry: EntryRef<()>) -> f64 {
        f64::from_ne_bytes(entry.inline().try_into().expect("an entry's value is its score"))
    }

    /// The members, in no order.
    #[inline]
    pub fn dict(&self) -> &Dict<()> {
        &self.dict
    }

    /// Bytes of the table and the tree, without the entries.
    pub fn index_bytes(&self, samples: usize) -> usize {
        self.dict.table_bytes() + self.tree.allocated(samples)
    }

    /// A member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let entry = self.dict.get(member)?;
        let score = Self::score_in(entry);
        // SAFETY: the tree's links are live.
        let is_up_to = unsafe { up_to(score, member, entry.address().to_bytes()) };
        Some((self.tree.count_before(is_up_to) - 1, score))
    }

    /// How many scores pass a test that holds up to some rank.
    pub fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        self.tree.count_before(|score, _| is_before(score))
    }

    /// How many members pass a test that holds up to some rank.
    pub fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        // SAFETY: the tree's links are live.
        self.tree.count_before(|_, &link| is_before(unsafe { member_at(link) }))
    }

    /// How many members come before this one, which need not be there.
    pub fn count_below(&self, score: f64, member: &[u8]) -> usize {
        // SAFETY: the tree's links are live, and none is null.
        self.tree.count_before(unsafe { up_to(score, member, [0; Address::BYTES]) })
    }

    /// Shows `decide` the member's score, if it has one, and gives it the score that comes back, if any.
    #[inline]
    pub fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = self.dict.hash(member);
        let found =
            self.dict.find_hashed(hash, member).map(|(location, entry)| (location, Self::score_in(entry)));
        let Some(score) = decide(found.map(|(_, old)| old)) else { return };
        assert!(!score.is_nan(), "NaN has no place in the order");
        let location = match found {
            Some((location, _)) => {
                Self::unlink(&mut self.tree, self.dict.at(location));
                self.dict.edit_inline(location, 0).copy_from_slice(&score.to_ne_bytes());
                location
            }
            None => {
                self.dict.insert_hashed(hash, Entry::new(member, Payload::Inline(&score.to_ne_bytes()), None))
            }
        };
        let link = self.dict.at(location).address().to_bytes();
        // SAFETY: the tree's links are live.
        self.tree.insert(score, link, unsafe { up_to(score, member, link) });
    }

    /// False if the member was not there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.dict.remove(member).map(|entry| Self::unlink(&mut self.tree, entry.view())).is_some()
    }

    #[inline]
    fn unlink(tree: &mut RankTree<Link>, entry: EntryRef<()>) {
        // SAFETY: the tree's links are live.
        tree.remove(unsafe { up_to(Self::score_in(entry), entry.key(), entry.address().to_bytes()) });
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        assert!(ranks.end <= self.dict.len(), "ranks out of range");
        let dict = &mut self.dict;
        self.tree.remove_range(ranks, |links| {
            prefetch_entries(links);
            // SAFETY: each entry is live until it is removed below, and the tree then drops its link unread.
            let members = links.iter().map(|&link| unsafe { member_at(link) });
            members.clone().for_each(|member| dict.prefetch_bucket(dict.hash(member)));
            for member in members {
                let location = dict.find(member).expect("linked entries are in the dict");
                dict.remove_at(location);
            }
        });
    }

    /// The members at `ranks`, with their scores.
    pub fn range(&self, ranks: Range<usize>) -> RankedRange<'_> {
        assert!(ranks.end <= self.dict.len(), "ranks out of range");
        RankedRange { tree: &self.tree, front: run(&[], &[]), ranks, back: run(&[], &[]) }
    }

    /// The dict's entries for the members at `ranks`.
    pub fn entries(&self, ranks: Range<usize>) -> impl Iterator<Item = EntryRef<'_, ()>> {
        let mut range = self.range(ranks);
        std::iter::from_fn(move || {
            let (_, &link) = range.next_item()?;
            // SAFETY: the tree's links are live for as long as it is borrowed.
            Some(unsafe { Address::from_bytes(link).view() })
        })
    }

    /// Relocates one segment of the dict, or some of the tree. Start at cursor 0 and stop at 0.
    pub fn defragment(&mut self, cursor: u64) -> u64 {
        if let Some(rank) = cursor.checked_sub(TREE_CURSOR) {
            let next = (0..LEAVES_PER_STEP).try_fold(rank as usize, |rank, _| self.tree.relocate_path(rank));
            return next.map_or(0, |rank| TREE_CURSOR + rank as u64);
        }
        let next = self.dict.relocate_segment(
            cursor as u32,
            |address| memory::may_be_evacuating(address.as_ptr()),
            |old, entry| {
                if old != entry.address() {
                    // SAFETY: each move is made good before the next, so only the link to `old` is stale.
                    let is_up_to = unsafe { up_to(Self::score_in(entry), entry.key(), old.to_bytes()) };
                    self.tree.replace(entry.address().to_bytes(), is_up_to);
                }
            },
        );
        if next == 0 { TREE_CURSOR } else { next.into() }
    }
}

impl Clone for Ranked {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        self.range(0..self.dict.len()).for_each(|(member, score)| copy.update(member, |_| Some(score)));
        copy
    }
}

fn prefetch_entries(links: &[Link]) {
    links.iter().for_each(|&link| Address::from_bytes(link).prefetch());
}

/// Neighbouring items of one leaf.
type Run<'a> = std::iter::Zip<std::slice::Iter<'a, f64>, std::slice::Iter<'a, Link>>;

fn run<'a>(scores: &'a [f64], links: &'a [Link]) -> Run<'a> {
    prefetch_entries(links);
    scores.iter().zip(links)
}

#[derive(Clone)]
pub struct RankedRange<'a> {
    tree: &'a RankTree<Link>,
    front: Run<'a>,
    /// What lies between the two runs.
    ranks: Range<usize>,
    back: Run<'a>,
}

impl<'a> RankedRange<'a> {
    #[inline]
    fn read((&score, &link): (&'a f64, &'a Link)) -> (&'a [u8], f64) {
        // SAFETY: the link is in a tree whose owner is borrowed for `'a`.
        (unsafe { member_at(link) }, score)
    }

    #[inline]
    fn next_item(&mut self) -> Option<(&'a f64, &'a Link)> {
        if self.front.len() == 0 && !self.ranks.is_empty() {
            let (scores, links, start) = self.tree.leaf_at(self.ranks.start);
            let end = links.len().min(start + self.ranks.len());
            self.front = run(&scores[start..end], &links[start..end]);
            self.ranks.start += end - start;
        }
        self.front.next().or_else(|| self.back.next())
    }
}

impl<'a> Iterator for RankedRange<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_item().map(Self::read)
    }
}

impl DoubleEndedIterator for RankedRange<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.ranks.is_empty() {
            let (scores, links, last) = self.tree.leaf_at(self.ranks.end - 1);
            let start = (last + 1).saturating_sub(self.ranks.len());
            self.back = run(&scores[start..=last], &links[start..=last]);
            self.ranks.end -= last + 1 - start;
        }
        self.back.next_back().or_else(|| self.front.next_back()).map(Self::read)
    }
}
