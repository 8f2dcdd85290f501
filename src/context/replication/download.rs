//! Loads the primary's snapshot as it arrives. The old data is served until the new has proved sound, if both fit.

use std::io;

use super::history::parse_offset;
use super::upstream::{Intake, Stage};
use crate::context::{ClientFlags, Context};
use crate::persist::loader::Aux;
use crate::persist::pipe::Pipe;

const MARK_LEN: usize = 40;
/// The share of the machine's or the container's memory that the old and the new data may fill together.
const BOTH_PERCENT: usize = 75;

/// How the snapshot's end is found.
pub(super) enum Extent {
    BytesLeft(u64),
    Mark([u8; MARK_LEN]),
}

impl Extent {
    pub fn parse(text: &[u8]) -> Option<Self> {
        match text.strip_prefix(b"EOF:") {
            Some(mark) => mark.try_into().ok().map(Self::Mark),
            None => parse_offset(text).map(Self::BytesLeft),
        }
    }

    /// Takes what surely belongs to the snapshot, and tells whether that is the last of it.
    fn take(&mut self, input: &mut Vec<u8>) -> (Vec<u8>, bool) {
        let (len, is_last) = match self {
            Self::BytesLeft(left) => {
                let len = (*left).min(input.len() as u64);
                *left -= len;
                (len as usize, *left == 0)
            }
            Self::Mark(mark) => (input.len().saturating_sub(MARK_LEN), input.ends_with(mark)),
        };
        let rest = if is_last && matches!(self, Self::Mark(_)) { Vec::new() } else { input[len..].to_vec() };
        input.truncate(len);
        (std::mem::replace(input, rest), is_last)
    }
}

pub(super) struct Download {
    extent: Extent,
    /// Missing once everything has arrived.
    pipe: Option<Pipe>,
    is_paused: bool,
    /// Past this many bytes the old data has to go.
    room: usize,
}

impl Context {
    pub(super) fn begin_download(&mut self, id: String, offset: u64, extent: Extent) -> io::Result<()> {
        tracing::info!("MASTER <-> REPLICA sync: receiving a snapshot");
        let (pipe, source) = Pipe::new(self.persistence.storage.waker());
        let len = if let Extent::BytesLeft(len) = extent { len } else { 0 };
        self.load_rdb(Box::new(source), len, true, move |cx, outcome| {
            cx.finish_download(id, offset, outcome)
        })?;
        self.set_load_in_background(true);
        let supply = self.host.memory_supply();
        let room = supply.container.unwrap_or(usize::MAX).min(supply.ram) / 100 * BOTH_PERCENT;
        self.set_stage(Stage::Downloading(Download { extent, pipe: Some(pipe), is_paused: false, room }));
        Ok(())
    }

    fn running_download(&mut self) -> Option<&mut Download> {
        match &mut self.replication.upstream.as_mut()?.stage {
            Stage::Downloading(download) => Some(download),
            _ => None,
        }
    }

    pub(super) fn download(&mut self, input: &mut Vec<u8>) -> Intake {
        let Some(download) = self.running_download() else { return Intake::NeedsMore };
        if let Some(pipe) = &download.pipe {
            let (piece, is_last) = download.extent.take(input);
            pipe.send(piece);
            if is_last {
                download.pipe = None;
            } else if !pipe.is_full() {
                return Intake::NeedsMore;
            }
        }
        download.is_paused = true;
        self.client_mut().flags |= ClientFlags::POSTPONED;
        Intake::Paused
    }

    /// Being killed for lack of memory would lose the old data too, and again after each restart.
    pub(super) fn drop_old_data_if_cramped(&mut self) {
        let is_cramped = self
            .running_download()
            .map(|download| download.room)
            .is_some_and(|room| self.counted_memory() > room);
        if !is_cramped || self.depth != 0 || self.db.key_count() == 0 {
            return;
        }
        tracing::warn!("Dropping the old data before the sync has ended: there is no memory for both");
        self.flush(0..self.db.databases().len(), true);
        let id = self.random_id();
        self.restart_history(id, 0, false);
        self.set_load_in_background(false);
        if self.settings.appendonly {
            self.switch_aof();
        }
    }

    pub(super) fn resume_download(&mut self) {
        if let Some(download) = self.running_download()
            && download.is_paused
            && download.pipe.as_ref().is_some_and(Pipe::has_room)
        {
            download.is_paused = false;
            self.resume_link();
        }
    }

    fn resume_link(&mut self) {
        if let Some(link) = self.replication.upstream.as_ref().and_then(|upstream| upstream.link) {
            self.clients.resume(link, self.instant);
        }
    }

    /// Whether a snapshot has arrived in full, and is only waiting for the loader.
    #[cfg(test)]
    pub fn has_whole_download(&mut self) -> bool {
        self.running_download().is_some_and(|download| download.pipe.is_none())
    }

    fn finish_download(&mut self, id: String, offset: u64, outcome: io::Result<Aux>) {
        let Some(has_arrived) = self.running_download().map(|download| download.pipe.is_none()) else {
            return;
        };
        let aux = match outcome {
            Ok(aux) => aux,
            Err(error) => return self.fail_link(format_args!("cannot load its snapshot: {error}")),
        };
        tracing::info!("MASTER <-> REPLICA sync: Finished with success, {} keys", self.db.key_count());
        self.adopt_history(id, offset, &aux);
        self.db.dirty += self.db.key_count() as u64 + 1;
        if self.settings.appendonly {
            self.switch_aof();
        }
        if has_arrived {
            self.begin_streaming();
            self.resume_link();
        } else {
            self.fail_link("its snapshot ended too early");
        }
    }
}
