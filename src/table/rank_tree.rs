//! A B+tree of scored items that also knows each item's rank.
//!
//! The tree never compares items itself. A search takes a test, `is_before`, that holds for the items up to
//! some place in the order and for none after it.
#![deny(unsafe_code)]

use std::hint::select_unpredictable;
use std::ops::Range;

use crate::memory::{self, Data, Relocate};

/// With six-byte items, this makes a node 768 bytes. Tests use small nodes to get deep trees.
const CAPACITY: usize = if cfg!(test) { 8 } else { 53 };
/// A node with fewer keys takes some from a neighbour, or joins it.
const MIN_LEN: usize = CAPACITY * 2 / 5;
/// A full node splits only if neither neighbour has this much room. That keeps nodes five sixths full.
const ROOM_TO_SHARE: usize = 2 + CAPACITY / 16;
const CACHE_LINE: usize = 64;

/// A leaf's keys are its items. A branch's are copies of the first item under each child.
#[repr(C)]
struct Node<T> {
    /// Empty in a leaf.
    children: memory::Vec<Child<T>>,
    len: u16,
    items: [T; CAPACITY],
    scores: [f64; CAPACITY],
}

struct Child<T> {
    /// How many items are under it.
    size: usize,
    node: memory::Box<Node<T>>,
}

impl<T: Copy + Default> Child<T> {
    fn empty(is_leaf: bool) -> Self {
        let children = memory::Vec::with_capacity_in(if is_leaf { 0 } else { CAPACITY }, Data);
        let node = Node { children, len: 0, items: [T::default(); CAPACITY], scores: [0.0; CAPACITY] };
        Self { size: 0, node: memory::boxed(node) }
    }

    /// Loads the node's cache lines side by side; a binary search would wait for them in turn.
    #[inline]
    fn prefetch(&self) {
        let start = (&raw const *self.node).cast::<u8>();
        (0..size_of::<Node<T>>()).step_by(CACHE_LINE).for_each(|at| memory::prefetch(start.wrapping_add(at)));
    }

    /// Moves the keys in `range`, with their children, to index `at` of `other`.
    fn give(&mut self, range: Range<usize>, other: &mut Self, at: usize) {
        let from = &mut *self.node;
        let to = &mut *other.node;
        to.insert_keys(at, &from.scores[range.clone()], &from.items[range.clone()]);
        from.remove_keys(range.clone());
        let mut moved = range.len();
        if !from.is_leaf() {
            moved = from.children[range.clone()].iter().map(|child| child.size).sum();
            to.children.extend(from.children.drain(range.clone()));
            to.children[at..].rotate_right(range.len());
        }
        self.size -= moved;
        other.size += moved;
    }

    /// Follows `pick` down to a leaf, where `change` may replace items with their equals or remove some.
    /// Returns how many are gone.
    fn edit(
        &mut self,
        pick: &mut impl FnMut(&Node<T>) -> usize,
        change: impl FnOnce(&mut Node<T>, usize),
    ) -> usize {
        self.prefetch();
        let node = &mut *self.node;
        let index = pick(node);
        let removed = if node.is_leaf() {
            change(node, index);
            self.size - node.len()
        } else {
            let removed = node.children[index].edit(pick, change);
            node.copy_first_key(index);
            if node.children[index].node.len() < MIN_LEN {
                node.refill(index);
            }
            removed
        };
        self.size -= removed;
        removed
    }
}

impl<T: Copy + Default> Node<T> {
    #[inline]
    fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    #[inline]
    fn count_before(&self, is_before: &impl Fn(f64, &T) -> bool) -> usize {
        let holds = |index: usize| is_before(self.scores[index], &self.items[index]);
        let mut base = 0;
        let mut left = self.len();
        while left > 1 {
            let half = left / 2;
            base = select_unpredictable(holds(base + half), base + half, base);
            left -= half;
        }
        base + usize::from(left == 1 && holds(base))
    }

    /// The last key that passes the test, or else the first.
    #[inline]
    fn last_before(&self, is_before: &impl Fn(f64, &T) -> bool) -> usize {
        self.count_before(is_before).saturating_sub(1)
    }

    /// The index of the item or child at `rank`, which is left as the rank within that child.
    fn index_of_rank(&self, rank: &mut usize) -> usize {
        if self.is_leaf() {
            return *rank;
        }
        let mut index = 0;
        while *rank >= self.children[index].size {
            *rank -= self.children[index].size;
            index += 1;
        }
        index
    }

    #[inline]
    fn insert_keys(&mut self, at: usize, scores: &[f64], items: &[T]) {
        let len = self.len();
        let end = at + scores.len();
        self.scores.copy_within(at..len, end);
        self.items.copy_within(at..len, end);
        self.scores[at..end].copy_from_slice(scores);
        self.items[at..end].copy_from_slice(items);
        self.len += scores.len() as u16;
    }

    #[inline]
    fn remove_keys(&mut self, range: Range<usize>) {
        let len = self.len();
        self.scores.copy_within(range.end..len, range.start);
        self.items.copy_within(range.end..len, range.start);
        self.len -= range.len() as u16;
    }

    #[inline]
    fn copy_first_key(&mut self, index: usize) {
        let child = &self.children[index].node;
        (self.scores[index], self.items[index]) = (child.scores[0], child.items[0]);
    }

    fn insert_child(&mut self, index: usize, child: Child<T>) {
        self.insert_keys(index, &child.node.scores[..1], &child.node.items[..1]);
        self.children.insert(index, child);
    }

    fn neighbours(&mut self, left: usize) -> [&mut Child<T>; 2] {
        self.children.get_disjoint_mut([left, left + 1]).expect("a branch has two children or more")
    }

    /// Gives the child at `index` and the next one the same number of keys.
    fn even_out(&mut self, index: usize) {
        let [left, right] = self.neighbours(index);
        let len = left.node.len();
        let half = (left.node.len() + right.node.len()) / 2;
        if len > half {
            left.give(half..len, right, 0);
        } else {
            right.give(0..half - len, left, len);
        }
        self.copy_first_key(index);
        self.copy_first_key(index + 1);
    }

    /// Relieves a full child. This node has room for another.
    #[cold]
    fn make_room(&mut self, index: usize) {
        let has_room = |child: &Child<T>| child.node.len() + ROOM_TO_SHARE <= CAPACITY;
        if index > 0 && has_room(&self.children[index - 1]) {
            return self.even_out(index - 1);
        }
        if !self.children.get(index + 1).is_some_and(has_room) {
            self.insert_child(index + 1, Child::empty(self.children[index].node.is_leaf()));
        }
        self.even_out(index);
    }

    /// Mends a child that has too few keys, or none.
    #[cold]
    fn refill(&mut self, index: usize) {
        let index = index.saturating_sub(1);
        let [left, right] = self.neighbours(index);
        let left_len = left.node.len();
        let right_len = right.node.len();
        if left_len + right_len > CAPACITY {
            return self.even_out(index);
        }
        right.give(0..right_len, left, left_len);
        self.children.remove(index + 1);
        self.remove_keys(index + 1..index + 2);
        self.copy_first_key(index);
    }
}

pub(super) struct RankTree<T> {
    root: Child<T>,
}

impl<T: Copy + Default> Default for RankTree<T> {
    fn default() -> Self {
        Self { root: Child::empty(true) }
    }
}

impl<T: Copy + Default> RankTree<T> {
    /// Bytes of all nodes, judged from at most `samples` children of each branch.
    pub fn allocated(&self, samples: usize) -> usize {
        fn weigh<T>(child: &Child<T>, samples: usize) -> usize {
            let children = &child.node.children;
            let own = memory::block_size(size_of::<Node<T>>());
            if children.is_empty() {
                return own;
            }
            let seen = &children[..samples.clamp(1, children.len())];
            let bytes: usize = seen.iter().map(|child| weigh(child, samples)).sum();
            let size: usize = seen.iter().map(|child| child.size).sum();
            own + memory::block_size(CAPACITY * size_of::<Child<T>>())
                + (bytes as u128 * child.size as u128 / size as u128) as usize
        }
        weigh(&self.root, samples)
    }

    /// How many items pass the test.
    pub fn count_before(&self, is_before: impl Fn(f64, &T) -> bool) -> usize {
        let mut node = &*self.root.node;
        let mut skipped = 0;
        while !node.is_leaf() {
            let index = node.last_before(&is_before);
            node.children[index].prefetch();
            skipped += node.children[..index].iter().map(|child| child.size).sum::<usize>();
            node = &node.children[index].node;
        }
        skipped + node.count_before(&is_before)
    }

    /// Adds an item after those that pass the test.
    #[inline]
    pub fn insert(&mut self, score: f64, item: T, is_before: impl Fn(f64, &T) -> bool) {
        if self.root.node.len() == CAPACITY {
            let old = std::mem::replace(&mut self.root, Child::empty(false));
            self.root.size = old.size;
            self.root.node.insert_child(0, old);
        }
        let mut current = &mut self.root;
        loop {
            current.size += 1;
            let node = &mut *current.node;
            let mut count = node.count_before(&is_before);
            if node.is_leaf() {
                return node.insert_keys(count, &[score], &[item]);
            }
            let child = &node.children[count.saturating_sub(1)];
            child.prefetch();
            if child.node.len() == CAPACITY {
                node.make_room(count.saturating_sub(1));
                count = node.count_before(&is_before);
            }
            if count == 0 {
                (node.scores[0], node.items[0]) = (score, item);
            }
            current = &mut node.children[count.saturating_sub(1)];
        }
    }

    /// Removes the last item that passes the test. There must be one.
    #[inline]
    pub fn remove(&mut self, is_up_to: impl Fn(f64, &T) -> bool) {
        self.edit(|node| node.last_before(&is_up_to), |leaf, index| leaf.remove_keys(index..index + 1));
    }

    /// Replaces the last item that passes the test with one of the same rank.
    pub fn replace(&mut self, item: T, is_up_to: impl Fn(f64, &T) -> bool) {
        self.edit(|node| node.last_before(&is_up_to), |leaf, index| leaf.items[index] = item);
    }

    /// Removes the items at `ranks`, showing them to `take` a leaf at a time.
    pub fn remove_range(&mut self, ranks: Range<usize>, mut take: impl FnMut(&[T])) {
        let mut left = ranks.len();
        while left > 0 {
            let mut rank = ranks.start;
            left -= self.edit(
                |node| node.index_of_rank(&mut rank),
                |leaf, start| {
                    let run = start..leaf.len().min(start + left);
                    take(&leaf.items[run.clone()]);
                    leaf.remove_keys(run);
                },
            );
        }
    }

    #[inline]
    fn edit(
        &mut self,
        mut pick: impl FnMut(&Node<T>) -> usize,
        change: impl FnOnce(&mut Node<T>, usize),
    ) -> usize {
        let removed = self.root.edit(&mut pick, change);
        if self.root.node.children.len() == 1 {
            self.root = self.root.node.children.remove(0);
        }
        removed
    }

    /// The scores and items of the leaf that holds `rank`, and that item's index among them.
    pub fn leaf_at(&self, mut rank: usize) -> (&[f64], &[T], usize) {
        let mut node = &*self.root.node;
        while !node.is_leaf() {
            node = &node.children[node.index_of_rank(&mut rank)].node;
        }
        (&node.scores[..node.len()], &node.items[..node.len()], rank)
    }

    /// Relocates the nodes on the way to `rank`. Returns the first rank of the next leaf, if there is one.
    pub fn relocate_path(&mut self, rank: usize) -> Option<usize> {
        let size = self.root.size;
        let mut current = &mut self.root;
        let mut within = rank;
        if rank >= size {
            return None;
        }
        loop {
            current.node.relocate();
            current.node.children.relocate();
            if current.node.is_leaf() {
                return Some(rank - within + current.size).filter(|&next| next < size);
            }
            let index = current.node.index_of_rank(&mut within);
            current = &mut current.node.children[index];
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Checks sizes, first keys, fill and depth. Returns the depth.
    fn check(child: &Child<u32>, least: usize, items: &mut Vec<u32>) -> usize {
        let (node, start) = (&child.node, items.len());
        assert!(node.len() >= least && (node.is_leaf() || node.children.len() == node.len()));
        let mut depths = vec![];
        for (index, child) in node.children.iter().enumerate() {
            assert_eq!((node.scores[index], node.items[index]), (child.node.scores[0], child.node.items[0]));
            depths.push(check(child, MIN_LEN, items) + 1);
        }
        if node.is_leaf() {
            items.extend(&node.items[..node.len()]);
        }
        assert_eq!(child.size, items.len() - start);
        assert_eq!(depths.iter().min(), depths.iter().max());
        depths.pop().unwrap_or(0)
    }

    #[test]
    fn the_tree_stays_balanced_as_it_grows_and_shrinks() {
        let (mut rng, mut tree, mut model) = (SmallRng::seed_from_u64(1), RankTree::default(), Vec::new());
        let mut deepest = 0;
        for step in 0..6000 {
            let item = rng.random_range(0..5000);
            match model.binary_search(&item) {
                _ if step > 2500 && step % 10 == 0 => {
                    let start = rng.random_range(0..=model.len());
                    let (ranks, mut taken) = (start..model.len().min(start + step % 70), Vec::<u32>::new());
                    tree.remove_range(ranks.clone(), |items| taken.extend(items));
                    assert!(model.drain(ranks).eq(taken));
                }
                Ok(rank) => {
                    tree.remove(|_, &other| other <= item);
                    model.remove(rank);
                }
                Err(rank) => {
                    assert_eq!(tree.count_before(|_, &other| other < item), rank);
                    tree.insert(item.into(), item, |_, &other| other < item);
                    model.insert(rank, item);
                }
            }
            if step % 10 == 0 {
                let mut items = Vec::new();
                deepest = deepest.max(check(&tree.root, 0, &mut items));
                assert_eq!(items, model);
            }
        }
        tree.remove_range(0..model.len(), |_| {});
        assert!(deepest >= 3);
        assert_eq!(check(&tree.root, 0, &mut Vec::new()), 0);
    }
}
