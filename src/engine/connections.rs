//! Which connections are let in, and what they may send.

use std::sync::Arc;

use crate::context::{ClientId, Close, Context, Link, Peer};
use crate::resp::Limits;

/// Enough for AUTH and HELLO, and too little to be a lever for someone without the password.
const UNAUTHENTICATED_BUFFER: usize = 1 << 20;

const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode because protected mode is enabled and no password \
    is set for the default user. Only connections from the loopback interface are accepted. To connect from elsewhere, \
    set a password with requirepass, or turn protected-mode off if no untrusted host can reach this server.";

/// Registers a new connection, and returns the limits for its input. One that is refused gets a notice.
pub fn connect(context: &mut Context, id: ClientId, peer: Peer, link: Arc<Link>) -> Limits {
    context.sync_clocks();
    let refusal = if context.clients.is_full(context.settings.maxclients) {
        Some("ERR max number of clients reached")
    } else {
        (context.settings.protected_mode && !context.requires_password() && !peer.is_local())
            .then_some(PROTECTED_MODE)
    };
    tracing::debug!("Accepted {}", peer.addresses().0);
    context.add_client(id, peer, link);
    if let Some(refusal) = refusal {
        context.stats.connections_rejected += 1;
        context.clients.send(id, |output| output.error(refusal.as_bytes()));
        context.close_client(id, Close::AfterReplies);
    } else {
        context.stats.connections_received += 1;
    }
    input_limits(context, !context.requires_password())
}

#[inline]
pub(super) fn input_limits(context: &Context, authenticated: bool) -> Limits {
    let limit = context.settings.client_query_buffer_limit;
    let max_buffered = if authenticated { limit } else { limit.min(UNAUTHENTICATED_BUFFER) };
    Limits { max_bulk: context.settings.proto_max_bulk_len, max_buffered, authenticated }
}
