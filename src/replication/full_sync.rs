//! Sends one snapshot to all the replicas that wait for one.

use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use super::rdb_stream::{RdbChunk, ReplicaRdbStream};
use super::{Action, Replica, ReplicaStage, Replication};
use crate::clock::{Nanos, SECOND};
use crate::context::{Context, Targets};
use crate::rdb::Version;
use crate::resp::Reply;
use crate::storage::Worker;

pub(super) struct Transfer {
    stream: ReplicaRdbStream,
    form: Form,
}

enum Form {
    /// Sent as it is made, between two copies of this mark.
    Marked(String),
    /// Being saved to this file, to learn its length.
    Saving(PathBuf),
    Sized,
}

fn is_receiving(replica: &Replica) -> bool {
    replica.stage == ReplicaStage::Receiving
}

impl Replication {
    /// Begins a transfer if replicas have waited long enough. No other snapshot, and no command, may be running.
    pub fn begin_transfer_if_due(&mut self, cx: &mut Context) {
        let waiting = self.waiting_replicas();
        let Some(since) = waiting.clone().map(|replica| replica.heard_at).min() else { return };
        let is_full_house = (1..=waiting.count()).contains(&cx.settings.repl_diskless_sync_max_replicas);
        let has_waited = cx.instant() - since >= cx.settings.repl_diskless_sync_delay * SECOND;
        if self.transfer.is_none() && (has_waited || is_full_house || !self.may_skip_disk(cx)) {
            self.begin_transfer(cx);
        }
    }

    /// Hands the replicas what the snapshot has yielded.
    pub fn advance_transfer(&mut self, cx: &Context) {
        if !self.replicas.iter().any(is_receiving) {
            return self.abandon_transfer();
        }
        while let Some(transfer) = &mut self.transfer
            && let Some(chunk) = transfer.stream.next()
        {
            match chunk {
                RdbChunk::Piece(piece) => {
                    let usual_backlog = transfer.stream.usual_backlog();
                    for replica in self.replicas.iter_mut().filter(|replica| is_receiving(replica)) {
                        self.stats.output_bytes += piece.len() as u64;
                        replica.unmetered_output = usual_backlog;
                    }
                    self.send_to_receivers(|output| output.raw_shared(piece.clone()));
                }
                RdbChunk::End(Ok(())) => self.finish_transfer(cx),
                RdbChunk::End(Err(error)) => self.fail_transfer(&error),
            }
        }
    }

    fn waiting_replicas(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.replicas.iter().filter(|replica| replica.stage == ReplicaStage::Waiting)
    }

    fn may_skip_disk(&self, cx: &Context) -> bool {
        cx.settings.repl_diskless_sync
            && self.waiting_replicas().all(|replica| replica.replconf.takes_end_mark)
    }

    fn begin_transfer(&mut self, cx: &mut Context) {
        self.absorb_effects(cx);
        cx.effects.restart(Targets::REPLICAS);
        let skips_disk = self.may_skip_disk(cx);
        let announcement = format!("FULLRESYNC {} {}", self.history.id, self.history.offset);
        // Where Redis and Valkey need different files, those of the other kind wait for the next.
        let version = cx.db.least_version();
        let first = self.waiting_replicas().next().map(|replica| replica.version_for(version));
        let joins = |replica: &Replica| {
            replica.stage == ReplicaStage::Waiting && Some(replica.version_for(version)) == first
        };
        self.send_to(|replica| joins(replica) && replica.uses_offsets, |output| output.simple(&announcement));
        for replica in self.replicas.iter_mut().filter(|replica| joins(replica)) {
            replica.stage = ReplicaStage::Receiving;
            replica.sent = self.history.offset;
            replica.heard_at = cx.instant();
        }
        tracing::info!(
            "Starting a snapshot for replicas, to {}",
            if skips_disk { "sockets" } else { "disk" }
        );
        let stream = ReplicaRdbStream::new(Rc::clone(&self.storage));
        let form = if skips_disk {
            let mark = cx.random_id();
            self.send_to_receivers(|output| output.raw(format!("$EOF:{mark}\r\n").as_bytes()));
            self.actions.push_back(Action::BeginSnapshot(Box::new(stream.sink(&cx.settings))));
            Form::Marked(mark)
        } else {
            self.actions.push_back(Action::BeginSnapshotFile);
            Form::Sized
        };
        self.transfer = Some(Transfer { stream, form });
    }

    /// The version of RDB for the transfer that has just begun.
    pub fn transfer_version(&self, cx: &Context) -> Version {
        let least = cx.db.least_version();
        self.replicas
            .iter()
            .find(|replica| is_receiving(replica))
            .map_or(least, |replica| replica.version_for(least))
    }

    pub fn snapshot_file_begun(&mut self, path: PathBuf) {
        if let Some(transfer) = &mut self.transfer {
            transfer.form = Form::Saving(path);
        }
    }

    /// Follows the end of the snapshot. If it went to a file, that is sent now.
    pub fn snapshot_ended(&mut self, saved: io::Result<u64>) {
        let Some(transfer) = &mut self.transfer else { return };
        let Form::Saving(path) = &transfer.form else { return };
        let path = path.clone();
        transfer.form = Form::Sized;
        match saved.and_then(|_| self.storage.disk().read(&path, 0)) {
            Ok((file, len)) => {
                transfer.stream.send_file(file, len);
                self.send_to_receivers(|output| output.raw(format!("${len}\r\n").as_bytes()));
            }
            Err(error) => self.fail_transfer(&error),
        }
        self.remove_sync_file(path);
    }

    fn remove_sync_file(&self, path: PathBuf) {
        let disk = self.storage.disk();
        // It may never have been finished.
        self.storage.submit(Worker::Snapshots, Box::new(move || drop(disk.remove(&path))));
    }

    fn send_to(&mut self, is_addressee: impl Fn(&Replica) -> bool, write: impl Fn(&mut Reply)) {
        for index in 0..self.replicas.len() {
            if is_addressee(&self.replicas[index]) {
                self.send(self.replicas[index].id, &write);
            }
        }
    }

    fn send_to_receivers(&mut self, write: impl Fn(&mut Reply)) {
        self.send_to(is_receiving, write);
    }

    fn finish_transfer(&mut self, cx: &Context) {
        let mut stage = ReplicaStage::Online;
        if let Some(Transfer { form: Form::Marked(mark), .. }) = self.transfer.take() {
            self.send_to_receivers(|output| output.raw(mark.as_bytes()));
            stage = ReplicaStage::Loading;
        }
        for replica in self.replicas.iter_mut().filter(|replica| is_receiving(replica)) {
            replica.stage = stage;
            replica.heard_at = cx.instant();
            if replica.replconf.wants_only_snapshot {
                self.actions.push_back(Action::CloseAfterReplies(replica.id));
            }
        }
    }

    /// Frees the snapshot for another purpose. The replicas will ask again.
    pub fn cancel_full_sync(&mut self) {
        self.close_replicas_if(is_receiving);
        self.abandon_transfer();
    }

    fn fail_transfer(&mut self, error: &io::Error) {
        tracing::warn!("Cannot send a snapshot to replicas: {error}");
        self.cancel_full_sync();
    }

    pub(super) fn abandon_transfer(&mut self) {
        let Some(transfer) = self.transfer.take() else { return };
        self.actions.push_back(Action::AbandonSnapshot);
        if let Form::Saving(path) = transfer.form {
            self.remove_sync_file(path);
        }
    }

    /// Sends a line break each second to the replicas whose snapshot has yet to start.
    pub(super) fn reassure_waiting_replicas(&mut self, cx: &Context) {
        let tick: Nanos = SECOND / cx.settings.hz;
        if cx.instant() % SECOND >= tick {
            return;
        }
        let is_saving = matches!(self.transfer, Some(Transfer { form: Form::Saving(_), .. }));
        self.send_to(
            |replica| replica.stage == ReplicaStage::Waiting || (is_saving && is_receiving(replica)),
            |output| output.raw(b"\n"),
        );
    }
}
