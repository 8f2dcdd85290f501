//! Puts a stream together.

use std::collections::BTreeMap;

use super::StreamPart;
use crate::config::Settings;
use crate::value::rdb::Batch;
use crate::value::rdb::error::{Parsed, Problem, ensure};
use crate::value::rdb::format::{NONE, signed};
use crate::value::stream::{
    ConsumerGroup, ConsumerId, Delivery, GroupMut, NodeLimits, Stream, StreamId, Window,
};

#[derive(Default)]
pub struct StreamBuilder {
    pub stream: Stream,
    /// The name of the group that is being read.
    group: Vec<u8>,
    consumer: Option<ConsumerId>,
    /// The name of the producer that is being read.
    producer: Vec<u8>,
    /// The time and count of each pending entry that no consumer has claimed yet.
    unowned: BTreeMap<StreamId, (i64, i64)>,
}

impl StreamBuilder {
    pub fn add(&mut self, part: &StreamPart, batch: &Batch, settings: &Settings) -> Parsed {
        match *part {
            StreamPart::Entry { id, ref fields } => {
                let limits = NodeLimits {
                    bytes: settings.stream_node_max_bytes,
                    entries: settings.stream_node_max_entries,
                };
                let fields =
                    batch.pairs[fields.clone()].iter().map(|(name, value)| (batch.at(name), batch.at(value)));
                ensure(
                    self.stream.log_mut().append(id, fields, limits).is_ok(),
                    "stream entry out of order or too large",
                )
            }
            StreamPart::Counters { len, last_id, max_deleted_id, entries_added } => {
                let log = self.stream.log_mut();
                ensure(len == log.len() as u64, "wrong length of a stream")?;
                ensure(last_id >= log.last_id, "stream entry after the last id")?;
                log.last_id = last_id;
                log.max_deleted_id = max_deleted_id;
                log.entries_added = entries_added;
                // The older encodings have no window.
                self.set_window(Window::configured(settings));
                Ok(())
            }
            StreamPart::Group { ref name, last_delivered, entries_read } => {
                let mut group = ConsumerGroup::new(last_delivered, entries_read.filter(|&read| read >= 0));
                if entries_read.is_none() {
                    // This works the count out from the log, where that can be done.
                    group.advance(self.stream.log(), last_delivered);
                }
                batch.at(name).clone_into(&mut self.group);
                ensure(self.stream.add_group(&self.group, group), "duplicate consumer group")
            }
            StreamPart::Pending { id, time, count } => {
                ensure(self.unowned.insert(id, (time, count)).is_none(), "duplicate pending entry")
            }
            StreamPart::Consumer { ref name, seen_at, active_at } => {
                let mut group = self.group()?;
                let (consumer, is_new) = group.find_or_add_consumer(batch.at(name), seen_at.max(0));
                group.consumer_mut(consumer).active_at = activity(active_at);
                drop(group);
                self.consumer = Some(consumer);
                ensure(is_new, "duplicate consumer")
            }
            StreamPart::Owned(id) => {
                let claimed = self.consumer.zip(self.unowned.remove(&id));
                let (consumer, (time, count)) =
                    claimed.ok_or(Problem::Damaged("a consumer's entry is not pending"))?;
                self.group()
                    .map(|mut group| group.assign(id, Delivery { consumer: Some(consumer), time, count }))
            }
            StreamPart::Released(id) => {
                let (_, count) =
                    self.unowned.remove(&id).ok_or(Problem::Damaged("a released entry is not pending"))?;
                self.group().map(|mut group| group.release(id, count))
            }
            StreamPart::Window(window) => {
                self.set_window(window);
                Ok(())
            }
            StreamPart::Producer(ref name) => {
                batch.at(name).clone_into(&mut self.producer);
                Ok(())
            }
            StreamPart::Iid { ref iid, id } => {
                self.stream.idempotence_mut().record(&self.producer, batch.at(iid), id);
                Ok(())
            }
            StreamPart::IidCounters { added, duplicates } => {
                if added > 0 || duplicates > 0 {
                    let idempotence = self.stream.idempotence_mut();
                    idempotence.added = added;
                    idempotence.duplicates = duplicates;
                }
                Ok(())
            }
            StreamPart::GroupEnd => ensure(self.unowned.is_empty(), "pending entry without a consumer"),
            StreamPart::ActiveTimes(ref times) => self.set_active_times(batch.at(times)),
        }
    }

    /// Redis 8.8 writes a window for every stream. The default one must not tie the stream to that version.
    fn set_window(&mut self, window: Window) {
        if window != self.stream.window() {
            self.stream.idempotence_mut().set_window(window);
        }
    }

    fn group(&mut self) -> Parsed<GroupMut<'_>> {
        self.stream
            .group_mut(&self.group)
            .map(|(_, group)| group)
            .ok_or(Problem::Damaged("consumer without a group"))
    }

    /// A time for each consumer, in order of group name and then of consumer name.
    fn set_active_times(&mut self, times: &[u8]) -> Parsed {
        let mut times = times.chunks_exact(size_of::<i64>()).map(signed);
        let names: Vec<Vec<u8>> = self.stream.groups().map(|(name, _)| name.to_vec()).collect();
        for name in names {
            self.group = name;
            let mut group = self.group()?;
            for consumer in group.consumers().map(|(id, _)| id).collect::<Vec<_>>() {
                let time = times.next().ok_or(Problem::Damaged("a consumer's time is missing"))?;
                group.consumer_mut(consumer).active_at = activity(time);
            }
        }
        Ok(())
    }
}

fn activity(time: i64) -> Option<i64> {
    (time > NONE).then_some(time)
}
