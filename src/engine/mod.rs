//! The server without its I/O: given connections, batches of requests and the time, it gives back replies.

mod batch;
mod commit;
mod connections;
mod cron;
mod dispatch;
mod link;
mod plan;

pub use batch::{Batch, Progress, Refusal};
pub use commit::commit;
pub use connections::connect;
pub use cron::Cron;
pub use dispatch::{Turn, run_batches};

use std::rc::Rc;

use crate::clock::Clock;
use crate::commands;
use crate::config::Settings;
use crate::context::{CommandTable, Context, Host};

pub fn new_context(settings: Settings, host: Rc<dyn Host>, clock: Clock, seed: u64) -> Context {
    Context::new(settings, CommandTable::new(commands::FAMILIES), host, clock, seed)
}
