//! A big list: nodes of about 4 kB, in groups that know their length.
//!
//! A push or pop moves at most one node's bytes. The table of groups has a row for each megabyte or
//! so, which keeps its own growth far from a pause and lets a search by index skip most of the list.
//! A snapshot copies that table alone, and shares the groups and the nodes until they change.

mod compression;

use super::End;
use super::node::Node;
use super::stored::StoredNode;
use crate::memory::{self, Relocate, Share, Shared};
use crate::value::Element;

/// With its header, a full node fills a size class of the data heap.
const NODE_BYTES: usize = 4088;
/// A push on the left moves its whole node, so those go to a short one, which then joins the next.
const HEAD_BYTES: usize = NODE_BYTES / 8;
const GROUP_NODES: usize = 256;

#[derive(Clone)]
struct Group {
    len: usize,
    /// Nothing in it is left to compress.
    is_settled: bool,
    nodes: Shared<memory::Vec<Shared<StoredNode>>>,
}

/// No node and no group is empty.
#[derive(Clone)]
pub(super) struct Chain {
    len: usize,
    /// The size of the encoded elements.
    bytes: usize,
    groups: memory::Vec<Group>,
}

#[derive(Clone, Copy, Default)]
pub struct Place {
    group: usize,
    node: usize,
}

impl From<Node> for Chain {
    fn from(node: Node) -> Self {
        let mut chain = Self { len: 0, bytes: 0, groups: memory::vec() };
        node.iter().for_each(|element| chain.push(End::Right, element));
        chain
    }
}

impl Chain {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn node_count(&self) -> usize {
        self.groups.iter().map(|group| group.nodes.len()).sum()
    }

    /// Bytes held, judged from `samples` nodes. They are spread out, since those at the ends stay plain.
    pub fn allocated(&self, samples: usize) -> usize {
        let stride = (self.node_count() / samples.max(1)).max(1);
        let mut plain = 0;
        let mut held = 0;
        for node in self.groups.iter().flat_map(|group| group.nodes.iter()).skip(stride / 2).step_by(stride) {
            plain += node.end();
            held += node.allocated();
        }
        (self.bytes as u128 * held as u128 / plain.max(1) as u128) as usize + self.overhead()
    }

    /// Bytes held besides the elements.
    pub fn overhead(&self) -> usize {
        let tables = self.groups.iter().map(|group| group.nodes.copied_bytes());
        let tables = tables.chain([size_of::<Self>(), self.groups.capacity() * size_of::<Group>()]);
        self.node_count() * Shared::<StoredNode>::block_size()
            + self.groups.len() * Shared::<memory::Vec<Shared<StoredNode>>>::block_size()
            + tables.map(memory::block_size).sum::<usize>()
    }

    #[inline]
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = &StoredNode> {
        self.groups.iter().flat_map(Group::nodes)
    }

    /// The nodes from `place` on, each with its own place.
    pub fn nodes_at(&self, place: Place) -> impl Iterator<Item = (Place, &StoredNode)> {
        (place.group..self.groups.len()).flat_map(move |group| {
            let first = if group == place.group { place.node } else { 0 };
            let nodes = self.groups[group].nodes.iter().enumerate().skip(first);
            nodes.map(move |(index, node)| (Place { group, node: index }, &**node))
        })
    }

    /// A copy that shares its nodes until they change.
    pub fn share(&self) -> Self {
        let mut groups = memory::vec();
        groups.extend(self.groups.iter().map(|group| Group { nodes: Shared::share(&group.nodes), ..*group }));
        Self { len: self.len, bytes: self.bytes, groups }
    }

    /// The node that holds element `index` with the index within it, and the nodes after it.
    #[inline]
    pub fn nodes_from(&self, index: usize) -> ((&StoredNode, usize), impl Iterator<Item = &StoredNode>) {
        let (Place { group, node }, index) = self.locate(index);
        let nodes = &self.groups[group].nodes;
        let later_groups = self.groups[group + 1..].iter().flat_map(Group::nodes);
        ((&nodes[node], index), nodes[node + 1..].iter().map(|node| &**node).chain(later_groups))
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Element) {
        let size = Node::size_of(element);
        let place = match (end, self.outermost(end)) {
            (End::Left, Some(place)) if self.groups[0].make_room_in_head(size) => place,
            (End::Right, Some(place)) if self.node(place).end() + size <= NODE_BYTES => place,
            _ => self.open_node(end),
        };
        self.edit(place, |node| node.push_at(end, element));
    }

    /// Has `take` remove a given number of elements from each node at `end`, until `count` are gone.
    #[inline]
    pub fn shorten(&mut self, end: End, mut count: usize, mut take: impl FnMut(&mut Node, usize)) {
        while count > 0
            && let Some(place) = self.outermost(end)
        {
            let taken = count.min(self.node(place).len());
            self.edit(place, |node| take(node, taken));
            if self.node(place).is_empty() {
                self.remove_node(place);
            }
            count -= taken;
        }
    }

    /// Removes whole nodes at `end`, with up to `count` elements in all. Returns how many elements.
    pub fn discard_nodes(&mut self, end: End, count: usize) -> usize {
        let mut removed = 0;
        while let Some(place) = self.outermost(end)
            && removed + self.node(place).len() <= count
        {
            removed += self.node(place).len();
            self.remove_node(place);
        }
        removed
    }

    fn remove_node(&mut self, place: Place) {
        let group = &mut self.groups[place.group];
        let node = group.nodes.remove(place.node);
        group.len -= node.len();
        self.len -= node.len();
        self.bytes -= node.end();
        if group.len == 0 {
            self.groups.remove(place.group);
            self.release_spare_rows();
        }
    }

    /// Changes the node that holds element `index`, which `change` gets with the index within it.
    /// The node must not be left empty.
    pub fn edit_at(&mut self, index: usize, change: impl FnOnce(&mut Node, usize)) {
        let (place, index) = self.locate(index);
        self.edit(place, |node| change(node, index));
        self.node(place).note_use();
        let group = &mut self.groups[place.group];
        group.split_if_oversized(place.node);
        if group.nodes.len() > GROUP_NODES {
            let nodes = group.nodes.split_off(GROUP_NODES / 2);
            let len = nodes.iter().map(|node| node.len()).sum();
            group.len -= len;
            group.nodes.shrink_to_fit();
            self.groups.insert(place.group + 1, Group { len, is_settled: false, nodes: Shared::new(nodes) });
        }
    }

    /// Removes the first `limit` elements that equal `unwanted`, counted from `end`. Returns how many there were.
    pub fn remove_equal(&mut self, unwanted: Element, end: End, limit: usize) -> usize {
        let in_order = |len| (0..len).map(move |step| if end == End::Left { step } else { len - 1 - step });
        let mut left = limit;
        let mut has_empty_group = false;
        for group in in_order(self.groups.len()) {
            let mut has_sparse_node = false;
            for node in in_order(self.groups[group].nodes.len()) {
                let place = Place { group, node };
                // Opening a node for a change would copy it, if a snapshot shares it.
                let node = self.node(place).read();
                let mut elements = node.iter();
                let is_unwanted = |element| element == unwanted;
                if !(if end == End::Left {
                    elements.any(is_unwanted)
                } else {
                    elements.rev().any(is_unwanted)
                }) {
                    continue;
                }
                let removed = self.edit(place, |node| node.remove_equal(unwanted, end, left));
                has_sparse_node |= removed > 0 && self.node(place).end() < NODE_BYTES / 4;
                left -= removed;
                if left == 0 {
                    break;
                }
            }
            if has_sparse_node {
                self.groups[group].merge_nodes();
                has_empty_group |= self.groups[group].len == 0;
            }
            if left == 0 {
                break;
            }
        }
        if has_empty_group {
            self.groups.retain(|group| group.len > 0);
            self.release_spare_rows();
        }
        limit - left
    }

    /// Relocates one group's blocks. Returns the next group, or 0 after the last.
    pub fn defragment(&mut self, index: usize) -> usize {
        if index == 0 {
            self.groups.relocate();
        }
        if let Some(group) = self.groups.get_mut(index) {
            group.nodes.relocate();
            if let Some(nodes) = Shared::unshared(&mut group.nodes) {
                nodes.relocate();
                for node in nodes {
                    node.relocate();
                    if let Some(node) = Shared::unshared(node) {
                        node.relocate();
                    }
                }
            }
        }
        if index + 1 < self.groups.len() { index + 1 } else { 0 }
    }

    #[inline]
    fn node(&self, place: Place) -> &StoredNode {
        &self.groups[place.group].nodes[place.node]
    }

    #[inline]
    fn outermost(&self, end: End) -> Option<Place> {
        let last = self.groups.last()?;
        Some(match end {
            End::Left => Place { group: 0, node: 0 },
            End::Right => Place { group: self.groups.len() - 1, node: last.nodes.len() - 1 },
        })
    }

    #[inline]
    fn locate(&self, index: usize) -> (Place, usize) {
        let (group, index) = locate(&self.groups, self.len, index, |group| group.len);
        let (node, index) =
            locate(&self.groups[group].nodes, self.groups[group].len, index, |node| node.len());
        (Place { group, node }, index)
    }

    /// Changes a node and keeps the counts right.
    #[inline]
    fn edit<R>(&mut self, place: Place, change: impl FnOnce(&mut Node) -> R) -> R {
        let group = &mut self.groups[place.group];
        group.is_settled = false;
        let node = group.nodes[place.node].edit();
        let old_len = node.len();
        let old_bytes = node.end();
        let result = change(node);
        group.len = group.len - old_len + node.len();
        self.len = self.len - old_len + node.len();
        self.bytes = self.bytes - old_bytes + node.end();
        result
    }

    /// Adds an empty node at `end`, for the caller to fill.
    fn open_node(&mut self, end: End) -> Place {
        let outside = |len| if end == End::Left { 0 } else { len };
        let group = match self.outermost(end) {
            Some(place) if self.groups[place.group].nodes.len() < GROUP_NODES => place.group,
            _ => {
                let group = outside(self.groups.len());
                self.groups
                    .insert(group, Group { len: 0, is_settled: false, nodes: Shared::new(memory::vec()) });
                group
            }
        };
        let node = outside(self.groups[group].nodes.len());
        self.groups[group].nodes.insert(node, Shared::default());
        Place { group, node }
    }

    fn release_spare_rows(&mut self) {
        if self.groups.len() < self.groups.capacity() / 4 {
            self.groups.shrink_to(self.groups.len() * 2);
        }
    }
}

impl Group {
    #[inline]
    fn nodes(&self) -> impl DoubleEndedIterator<Item = &StoredNode> {
        self.nodes.iter().map(|node| &**node)
    }

    /// False if `size` more bytes on the left need a new node. It may leave the first node empty, for the caller to fill.
    #[inline]
    fn make_room_in_head(&mut self, size: usize) -> bool {
        let has_room = self.nodes[0].end() + size <= HEAD_BYTES;
        if let [head, next, ..] = &mut self.nodes[..]
            && let Some(spare) = NODE_BYTES.checked_sub(head.end() + next.end())
            && (!has_room || spare < size)
        {
            head.edit().append_all(&next.read());
            *next = std::mem::take(head);
            return true;
        }
        has_room
    }

    /// Halves a node until each part fits or is a single element.
    fn split_if_oversized(&mut self, index: usize) {
        let node = self.nodes[index].edit();
        if node.end() > NODE_BYTES && node.len() > 1 {
            let tail = node.split_off(node.len() / 2);
            self.nodes.insert(index + 1, Shared::new(tail.into()));
            self.split_if_oversized(index + 1);
            self.split_if_oversized(index);
        }
    }

    /// Drops empty nodes and joins neighbours that fit in one.
    fn merge_nodes(&mut self) {
        self.nodes.retain(|node| !node.is_empty());
        self.nodes.dedup_by(|node, earlier| {
            let fits = earlier.end() + node.end() <= NODE_BYTES;
            if fits {
                earlier.edit().append_all(&node.read());
            }
            fits
        });
    }
}

/// Which of `parts`, with `total` elements in all, holds element `index`, and the index within it.
#[inline]
fn locate<T>(parts: &[T], total: usize, mut index: usize, len: impl Fn(&T) -> usize) -> (usize, usize) {
    if index < total / 2 {
        let mut part = 0;
        while index >= len(&parts[part]) {
            index -= len(&parts[part]);
            part += 1;
        }
        return (part, index);
    }
    let mut part = parts.len();
    let mut start = total;
    while start > index {
        part -= 1;
        start -= len(&parts[part]);
    }
    (part, index - start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pushes_on_the_left_fill_their_nodes_in_order() {
        for width in [3, 40, 300, 700, 5000] {
            let texts: Vec<_> = (0..2000).map(|n| format!("e{n:0width$}")).collect();
            let elements = || texts.iter().map(|text| Element::new(text.as_bytes()));
            let [mut left, mut right] = [(); 2].map(|()| Chain::from(Node::default()));
            elements().rev().for_each(|element| left.push(End::Left, element));
            elements().for_each(|element| right.push(End::Right, element));
            let nodes: Vec<_> = left.nodes().map(StoredNode::read).collect();
            assert!(
                nodes.iter().flat_map(|node| node.iter()).eq(elements()) && left.bytes() == right.bytes()
            );
            assert!(left.node_count() <= right.node_count() + 1 + left.groups.len(), "{width}");
        }
    }
}
