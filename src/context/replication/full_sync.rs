//! Sends one snapshot to all the replicas that wait for one.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::{Replica, ReplicaStage};
use crate::clock::{Nanos, SECOND};
use crate::context::{Close, Context, Purpose, Targets};
use crate::persist::file_sink::FileSink;
use crate::persist::outlet::{Outlet, Parcel};
use crate::persist::storage::Lane;
use crate::resp::Reply;

pub(super) struct Transfer {
    outlet: Outlet,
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

impl Context {
    pub(super) fn advance_transfer(&mut self) {
        if self.replication.transfer.is_none() && self.is_transfer_due() {
            self.begin_transfer();
        }
        if !self.replication.replicas.iter().any(is_receiving) {
            return self.abandon_transfer();
        }
        while let Some(transfer) = &mut self.replication.transfer
            && let Some(parcel) = transfer.outlet.next()
        {
            match parcel {
                Parcel::Piece(piece) => {
                    let allowance = transfer.outlet.usual_backlog();
                    for replica in self.replication.replicas.iter().filter(|replica| is_receiving(replica)) {
                        self.stats.replication_output_bytes += piece.len() as u64;
                        self.clients.send(replica.id, |output| output.raw_shared(piece.clone()));
                        if let Some(client) = self.clients.get_mut(replica.id) {
                            client.unmetered_output = allowance;
                        }
                    }
                }
                Parcel::End(Ok(())) => self.finish_transfer(),
                Parcel::End(Err(error)) => self.fail_transfer(&error),
            }
        }
    }

    fn waiting_replicas(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.replication.replicas.iter().filter(|replica| replica.stage == ReplicaStage::Waiting)
    }

    fn is_transfer_due(&self) -> bool {
        let (waiting, settings) = (self.waiting_replicas(), &self.settings);
        let Some(since) = waiting.clone().map(|replica| replica.heard_at).min() else { return false };
        let is_full_house = (1..=waiting.count()).contains(&settings.repl_diskless_sync_max_replicas);
        let has_waited = self.instant - since >= settings.repl_diskless_sync_delay * SECOND;
        (has_waited || is_full_house || !self.may_skip_disk()) && self.depth == 0 && self.may_begin_snapshot()
    }

    fn may_skip_disk(&self) -> bool {
        self.settings.repl_diskless_sync
            && self.waiting_replicas().all(|replica| replica.introduction.takes_end_mark)
    }

    fn begin_transfer(&mut self) {
        self.absorb_effects();
        self.effects.restart(Targets::REPLICAS);
        let (storage, skips_disk) = (Rc::clone(&self.persistence.storage), self.may_skip_disk());
        let (outlet, history) = (Outlet::new(Rc::clone(&storage)), &self.replication.history);
        let announcement = format!("FULLRESYNC {} {}", history.id, history.offset);
        for replica in &mut self.replication.replicas {
            if replica.stage == ReplicaStage::Waiting {
                (replica.stage, replica.sent) = (ReplicaStage::Receiving, history.offset);
                replica.heard_at = self.instant;
                if replica.uses_offsets {
                    self.clients.send(replica.id, |output| output.simple(&announcement));
                }
            }
        }
        tracing::info!(
            "Starting a snapshot for replicas, to {}",
            if skips_disk { "sockets" } else { "disk" }
        );
        let form = if skips_disk {
            let (mark, sink) = (self.random_id(), outlet.sink(&self.settings));
            self.send_to_receivers(|output| output.raw(format!("$EOF:{mark}\r\n").as_bytes()));
            self.begin_snapshot(Purpose::FullSync, &[], Box::new(sink), Box::new(|_, _| {}));
            Form::Marked(mark)
        } else {
            let path = Path::new(&self.settings.dir).join(format!("temp-sync-{}.rdb", &self.run_id[..12]));
            let sink =
                FileSink::new(storage, &self.settings, path.with_extension("part"), path.clone(), true);
            self.begin_snapshot(Purpose::FullSync, &[], Box::new(sink), Box::new(Self::send_saved_file));
            Form::Saving(path)
        };
        self.replication.transfer = Some(Transfer { outlet, form });
    }

    fn send_saved_file(&mut self, saved: io::Result<u64>) {
        let Some(Transfer { outlet, form }) = &mut self.replication.transfer else { return };
        let Form::Saving(path) = std::mem::replace(form, Form::Sized) else { return };
        let opened = saved.and_then(|_| self.persistence.storage.disk().read(&path, 0));
        let len = opened.map(|(file, len)| {
            outlet.send_file(file, len);
            len
        });
        self.remove_sync_file(path);
        match len {
            Ok(len) => self.send_to_receivers(|output| output.raw(format!("${len}\r\n").as_bytes())),
            Err(error) => self.fail_transfer(&error),
        }
    }

    fn remove_sync_file(&self, path: PathBuf) {
        let disk = self.persistence.storage.disk();
        // It may never have been finished.
        self.persistence.storage.submit(Lane::Snapshots, Box::new(move || drop(disk.remove(&path))));
    }

    fn send_to_receivers(&mut self, write: impl Fn(&mut Reply)) {
        for replica in self.replication.replicas.iter().filter(|replica| is_receiving(replica)) {
            self.clients.send(replica.id, &write);
        }
    }

    fn finish_transfer(&mut self) {
        let mut stage = ReplicaStage::Online;
        if let Some(Transfer { form: Form::Marked(mark), .. }) = self.replication.transfer.take() {
            self.send_to_receivers(|output| output.raw(mark.as_bytes()));
            stage = ReplicaStage::Loading;
        }
        let mut served = Vec::new();
        for replica in self.replication.replicas.iter_mut().filter(|replica| is_receiving(replica)) {
            (replica.stage, replica.heard_at) = (stage, self.instant);
            served.extend(replica.introduction.wants_only_snapshot.then_some(replica.id));
        }
        served.into_iter().for_each(|id| self.close_client(id, Close::AfterReplies));
    }

    /// Frees the snapshot for another purpose. The replicas will ask again.
    pub(in crate::context) fn cancel_full_sync(&mut self) {
        self.close_replicas_if(|_, replica| is_receiving(replica));
        self.abandon_transfer();
    }

    fn fail_transfer(&mut self, error: &io::Error) {
        tracing::warn!("Cannot send a snapshot to replicas: {error}");
        self.cancel_full_sync();
    }

    pub(super) fn abandon_transfer(&mut self) {
        let Some(transfer) = self.replication.transfer.take() else { return };
        self.abandon_snapshot(Purpose::FullSync);
        if let Form::Saving(path) = transfer.form {
            self.remove_sync_file(path);
        }
    }

    /// Sends a line break each second to the replicas whose snapshot has yet to start.
    pub(super) fn reassure_waiting_replicas(&mut self) {
        let tick: Nanos = SECOND / self.settings.hz;
        if self.instant % SECOND >= tick {
            return;
        }
        let is_saving = matches!(self.replication.transfer, Some(Transfer { form: Form::Saving(_), .. }));
        for replica in &self.replication.replicas {
            if replica.stage == ReplicaStage::Waiting || (is_saving && is_receiving(replica)) {
                self.clients.send(replica.id, |output| output.raw(b"\n"));
            }
        }
    }
}
