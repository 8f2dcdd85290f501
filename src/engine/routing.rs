//! In cluster mode, whether a command's keys are served here: for clients, transactions, scripts and waiters.

use super::{Engine, Permissions};
use crate::clients::{Client, ClientFlags, Peer};
use crate::cluster::{Cluster, KeyCounts, Redirect, SlotRequest};
use crate::context::{Flags, KeySpec, Resolved, Topic};
use crate::resp::{Argv, CommandError, CommandRun, Outcome};
use crate::slot::{self, Slot};

/// Shows `visit` a command's keys, or its shard channels.
#[inline]
fn visit_keys<'a>(command: Resolved, argv: Argv<'a>, visit: impl FnMut(&'a [u8])) {
    let keys = &command.spec.keys;
    let mut specs = keys.specs();
    match (specs.next(), specs.next()) {
        (None, _) => {}
        (Some((KeySpec::Range { .. }, _)), None) => {
            keys.leading(argv.len()).filter_map(|index| argv.get(index)).for_each(visit);
        }
        // If the count of keys is not valid, the command itself says so.
        _ => keys.find(argv).into_iter().flatten().filter_map(|(index, _)| argv.get(index)).for_each(visit),
    }
}

/// A command, and for EXEC the commands that it will run.
#[derive(Clone, Copy)]
struct Subject<'a> {
    command: Resolved,
    argv: Argv<'a>,
    client: &'a Client,
}

impl<'a> Subject<'a> {
    #[inline]
    fn visit_keys(self, mut visit: impl FnMut(Resolved, &'a [u8])) {
        match &self.client.transaction {
            Some(transaction) if self.command.spec.flags.contains(Flags::RUNS_QUEUE) => {
                for (command, request) in &transaction.queue {
                    visit_keys(*command, request.argv(), |key| visit(*command, key));
                }
            }
            _ => visit_keys(self.command, self.argv, |key| visit(self.command, key)),
        }
    }
}

impl Engine {
    /// Whether the current client has come in by the port for TLS, and so is told of other nodes' such ports.
    pub fn client_uses_tls(&self) -> bool {
        self.uses_tls(self.client())
    }

    fn uses_tls(&self, client: &Client) -> bool {
        match client.peer {
            Peer::Tcp { local, .. } => local.port() == self.cx.settings.tls_port,
            Peer::Unix { .. } | Peer::Internal => self.cx.settings.tls_cluster,
        }
    }

    /// The slot of the command's keys, if it has any. `flags` are those by which it is admitted.
    fn route<'a>(
        &self,
        cluster: &'a Cluster,
        command: Resolved,
        argv: Argv,
        flags: Flags,
    ) -> Result<Option<Slot>, Redirect<'a>> {
        let client = self.client();
        let subject = Subject { command, argv, client };
        let mut first = None;
        let mut is_spread = false;
        let mut is_pubsub = true;
        subject.visit_keys(|command, key| {
            let slot = slot::of_key(key);
            is_spread |= *first.get_or_insert(slot) != slot;
            is_pubsub &= command.spec.flags.contains(Flags::PUBSUB);
        });
        let Some(slot) = first else { return Ok(None) };
        if is_spread {
            return Err(Redirect::CrossSlot);
        }
        if cluster.serves_outright(slot) {
            return Ok(first);
        }
        let request = SlotRequest {
            slot,
            is_write: flags.contains(Flags::WRITE),
            is_pubsub,
            is_asking: client.is(ClientFlags::ASKING) || flags.contains(Flags::ASKING),
            accepts_replica: client.is(ClientFlags::READONLY),
            moves_keys: command.spec.flags.contains(Flags::MOVES_KEYS),
        };
        cluster.route(&self.cx.settings, request, || self.count_keys(subject)).map(|()| first)
    }

    fn count_keys(&self, subject: Subject) -> KeyCounts {
        let db = &self.cx.db;
        let mut counts = KeyCounts::default();
        let mut first = None;
        subject.visit_keys(|command, key| {
            if command.spec.flags.contains(Flags::PUBSUB) {
                return;
            }
            counts.are_several |= *first.get_or_insert(key) != key;
            if db.dict().get(key).is_some_and(|item| db.is_visible(item)) {
                counts.present += 1;
            } else {
                counts.missing += 1;
            }
        });
        counts
    }

    /// For EXEC, `flags` include those of the queued commands.
    #[inline(never)]
    pub(super) fn route_client(&mut self, command: Resolved, argv: Argv, flags: Flags) -> Outcome {
        let Some(membership) = &self.membership else { return Ok(()) };
        let slot = self
            .route(&membership.cluster, command, argv, flags)
            .map_err(|redirect| redirect.error(&self.cx.settings, self.client_uses_tls()))?;
        if let Some(membership) = &mut self.membership {
            membership.current_slot = slot;
        }
        Ok(())
    }

    /// A blocked client runs its command again. If it was let in by ASKING, that still holds.
    pub(super) fn route_woken(&mut self, command: Resolved, argv: Argv) -> Outcome {
        self.route_client(command, argv, command.spec.flags | Flags::ASKING)
    }

    /// A script cannot be redirected half way, so it gets an error instead.
    #[inline(never)]
    pub(super) fn route_script_call(
        &self,
        command: Resolved,
        argv: Argv,
        permissions: &mut Permissions,
    ) -> Outcome {
        // The server's own client replays what has been decided already.
        let Some(membership) = self.membership.as_ref().filter(|_| !self.cx.is_replaying()) else {
            return Ok(());
        };
        let name = command.spec.name;
        let problem = match self.route(&membership.cluster, command, argv, command.spec.flags) {
            Ok(None) => return Ok(()),
            Ok(Some(slot))
                if permissions.may_cross_slots || *permissions.slot.get_or_insert(slot) == slot =>
            {
                return Ok(());
            }
            Ok(Some(_)) => "Script attempted to access keys that do not hash to the same slot".into(),
            Err(Redirect::CrossSlot) => {
                format!(
                    "Command '{name}' in script attempted to access keys that don't hash to the same slot"
                )
            }
            Err(Redirect::TryAgain) => format!(
                "Unable to execute command '{name}' in script because undeclared keys were accessed \
                 during rehashing of the slot"
            ),
            Err(Redirect::Unserved) => "Script attempted to access a slot not served".into(),
            Err(Redirect::Down) => "Script attempted to execute a command while the cluster is down".into(),
            Err(Redirect::DownForWrites) => {
                "Script attempted to execute a write command while the cluster is down and readonly".into()
            }
            Err(Redirect::Moved(..) | Redirect::Ask(..)) => {
                "Script attempted to access a non local key in a cluster node".into()
            }
        };
        Err(CommandError::line(format!("ERR {problem}")))
    }

    /// How many commands at the head of a run can share the admission of the first, which is always among them.
    #[inline(never)]
    pub(super) fn routable_len(&self, command: Resolved, run: CommandRun) -> usize {
        let Some(membership) = &self.membership else { return usize::MAX };
        let is_served = |&argv: &Argv| {
            let mut first = None;
            let mut is_served = true;
            visit_keys(command, argv, |key| {
                let slot = slot::of_key(key);
                is_served &= *first.get_or_insert(slot) == slot && membership.cluster.serves_outright(slot);
            });
            is_served
        };
        1 + run.skip(1).take_while(is_served).count()
    }

    /// Sends away the blocked clients, and ends the subscriptions, whose slots are no longer served here.
    pub(super) fn reroute_waiting_clients(&mut self) {
        for id in self.clients.blocking.waiting_clients() {
            let client = self.clients.registry.get(id);
            if let Some(error) = client.and_then(|client| self.redirect_of_waiter(client)) {
                self.unblock(id, Some(error));
            }
        }
        let Some(membership) = &mut self.membership else { return };
        let slots = membership.cluster.primary_or_self(membership.cluster.myself()).slots.clone();
        let gone = membership.shard_slots.difference(&slots);
        membership.shard_slots = slots;
        if gone.is_empty() {
            return;
        }
        membership.usage.forget(&gone);
        let mut ended = Vec::new();
        for (channel, subscribers) in self.clients.pubsub.subscribers(Topic::ShardChannel) {
            if gone.contains(slot::of_key(channel)) {
                ended.extend(subscribers.iter().map(|&id| (id, channel.clone())));
            }
        }
        ended.sort_unstable();
        for (id, channel) in ended {
            self.clients.pubsub.dismiss_from_shard_channel(&mut self.clients.registry, id, &channel);
        }
    }

    fn redirect_of_waiter(&self, client: &Client) -> Option<CommandError> {
        let cluster = &self.membership.as_ref()?.cluster;
        let (command, key) = self.clients.blocking.awaited_key(client.id)?;
        let request = SlotRequest {
            slot: slot::of_key(key),
            is_write: command.spec.flags.contains(Flags::WRITE),
            is_pubsub: false,
            is_asking: true,
            accepts_replica: client.is(ClientFlags::READONLY),
            moves_keys: false,
        };
        // It waits for a key that is missing, so it stays until the whole slot has moved.
        let redirect = cluster.route(&self.cx.settings, request, KeyCounts::default).err()?;
        Some(redirect.error(&self.cx.settings, self.uses_tls(client)))
    }
}
