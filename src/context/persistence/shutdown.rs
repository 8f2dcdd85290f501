//! Making the data safe before the server stops.

use std::io;

use super::Purpose;
use crate::context::Context;
use crate::persist::storage::Lane;
use crate::resp::CommandError;

#[derive(Clone, Copy, Default)]
pub struct Shutdown {
    /// Whether to write the dump file. By default, if there are save points.
    pub saves: Option<bool>,
    /// Stops even if the data cannot be made safe.
    pub is_forced: bool,
}

impl Shutdown {
    pub const FAILED: CommandError = CommandError::Message("Errors trying to SHUTDOWN. Check logs.");
}

impl Context {
    /// Saves what has to be saved, and sets `stopping` unless that fails and the stop is not forced.
    pub fn shut_down(&mut self, how: Shutdown) -> io::Result<()> {
        if self.persistence.loading.is_some() {
            self.close_link();
        }
        let outcome = if self.persistence.loading.is_some() { Ok(()) } else { self.make_safe(how) };
        if let Err(error) = &outcome {
            let consequence = if how.is_forced { "stopping all the same" } else { "not stopping" };
            tracing::warn!("The data is not safe on disk, {consequence}: {error}");
        }
        if outcome.is_ok() || how.is_forced {
            self.stopping = true;
            self.take_snapshot();
            self.persistence.storage.wait(Lane::Snapshots);
        }
        outcome
    }

    fn make_safe(&mut self, how: Shutdown) -> io::Result<()> {
        let is_mid_write = self.scripts.busy.as_ref().is_some_and(|busy| busy.has_written);
        let logged = if self.persistence.aof.lacks_base() && !is_mid_write {
            self.rewrite_now()
        } else {
            self.sync_aof()
        };
        // NOSAVE is the way out of a server whose disk is gone.
        let logged = logged.or_else(|error| if how.saves == Some(false) { Ok(()) } else { Err(error) });
        if !how.saves.unwrap_or(!self.settings.save.is_empty()) {
            return logged;
        }
        if is_mid_write {
            tracing::warn!("Not saving, because a script is half way through its writes");
            return logged;
        }
        self.save().and(logged)
    }

    /// Writes a base for an AOF that has none, while everyone waits.
    pub(super) fn rewrite_now(&mut self) -> io::Result<()> {
        if self.snapshot_for(Purpose::AofBase).is_none() {
            self.cancel_full_sync();
            self.take_snapshot();
            self.begin_rewrite()?;
        }
        self.finish_snapshot_now(Purpose::AofBase);
        if self.persistence.aof.lacks_base() {
            return Err(io::Error::other("cannot write the AOF's base; the log says why"));
        }
        self.sync_aof()
    }
}
