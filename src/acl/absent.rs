//! Commands and categories that Redis 8.8, the modules that come with it, or Valkey 9.1 have, and Mayfly lacks.
//!
//! Users brought from there may have rules about them. Those are kept, and can allow or forbid nothing.

use super::user::is_word;
use crate::context::CommandTable;

const NAMES: &str = "@bloom @cms @cuckoo @json @search @tdigest @timeseries @topk \
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim \
    client|import-source clusterscan trimslots cluster|cancelslotmigrations cluster|flushslot \
    cluster|getslotmigrations cluster|migrateslots cluster|migration cluster|slot-stats cluster|syncslots";

/// How the modules' commands begin.
const PREFIXES: &[&str] =
    &["_ft.", "bf.", "cf.", "cms.", "ft.", "json.", "search.", "tdigest.", "timeseries.", "topk.", "ts."];

/// `subject` is a rule in lower case, without its sign.
pub fn is_absent(subject: &[u8], commands: &CommandTable) -> bool {
    let is_known = NAMES.split(' ').any(|name| name.as_bytes() == subject)
        || PREFIXES.iter().any(|prefix| subject.starts_with(prefix.as_bytes()));
    is_known && is_word(subject) && commands.by_full_name(subject).is_none()
}
