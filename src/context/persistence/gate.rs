//! What loading, a slow or failing disk, or being a replica means for a command.

use crate::config::Fsync;
use crate::context::{Admission, Context, Flags, Resolved};
use crate::resp::{CommandError, Outcome};

const SAVE_FAILED: &str = "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
    disk. Commands that may modify the data set are disabled, because this instance is configured to report errors \
    during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for \
    details about the RDB error.";

impl Context {
    pub(in crate::context) fn needs_gate(&self) -> bool {
        self.persistence.loading.is_some()
            || self.persistence.snapshot.is_some()
            || self.syncs_each_write()
            || self.has_replication_rules()
            || self.check_disk().is_err()
    }

    pub(super) fn syncs_each_write(&self) -> bool {
        self.settings.appendfsync == Fsync::Always && self.persistence.aof.log.is_some()
    }

    /// The error for a write, while writes cannot be kept.
    pub fn check_disk(&self) -> Outcome {
        let (settings, persistence) = (&self.settings, &self.persistence);
        if persistence.is_unavailable() {
            return Ok(());
        }
        if let Some(reason) = persistence.aof.error() {
            return Err(CommandError::line(format!("MISCONF Errors writing to the AOF file: {reason}")));
        }
        let has_failed = persistence.dump.history.failures_in_a_row > 0;
        if has_failed && settings.stop_writes_on_bgsave_error && !settings.save.is_empty() {
            return Err(CommandError::line(SAVE_FAILED));
        }
        Ok(())
    }

    /// The last of the checks in `admit`.
    #[inline(never)]
    pub(in crate::context) fn admit_at_gate(
        &mut self,
        command: Resolved,
        flags: Flags,
        is_queued: bool,
    ) -> Outcome<Admission> {
        if flags.contains(Flags::WRITE) {
            self.check_writable()?;
        } else if command.spec.name == "ping" {
            self.check_disk()?;
        }
        if !flags.contains(Flags::STALE) || !self.all_have(command, Flags::STALE) {
            self.check_fresh()?;
        }
        if self.persistence.loading.is_some() && !self.runs_while_loading(command, flags) {
            return Err(CommandError::Loading);
        }
        Ok(if is_queued {
            Admission::Queue
        } else if !flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            Admission::Run
        } else if self.throttle_if_congested() {
            Admission::Postpone
        } else if self.syncs_each_write() && self.persistence.aof.error().is_none() {
            Admission::RunDurably
        } else {
            Admission::Run
        })
    }

    fn runs_while_loading(&self, command: Resolved, flags: Flags) -> bool {
        if self.persistence.is_unavailable() {
            return self.all_have(command, Flags::LOADING);
        }
        // Sentinel must be able to repoint a replica whose sync has stalled; no snapshot can begin meanwhile.
        !flags.contains(Flags::NO_ASYNC_LOADING) || self.all_have(command, Flags::STALE)
    }

    /// Whether a command has a flag, as have all that it runs.
    fn all_have(&self, command: Resolved, flag: Flags) -> bool {
        let runs_queue = command.spec.flags.contains(Flags::RUNS_QUEUE);
        let queue = self.client().transaction.iter().filter(|_| runs_queue).flat_map(|open| &open.queue);
        queue.map(|(queued, _)| queued).chain([&command]).all(|each| each.spec.flags.contains(flag))
    }
}
