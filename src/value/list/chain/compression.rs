//! Compressing a chain's inner nodes. A cursor has the group in its high half, and the node in its low half.

use super::{Chain, Group};
use crate::memory::Shared;
use crate::value::compression::{Compressor, Goal};

/// A step ends once it has gone through this many plain bytes.
const STEP_BYTES: usize = 16 << 10;

/// How many nodes there are in these groups, counting no further than `most`.
fn count_nodes<'a>(groups: impl Iterator<Item = &'a Group>, most: usize) -> usize {
    let mut count = 0;
    for group in groups {
        count += group.nodes.len();
        if count >= most {
            return most;
        }
    }
    count
}

impl Chain {
    pub fn compress(&mut self, cursor: u64, compressor: &mut Compressor) -> u64 {
        let takes_all = matches!(compressor.goal, Goal::Forced | Goal::Renewal);
        let start = (cursor >> 32) as usize;
        let Some(index) =
            (start..self.groups.len()).find(|&index| takes_all || !self.groups[index].is_settled)
        else {
            return 0;
        };
        let depth = if takes_all { 0 } else { compressor.list_depth.max(1) };
        let len = self.groups[index].nodes.len();
        let inner_start = depth - count_nodes(self.groups[..index].iter(), depth);
        let inner_end = len.saturating_sub(depth - count_nodes(self.groups[index + 1..].iter(), depth));
        let first = if index == start { cursor as u32 as usize } else { 0 };
        let group = &mut self.groups[index];
        // What a snapshot shares has to wait for that.
        if let Some(nodes) = Shared::unshared(&mut group.nodes) {
            let mut bytes = 0;
            for number in first.max(inner_start)..inner_end {
                if bytes >= STEP_BYTES {
                    return (index as u64) << 32 | number as u64;
                }
                match Shared::unshared(&mut nodes[number]) {
                    Some(node) => bytes += node.compress(compressor),
                    None => compressor.has_skipped = true,
                }
            }
            group.is_settled = nodes.iter().all(|node| node.is_settled());
        } else {
            compressor.has_skipped = true;
        }
        (index as u64 + 1) << 32
    }

    pub fn expand(&mut self, cursor: u64) -> u64 {
        let Some(group) = self.groups.get_mut((cursor >> 32) as usize) else { return 0 };
        group.is_settled = false;
        let nodes = Shared::unshared(&mut group.nodes);
        let Some(node) = nodes.and_then(|nodes| nodes.get_mut(cursor as u32 as usize)) else {
            return ((cursor >> 32) + 1) << 32;
        };
        if let Some(node) = Shared::unshared(node) {
            node.edit();
        }
        cursor + 1
    }
}
