//! An ordered map in the data heap: a B+ tree that also finds items by rank.
//!
//! A snapshot copies the root alone, and shares the subtrees until they change.

use std::borrow::Borrow;
use std::ops::Range;

use crate::memory::{self, Relocate, Share, Shared, Vec};

/// The most items in a leaf, and the most children of a branch.
const WIDTH: usize = 32;

/// A key or a value, with any blocks that it owns.
pub trait Stored: Clone {
    /// Bytes held in blocks of its own, judged from `samples` elements.
    fn held_bytes(&self, _samples: usize) -> usize {
        0
    }

    fn relocate_blocks(&mut self) {}

    /// A copy for a snapshot. Whatever can be big has to be shared instead of copied.
    fn snapshot(&self) -> Self {
        self.clone()
    }

    /// Bytes of the blocks that `snapshot` copies.
    fn snapshot_bytes(&self) -> usize {
        self.held_bytes(1)
    }
}

impl Stored for () {}

impl<T: Stored + Share> Stored for Shared<T> {
    fn held_bytes(&self, samples: usize) -> usize {
        Self::block_size() + T::held_bytes(self, samples)
    }

    fn relocate_blocks(&mut self) {
        self.relocate();
        if let Some(value) = Self::unshared(self) {
            value.relocate_blocks();
        }
    }

    fn snapshot(&self) -> Self {
        Self::share(self)
    }

    fn snapshot_bytes(&self) -> usize {
        0
    }
}

#[derive(Clone)]
pub struct OrderedMap<K: Ord + Stored, V: Stored> {
    root: Tree<K, V>,
    len: usize,
}

/// Only the root may be empty.
#[derive(Clone)]
enum Tree<K: Ord + Stored, V: Stored> {
    Leaf(Vec<(K, V)>),
    Branch(Vec<Child<K, V>>),
}

#[derive(Clone)]
struct Child<K: Ord + Stored, V: Stored> {
    /// Above every key of earlier children, and at most any key of this one. Unused in a first child.
    floor: K,
    len: usize,
    tree: Shared<Tree<K, V>>,
}

impl<K: Ord + Stored, V: Stored> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self { root: Tree::Leaf(memory::vec()), len: 0 }
    }
}

impl<K: Ord + Stored, V: Stored> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// A copy that shares all but the root until either changes.
    pub fn snapshot(&self) -> Self {
        Self { root: self.root.share(), len: self.len }
    }

    /// Bytes of the blocks that `snapshot` copies.
    pub fn snapshot_bytes(&self) -> usize {
        self.root.copied_bytes()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let mut tree = &self.root;
        loop {
            match tree {
                Tree::Leaf(items) => return Some(&items[search(items, key).ok()?].1),
                Tree::Branch(children) => tree = &children[route(children, key)].tree,
            }
        }
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let items = self.leaf_mut(|children| route(children, key));
        search(items, key).ok().map(|index| &mut items[index].1)
    }

    #[inline]
    pub fn last_mut(&mut self) -> Option<(&K, &mut V)> {
        self.leaf_mut(|children| children.len() - 1).last_mut().map(|(key, value)| (&*key, value))
    }

    #[inline]
    fn leaf_mut(&mut self, mut choose: impl FnMut(&[Child<K, V>]) -> usize) -> &mut [(K, V)] {
        let mut tree = &mut self.root;
        loop {
            match tree {
                Tree::Leaf(items) => return items,
                Tree::Branch(children) => {
                    let index = choose(children);
                    tree = &mut children[index].tree;
                }
            }
        }
    }

    /// How many keys pass `is_before`, which must hold up to some point in the order and not after it.
    pub fn rank(&self, is_before: impl Fn(&K) -> bool) -> usize {
        let mut tree = &self.root;
        let mut rank = 0;
        loop {
            match tree {
                Tree::Leaf(items) => return rank + items.partition_point(|(key, _)| is_before(key)),
                Tree::Branch(children) => {
                    let index = children[1..].partition_point(|child| is_before(&child.floor));
                    rank += total_len(&children[..index]);
                    tree = &children[index].tree;
                }
            }
        }
    }

    /// The ranks of the keys from `first` to `last`, both included.
    pub fn ranks_between(&self, first: &K, last: &K) -> Range<usize> {
        self.rank(|key| key < first)..self.rank(|key| key <= last)
    }

    pub fn at(&self, rank: usize) -> Option<&(K, V)> {
        self.run_from(rank).first()
    }

    pub fn value_at_mut(&mut self, mut rank: usize) -> Option<&mut V> {
        self.leaf_mut(|children| locate(children, &mut rank)).get_mut(rank).map(|(_, value)| value)
    }

    /// The items from `rank` to the end of their leaf.
    fn run_from(&self, mut rank: usize) -> &[(K, V)] {
        let mut tree = &self.root;
        loop {
            match tree {
                Tree::Leaf(items) => return items.get(rank..).unwrap_or_default(),
                Tree::Branch(children) => tree = &children[locate(children, &mut rank)].tree,
            }
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &(K, V)> {
        self.range(0..self.len)
    }

    /// The items with these ranks, which must exist.
    pub fn range(&self, ranks: Range<usize>) -> impl ExactSizeIterator<Item = &(K, V)> {
        let mut run: &[(K, V)] = &[];
        ranks.map(move |rank| {
            if run.is_empty() {
                run = self.run_from(rank);
            }
            run.split_off_first().expect("the rank is in the map")
        })
    }

    /// Adds a key that is not in the map.
    pub fn insert(&mut self, key: K, value: V) {
        self.len += 1;
        if let Some(right) = self.root.insert(key, value, true) {
            let mut children = memory::vec();
            children.extend([Child::of(self.root.take()), right]);
            self.root = Tree::Branch(children);
        }
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let value = self.root.remove(key)?;
        self.len -= 1;
        while let Tree::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = children.remove(0).tree.take();
        }
        if self.len == 0 {
            *self = Self::default();
        }
        Some(value)
    }

    /// Bytes of the tree and all that it holds, judged from `samples` items.
    pub fn allocated(&self, samples: usize) -> usize {
        self.root.allocated(samples.max(1))
    }

    /// About how many blocks the tree itself has.
    pub fn block_count(&self) -> usize {
        self.len.div_ceil(WIDTH / 2)
    }

    /// Relocates the last leaf with ranks below `end`, and the way to it. Returns the next `end`; 0 when done.
    /// Going backwards misses nothing when items come at the back and go at the front between calls.
    pub fn defragment(&mut self, end: usize) -> usize {
        let Some(last) = end.min(self.len).checked_sub(1) else { return 0 };
        let mut tree = &mut self.root;
        let mut offset = last;
        loop {
            match tree {
                Tree::Leaf(items) => {
                    items.relocate();
                    for (key, value) in items.iter_mut() {
                        key.relocate_blocks();
                        value.relocate_blocks();
                    }
                    return last - offset;
                }
                Tree::Branch(children) => {
                    children.relocate();
                    let index = locate(children, &mut offset);
                    children[index].floor.relocate_blocks();
                    children[index].tree.relocate();
                    let Some(child) = Shared::unshared(&mut children[index].tree) else {
                        return last - offset;
                    };
                    tree = child;
                }
            }
        }
    }
}

impl<K: Ord + Stored, V: Stored> Share for Tree<K, V> {
    fn share(&self) -> Self {
        match self {
            Self::Leaf(items) => Self::Leaf(copy(items, |(key, value)| (key.snapshot(), value.snapshot()))),
            Self::Branch(children) => Self::Branch(copy(children, |child| Child {
                floor: child.floor.snapshot(),
                len: child.len,
                tree: Shared::share(&child.tree),
            })),
        }
    }

    fn copied_bytes(&self) -> usize {
        match self {
            Self::Leaf(items) => {
                let held = items.iter().map(|(key, value)| key.snapshot_bytes() + value.snapshot_bytes());
                block_bytes(items) + held.sum::<usize>()
            }
            Self::Branch(children) => {
                block_bytes(children)
                    + children.iter().map(|child| child.floor.snapshot_bytes()).sum::<usize>()
            }
        }
    }

    fn total_bytes(&self) -> usize {
        self.allocated(WIDTH)
    }
}

impl<K: Ord + Stored, V: Stored> Child<K, V> {
    fn of(tree: Tree<K, V>) -> Self {
        let (floor, len) = match &tree {
            Tree::Leaf(items) => (items[0].0.clone(), items.len()),
            Tree::Branch(children) => (children[0].floor.clone(), total_len(children)),
        };
        Self { floor, len, tree: Shared::new(tree) }
    }
}

impl<K: Ord + Stored, V: Stored> Tree<K, V> {
    fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Leaf(memory::vec()))
    }

    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    /// Returns a new right sibling if it had to split. `is_last` says that no tree lies to its right.
    fn insert(&mut self, key: K, value: V, is_last: bool) -> Option<Child<K, V>> {
        let right = match self {
            Self::Leaf(items) => {
                let index = search(items, &key).expect_err("the key is new");
                Self::Leaf(insert_or_split(items, index, (key, value), is_last)?)
            }
            Self::Branch(children) => {
                let index = route(children, &key);
                let is_last_child = is_last && index + 1 == children.len();
                children[index].len += 1;
                let sibling = children[index].tree.insert(key, value, is_last_child)?;
                children[index].len -= sibling.len;
                Self::Branch(insert_or_split(children, index + 1, sibling, is_last)?)
            }
        };
        Some(Child::of(right))
    }

    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Leaf(items) => search(items, key).ok().map(|index| items.remove(index).1),
            Self::Branch(children) => {
                let index = route(children, key);
                let value = children[index].tree.remove(key)?;
                children[index].len -= 1;
                if children[index].len == 0 {
                    children.remove(index);
                } else if children[index].tree.width() < WIDTH / 4 {
                    Self::merge_with_neighbour(children, index);
                }
                Some(value)
            }
        }
    }

    /// If neither neighbour has room, they are full enough to make up for this child.
    fn merge_with_neighbour(children: &mut Vec<Child<K, V>>, index: usize) {
        let fits = |&right: &usize| {
            (1..children.len()).contains(&right)
                && children[right - 1].tree.width() + children[right].tree.width() <= WIDTH
        };
        let Some(right) = [index, index + 1].into_iter().find(fits) else { return };
        let Child { floor, len, mut tree } = children.remove(right);
        let left = &mut children[right - 1];
        left.len += len;
        match (&mut *left.tree, tree.take()) {
            (Self::Leaf(items), Self::Leaf(more)) => append(items, more),
            (Self::Branch(children), Self::Branch(mut more)) => {
                more[0].floor = floor;
                append(children, more);
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }

    fn allocated(&self, samples: usize) -> usize {
        let (own, len, sampled, sampled_bytes) = match self {
            Self::Leaf(items) => {
                let sampled = &items[..samples.min(items.len())];
                let held =
                    sampled.iter().map(|(key, value)| key.held_bytes(samples) + value.held_bytes(samples));
                (block_bytes(items), items.len(), sampled.len(), held.sum())
            }
            Self::Branch(children) => {
                let mut sampled = 0;
                let mut bytes = 0;
                for child in children.iter() {
                    if sampled < samples {
                        bytes += Shared::<Self>::block_size() + child.floor.held_bytes(samples);
                        bytes += child.tree.allocated(samples - sampled);
                        sampled += child.len;
                    }
                }
                (block_bytes(children), total_len(children), sampled, bytes)
            }
        };
        own + (sampled_bytes as u128 * len as u128 / sampled.max(1) as u128) as usize
    }
}

fn search<K: Borrow<Q>, V, Q: Ord + ?Sized>(items: &[(K, V)], key: &Q) -> Result<usize, usize> {
    items.binary_search_by(|(candidate, _)| candidate.borrow().cmp(key))
}

/// The child that `key` belongs in.
fn route<K: Ord + Stored + Borrow<Q>, V: Stored, Q: Ord + ?Sized>(
    children: &[Child<K, V>],
    key: &Q,
) -> usize {
    children[1..].partition_point(|child| child.floor.borrow() <= key)
}

/// The child that holds `rank`, or else the last. Makes `rank` relative to it.
fn locate<K: Ord + Stored, V: Stored>(children: &[Child<K, V>], rank: &mut usize) -> usize {
    let mut index = 0;
    while index + 1 < children.len() && *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

fn total_len<K: Ord + Stored, V: Stored>(children: &[Child<K, V>]) -> usize {
    children.iter().map(|child| child.len).sum()
}

fn block_bytes<T>(items: &Vec<T>) -> usize {
    if items.capacity() == 0 { 0 } else { memory::block_size(items.capacity() * size_of::<T>()) }
}

fn copy<T>(items: &Vec<T>, copy_item: impl Fn(&T) -> T) -> Vec<T> {
    let mut copy = Vec::with_capacity_in(items.capacity(), memory::Data);
    copy.extend(items.iter().map(copy_item));
    copy
}

fn append<T>(items: &mut Vec<T>, mut more: Vec<T>) {
    items.reserve_exact(more.len());
    items.append(&mut more);
}

/// Returns the right part if `items` was full. Growth at the very end of the map leaves full blocks behind.
fn insert_or_split<T>(items: &mut Vec<T>, index: usize, item: T, is_last: bool) -> Option<Vec<T>> {
    let len = items.len();
    if len < WIDTH {
        if len == items.capacity() {
            items.reserve_exact(len.clamp(1, WIDTH - len));
        }
        items.insert(index, item);
        return None;
    }
    let middle = if is_last && index == WIDTH { WIDTH } else { WIDTH / 2 };
    let mut right = items.split_off(middle);
    match index.checked_sub(middle) {
        Some(index) => insert_or_split(&mut right, index, item, false),
        None => insert_or_split(items, index, item, false),
    };
    Some(right)
}
