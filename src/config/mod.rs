//! The directives: their syntax, their defaults, and how CONFIG reads and changes them.

mod access;
mod address;
mod cluster;
mod command;
mod compression;
pub mod directive;
pub mod error;
mod limits;
mod operation;
mod prefix_rules;
mod replay;

pub mod settings;
pub mod syntax;
pub mod text;
pub mod unsupported;
mod values;

pub use access::ChannelDefault;
pub use address::Address;
pub use cluster::{BUS_PORT_OFFSET, EndpointType, NodeName, SlotMetrics};
pub use command::SetError;
pub use compression::ValueCompression;
pub use directive::{help_text, is_secret};
pub use error::{ConfigError, describe as describe_io_error};
pub use limits::{MemorySupply, Sizing};
pub use operation::{CertificateUser, ClientCertificates, LogFormat, Supervisor};
pub use prefix_rules::PrefixRules;
pub use replay::{PropagationErrors, RdbFormat};
pub use settings::Settings;
pub use text::{lines_of_text, read_limited};
pub use values::{
    Allow, EventClasses, Fsync, LogLevel, Named, OutputLimit, OutputLimits, Policy, Rule, Scope,
    ShutdownOptions,
};
