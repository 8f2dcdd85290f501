//! Removing entries with regard to the groups that have yet to read or acknowledge them.

use super::{GroupMut, Keep, Parts, Stream, StreamId};

/// The ids that each group, by name, no longer has pending.
pub type Acknowledged = Vec<(Vec<u8>, Vec<StreamId>)>;

impl Stream {
    /// The last id that every group has been given.
    fn delivered_to_all(&self) -> StreamId {
        self.groups().map(|(_, group)| group.last_delivered).min().unwrap_or(StreamId::MAX)
    }

    /// Whether a group has yet to read or to acknowledge `id`.
    pub fn is_referenced(&self, id: StreamId) -> bool {
        self.groups().any(|(_, group)| group.last_delivered < id || group.delivery(id).is_some())
    }

    /// `Log::trim_each` of the entries that are not referenced.
    pub fn trim_acknowledged(&mut self, keep: Keep, limit: usize) -> Vec<StreamId> {
        let last = self.delivered_to_all();
        let Parts { log, groups, .. } = &mut *self.0;
        log.trim_each(keep, limit, last, |id| groups.iter().all(|(_, group)| group.delivery(id).is_none()))
    }

    /// Acknowledges `ids`, which are in order, in every group.
    pub fn drop_references(&mut self, ids: &[StreamId]) -> Acknowledged {
        let mut acknowledged = Vec::new();
        let (Some(&first), Some(&last)) = (ids.first(), ids.last()) else { return acknowledged };
        let Parts { groups, released, .. } = &mut *self.0;
        for rank in 0..groups.len() {
            let mut group =
                GroupMut::new(groups.value_at_mut(rank).expect("the rank is in the map"), released);
            // Go through the shorter of the two lists.
            let mut dropped: Vec<_> = match group.pending(first, last) {
                pending if pending.len() < ids.len() => {
                    pending.map(|(id, _)| id).filter(|id| ids.binary_search(id).is_ok()).collect()
                }
                _ => ids.to_vec(),
            };
            dropped.retain(|&id| group.acknowledge(id));
            drop(group);
            if !dropped.is_empty() {
                let (name, _) = groups.at(rank).expect("the rank is in the map");
                acknowledged.push((name.0.to_vec(), dropped));
            }
        }
        acknowledged
    }
}
