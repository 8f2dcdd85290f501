//! When values are compressed.

use super::Named;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ValueCompression {
    /// Once memory runs short.
    #[default]
    Auto,
    /// Also whenever a value has gone unused for a while.
    Always,
    No,
}

impl Named for ValueCompression {
    const NAMES: &[(&str, Self)] = &[("auto", Self::Auto), ("always", Self::Always), ("no", Self::No)];
}
