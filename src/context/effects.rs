//! The stream of deterministic commands that repeats every change, for the AOF and for replicas.
//!
//! A command that changed data is repeated as it was sent, unless it calls `emit` or `suppress`.

use std::ops::Range;

use bitflags::bitflags;

use crate::resp::{Argv, encode_command, number};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 1 << 1;
    }
}

/// Encoded commands that wait to be taken.
#[derive(Default)]
struct Stream {
    bytes: Vec<u8>,
    /// The database that its reader has selected.
    database: Option<usize>,
}

struct Effect {
    database: usize,
    targets: Targets,
    bytes: Range<usize>,
}

#[derive(Default)]
pub struct Effects {
    enabled: Targets,
    /// Targets that commands are kept from for now, as a script can ask.
    pub muted: Targets,
    /// What the running command has emitted. It follows any expiry that the command caused.
    emitted: Vec<(Targets, Range<usize>)>,
    replaces_command: bool,
    /// What follows the running command's effects.
    also_propagated: Vec<Effect>,
    /// The effects of the current atomic step.
    step: Vec<Effect>,
    step_bytes: Vec<u8>,
    /// Without one, the step is a run of expiries or evictions, each of which stands alone.
    step_has_command: bool,
    is_abandoned: bool,
    streams: [Stream; 2],
}

impl Effects {
    /// A larger buffer is not kept for the next step.
    const KEPT_BYTES: usize = 256 << 10;

    #[inline]
    pub fn is_enabled(&self) -> bool {
        !self.enabled.is_empty()
    }

    /// Starts or stops one target's stream.
    pub fn enable(&mut self, target: Targets, on: bool) {
        self.enabled.set(target, on);
        *self.stream(target) = Stream::default();
        if !self.is_enabled() {
            // The step that is under way will not be finished.
            self.step.clear();
        }
    }

    fn stream(&mut self, target: Targets) -> &mut Stream {
        &mut self.streams[usize::from(target == Targets::REPLICAS)]
    }

    /// One target's commands so far, for its consumer to empty.
    pub fn output(&mut self, target: Targets) -> &mut Vec<u8> {
        &mut self.stream(target).bytes
    }

    pub fn buffered(&self, target: Targets) -> &[u8] {
        &self.streams[usize::from(target == Targets::REPLICAS)].bytes
    }

    /// The database that the target's stream has selected.
    pub fn selected(&self, target: Targets) -> Option<usize> {
        self.streams[usize::from(target == Targets::REPLICAS)].database
    }

    /// Whether there are changes that have not reached the streams yet.
    pub fn has_open_step(&self) -> bool {
        !self.step.is_empty() || !self.emitted.is_empty()
    }

    /// Makes the target's stream select a database again, for a reader that starts here.
    pub fn restart(&mut self, target: Targets) {
        self.stream(target).database = None;
    }

    /// Repeats the running command as `command` instead. Several calls give several commands.
    #[inline]
    pub fn emit(&mut self, command: &[&[u8]]) {
        self.emit_to(Targets::all(), command.iter().copied());
    }

    #[inline]
    pub fn emit_to<'a>(&mut self, targets: Targets, command: impl ExactSizeIterator<Item = &'a [u8]>) {
        if self.is_enabled() {
            let start = self.step_bytes.len();
            encode_command(&mut self.step_bytes, command);
            self.emitted.push((targets, start..self.step_bytes.len()));
            self.replaces_command = true;
        }
    }

    /// The running command is not repeated, whatever it changed.
    pub fn suppress(&mut self) {
        self.replaces_command = self.is_enabled();
    }

    /// Drops the effects of a step that a shutdown has cut short, so that no reader gets half of it.
    pub fn abandon_step(&mut self) {
        self.is_abandoned = true;
    }

    /// Adds what the keyspace did on its own.
    pub fn add_encoded(&mut self, database: usize, command: &[u8]) {
        let effect = self.keep(database, Targets::all(), command);
        self.step.push(effect);
    }

    /// Adds what the keyspace did on top of the running command.
    pub fn also_propagate(&mut self, database: usize, command: &[u8]) {
        let effect = self.keep(database, Targets::all() - self.muted, command);
        self.also_propagated.push(effect);
    }

    fn keep(&mut self, database: usize, targets: Targets, command: &[u8]) -> Effect {
        let start = self.step_bytes.len();
        self.step_bytes.extend_from_slice(command);
        Effect { database, targets, bytes: start..self.step_bytes.len() }
    }

    pub fn finish_command(&mut self, database: usize, argv: Argv, changed_data: bool) {
        if changed_data && !self.replaces_command {
            self.emit_to(Targets::all(), argv.iter());
        }
        self.replaces_command = false;
        self.step_has_command |= !self.emitted.is_empty();
        let effects = self.emitted.drain(..).map(|(targets, bytes)| Effect {
            database,
            targets: targets - self.muted,
            bytes,
        });
        self.step.extend(effects);
        self.step.append(&mut self.also_propagated);
    }

    /// Moves the step's effects to the streams, inside MULTI and EXEC if a command depends on others.
    /// False if there were none.
    pub fn finish_step(&mut self) -> bool {
        let atomic = std::mem::take(&mut self.step_has_command);
        if self.step.is_empty() || self.is_abandoned {
            return false;
        }
        for (target, stream) in
            Targets::all().iter().zip(&mut self.streams).filter(|(target, _)| self.enabled.contains(*target))
        {
            let effects = self.step.iter().filter(|effect| effect.targets.contains(target));
            let wrapped = atomic && effects.clone().nth(1).is_some();
            if wrapped {
                stream.push(&[b"MULTI"]);
            }
            for effect in effects {
                if stream.database.replace(effect.database) != Some(effect.database) {
                    stream.push(&[b"SELECT", &number::format_integer(effect.database)]);
                }
                stream.bytes.extend_from_slice(&self.step_bytes[effect.bytes.clone()]);
            }
            if wrapped {
                stream.push(&[b"EXEC"]);
            }
        }
        self.step.clear();
        self.step_bytes.clear();
        if self.step_bytes.capacity() > Self::KEPT_BYTES {
            self.step = Vec::new();
            self.step_bytes = Vec::new();
        }
        true
    }
}

impl Stream {
    fn push(&mut self, command: &[&[u8]]) {
        encode_command(&mut self.bytes, command.iter().copied());
    }
}
