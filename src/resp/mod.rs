//! The wire protocol: requests in, replies out, and Redis's spelling of numbers and errors.

mod args;
mod error;
mod input;
mod long_double;
pub mod number;
mod part;
mod reply;
mod short;

pub use args::{Args, Argv, CommandRun, Keyword, Request};
pub use error::{CommandError, Outcome};
pub use input::{Input, Limits, ProtocolError};
pub use long_double::LongDouble;
pub use part::Part;
pub use reply::{Mark, Protocol, Reply, encode_command};
