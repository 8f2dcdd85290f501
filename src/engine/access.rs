//! Joins the ACL to clients: logging in, checking a command, and what a change of users means for connections.

use std::io;
use std::path::Path;

use super::Engine;
use crate::acl::{Denial, Place, Reason, User, Vocabulary, acl_file};
use crate::clients::{Client, ClientFlags, Close};
use crate::config::describe_io_error;
use crate::context::{ClientId, Flags, Resolved, Topic};
use crate::resp::{Argv, CommandError, Outcome};

impl Engine {
    /// Renames commands and creates users as the settings say. The server must not serve after an error.
    pub fn set_up_access(&mut self) -> Result<(), String> {
        let settings = &self.cx.settings;
        for [old, new] in &settings.rename_command {
            self.commands
                .rename(old, new)
                .map_err(|cause| format!("rename-command {}: {cause}", old.escape_ascii()))?;
        }
        match acl_file(settings) {
            Some(_) if !settings.user.is_empty() => {
                Err("users come either from aclfile or from user lines, but both are given".into())
            }
            Some(path) => self.load_users(&path),
            None => self.acl.load_directives(settings, &self.commands),
        }?;
        match self.cx.settings.password_variable {
            Some(variable) if !self.acl.is_default_password(&self.cx.settings.requirepass) => {
                Err(format!("{variable} would be ignored, because the user 'default' has rules of its own"))
            }
            _ => Ok(()),
        }
    }

    /// Replaces all users with those of the file, or changes nothing.
    pub fn load_users(&mut self, path: &Path) -> Result<(), String> {
        let settings = &self.cx.settings;
        let file = self.host.read_file(path).map_err(|error| {
            format!(
                "Error loading ACLs, opening file '{}': {}",
                settings.aclfile.escape_debug(),
                describe_io_error(&error)
            )
        })?;
        self.acl.load_file(&file, settings, &self.commands)?;
        self.update_logins();
        Ok(())
    }

    pub fn save_users(&self, path: &Path) -> io::Result<()> {
        self.host.replace_file(path, &self.acl.file_text())
    }

    /// Must follow a change of users. Closes each client that has lost its user or a channel that it listens to.
    pub fn update_logins(&mut self) {
        let registry = &self.clients.registry;
        let suits =
            |id, user: &User| registry.get(id).is_none_or(|client| may_keep_subscriptions(user, client));
        for (id, stays) in self.acl.update_logins(Vocabulary::new(&self.commands, &self.cx.settings), suits) {
            let is_authenticated =
                self.clients.registry.get(id).is_some_and(|client| client.is(ClientFlags::AUTHENTICATED));
            self.set_standing(id, is_authenticated);
            if !stays {
                self.close_client(id, if id == self.client().id { Close::AfterReplies } else { Close::Now });
            }
        }
    }

    fn set_standing(&mut self, id: ClientId, is_authenticated: bool) {
        let is_unrestricted = is_authenticated && self.acl.user_of(id).is_some_and(User::is_unrestricted);
        if let Some(client) = self.clients.registry.get_mut(id) {
            client.flags.set(ClientFlags::AUTHENTICATED, is_authenticated);
            client.flags.set(ClientFlags::UNRESTRICTED, is_unrestricted);
        }
    }

    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.client().is(ClientFlags::AUTHENTICATED) || !self.acl.requires_password()
    }

    /// Gives a client the user and the standing of a new connection.
    pub fn log_out(&mut self, id: ClientId) {
        self.acl.log_in_as_default(id);
        self.set_standing(id, !self.acl.requires_password());
    }

    /// After a failure the current client stays who it was. `command` is for the ACL log.
    pub fn log_in(&mut self, name: &[u8], password: &[u8], command: &[u8]) -> Outcome {
        let id = self.client().id;
        if !self.acl.log_in(id, name, password) {
            let place = if self.cx.is_nested() { Place::Exec } else { Place::TopLevel };
            self.log_denial(Reason::Auth, place, command, name);
            return Err(CommandError::line("WRONGPASS invalid username-password pair or user is disabled."));
        }
        self.set_standing(id, true);
        Ok(())
    }

    /// Makes a new client the first enabled user that its certificate names. False if there is none.
    pub(super) fn log_in_by_certificate(&mut self, id: ClientId) -> bool {
        let Some(client) = self.clients.registry.get(id) else { return false };
        let names = &client.connection.certified_names;
        if names.iter().any(|name| self.acl.log_in_without_password(id, name.as_bytes())) {
            self.set_standing(id, true);
            return true;
        }
        if let Some(name) = names.first().map(String::as_bytes) {
            let client = self.describe_client(client);
            self.acl.log.record(&self.cx, Reason::Certificate, Place::TopLevel, name, name, client);
        }
        false
    }

    /// Whether the current client's user may run a command that has the right arity.
    pub fn may_run(&self, command: Resolved, argv: Argv) -> bool {
        self.acl.user_of(self.client().id).is_none_or(|user| user.denial(command, argv).is_none())
    }

    /// Fails, with an entry in the ACL log, unless the current client's user may run the command.
    #[inline(never)]
    pub(super) fn check_access(
        &mut self,
        place: Place,
        needs_login: bool,
        command: Resolved,
        argv: Argv,
    ) -> Outcome {
        if needs_login && !self.is_authenticated() && !command.spec.flags.contains(Flags::NO_AUTH) {
            return Err(CommandError::NoAuth);
        }
        let Some(user) = self.acl.user_of(self.client().id) else { return Ok(()) };
        if let Some(denial) = user.denial(command, argv) {
            return Err(self.deny(denial, place, command, argv));
        }
        if command.spec.flags.contains(Flags::READS_UNNAMED_KEYS) {
            self.cx.call.caller.may_read_any_key = user.may_read_any_key_with(command, argv);
        }
        Ok(())
    }

    #[cold]
    fn deny(&mut self, denial: Denial, place: Place, command: Resolved, argv: Argv) -> CommandError {
        let user = self.acl.user_name_of(self.client().id).to_vec();
        self.log_denial(denial.reason, place, denial.object(command, argv), &user);
        denial.error(place, &user, command, argv)
    }

    fn log_denial(&mut self, reason: Reason, place: Place, object: &[u8], user: &[u8]) {
        let client = self.describe_client(self.client());
        self.acl.log.record(&self.cx, reason, place, object, user, client);
    }

    /// A line of CLIENT LIST, without its end.
    pub fn describe_client(&self, client: &Client) -> String {
        self.clients.describe(client, self.acl.user_name_of(client.id), self.cx.instant())
    }
}

fn may_keep_subscriptions(user: &User, client: &Client) -> bool {
    Topic::ALL
        .into_iter()
        .all(|topic| client.subscriptions.of(topic).iter().all(|name| user.may_subscribe(name, topic)))
}
