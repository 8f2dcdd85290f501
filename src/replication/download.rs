//! Loads the primary's snapshot as it arrives. The old data is served until the new has proved sound, if both fit.

use std::io;

use super::history::parse_offset;
use super::pipe::Pipe;
use super::upstream::{Stage, SyncProgress};
use super::{Action, Replication};
use crate::context::Context;
use crate::rdb::{self, Aux, Problem};

const MARK_LEN: usize = 40;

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

/// Whether a load has failed over data that is sound, and so would fail again.
fn is_unsupported(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<rdb::Error>());
    error.kind() == io::ErrorKind::Unsupported
        || cause.is_some_and(|cause| matches!(cause.problem, Problem::Unsupported(_)))
}

pub(super) struct Download {
    extent: Extent,
    /// Missing once everything has arrived.
    pipe: Option<Pipe>,
    is_paused: bool,
    /// The stream's id and offset at the snapshot's instant.
    id: String,
    offset: u64,
}

impl Replication {
    pub(super) fn begin_download(&mut self, id: String, offset: u64, extent: Extent) {
        tracing::info!("MASTER <-> REPLICA sync: receiving a snapshot");
        let (pipe, source) = Pipe::new(self.storage.waker());
        let len = if let Extent::BytesLeft(len) = extent { len } else { 0 };
        self.actions.push_back(Action::BeginLoad { source: Box::new(source), len });
        self.set_stage(Stage::Downloading(Download {
            extent,
            pipe: Some(pipe),
            is_paused: false,
            id,
            offset,
        }));
    }

    fn running_download(&mut self) -> Option<&mut Download> {
        match &mut self.upstream.as_mut()?.stage {
            Stage::Downloading(download) => Some(download),
            _ => None,
        }
    }

    pub(super) fn download(&mut self, input: &mut Vec<u8>) -> SyncProgress {
        let Some(download) = self.running_download() else { return SyncProgress::NeedsMore };
        if let Some(pipe) = &download.pipe {
            let (piece, is_last) = download.extent.take(input);
            pipe.send(piece);
            if is_last {
                download.pipe = None;
            } else if !pipe.is_full() {
                return SyncProgress::NeedsMore;
            }
        }
        download.is_paused = true;

        SyncProgress::Paused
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
        self.actions.extend(self.link().map(Action::Resume));
    }

    /// Whether a snapshot has arrived in full, and is only waiting for the loader.
    #[cfg(test)]
    pub fn has_whole_download(&mut self) -> bool {
        self.running_download().is_some_and(|download| download.pipe.is_none())
    }

    /// Follows the load that `Action::BeginLoad` asked for, however it ended.
    pub fn finish_download(&mut self, cx: &mut Context, outcome: io::Result<Aux>) {
        let Some(download) = self.running_download() else { return };
        let has_arrived = download.pipe.is_none();
        let id = download.id.clone();
        let offset = download.offset;
        let aux = match outcome {
            Ok(aux) => aux,
            Err(error) if is_unsupported(&error) => {
                return self.halt_at_snapshot(cx, format!("the primary's snapshot is refused: {error}"));
            }
            Err(error) => return self.fail_link(cx, format_args!("cannot load its snapshot: {error}")),
        };
        tracing::info!("MASTER <-> REPLICA sync: Finished with success, {} keys", cx.db.key_count());
        self.adopt_history(cx, id, offset, &aux);
        cx.db.count_changes(cx.db.key_count() as u64 + 1);
        self.actions.push_back(Action::RestartAof);
        if has_arrived {
            self.begin_streaming(cx);
            self.resume_link();
        } else {
            self.fail_link(cx, "its snapshot ended too early");
        }
    }
}
