//! The few things for which a command needs the world outside the engine.

use std::path::PathBuf;
use std::time::Duration;

use super::Context;
use crate::config::{MemorySupply, SetError, Settings};

#[derive(Default)]
pub struct Process {
    pub id: u32,
    pub executable: PathBuf,
    pub user_time: Duration,
    pub system_time: Duration,
}

pub trait Host {
    /// Makes new settings take effect on listeners and the log. After an error the old ones still hold.
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError>;

    fn rewrite_config(&self, settings: &Settings) -> std::io::Result<()>;

    fn process(&self) -> Process;

    fn memory_supply(&self) -> MemorySupply;

    /// The process's resident bytes.
    fn resident_memory(&self) -> usize;

    /// Lets other clients be answered in the middle of a command flagged `MAY_RUN_LONG`.
    fn serve_others(&self, context: &mut Context);
}
