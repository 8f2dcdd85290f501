//! Access control: the users, and which of them each client is.
//!
//! A client holds its user as it was last defined, and is handed the new one at every change.

mod check;
mod log;
mod selector;
mod sources;
mod user;

pub use log::{Place, Reason};
pub use selector::Selector;
pub use user::{BadRule, RuleError, User};

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Client, ClientFlags, ClientId, Close, CommandTable, Context};
use crate::config::{ChannelDefault, Settings};
use crate::resp::{CommandError, Outcome};
use user::{Vocabulary, is_word};

/// Who a client is until it logs in. This user always exists.
pub const DEFAULT_USER: &[u8] = b"default";

type Users = BTreeMap<Vec<u8>, Rc<User>>;

pub struct Acl {
    users: Users,
    pub log: log::Log,
}

impl Acl {
    pub(super) fn new(settings: &Settings, commands: &CommandTable) -> Self {
        let default = Rc::new(initial_default_user(settings, commands));
        Self { users: [(DEFAULT_USER.into(), default)].into(), log: log::Log::default() }
    }

    pub fn user(&self, name: &[u8]) -> Option<&User> {
        self.users.get(name).map(Rc::as_ref)
    }

    /// In the order of their names.
    pub fn users(&self) -> impl ExactSizeIterator<Item = &User> {
        self.users.values().map(Rc::as_ref)
    }

    pub fn default_user(&self) -> &Rc<User> {
        &self.users[DEFAULT_USER]
    }
}

/// The default user when nothing but `requirepass` defines it.
fn initial_default_user(settings: &Settings, commands: &CommandTable) -> User {
    let vocabulary = Vocabulary { commands, grants_channels: true };
    let user = User::new(DEFAULT_USER, vocabulary).with_rules(["on", "~*", "+@all"], vocabulary);
    let Ok(mut user) = user else { unreachable!("these rules are valid") };
    user.require_password(&settings.requirepass);
    user
}

pub fn check_user_name(name: &[u8]) -> Result<(), &'static str> {
    match name {
        [] => Err("Usernames can't be empty"),
        _ if is_word(name) => Ok(()),
        _ => Err("Usernames can't contain spaces or null characters"),
    }
}

impl Client {
    pub fn user_name(&self) -> &[u8] {
        self.user.as_ref().map_or(b"(superuser)", |user| &user.name)
    }

    fn set_user(&mut self, user: Rc<User>, is_authenticated: bool) {
        let is_unrestricted = is_authenticated && user.selectors.iter().any(Selector::is_unrestricted);
        self.flags.set(ClientFlags::AUTHENTICATED, is_authenticated);
        self.flags.set(ClientFlags::UNRESTRICTED, is_unrestricted);
        self.user = Some(user);
    }
}

impl Context {
    fn vocabulary(&self) -> Vocabulary<'_> {
        let grants_channels = self.settings.acl_pubsub_default == ChannelDefault::All;
        Vocabulary { commands: &self.commands, grants_channels }
    }

    /// Whether a new client has to log in.
    pub fn requires_password(&self) -> bool {
        let user = self.acl.default_user();
        user.needs_password() || !user.is_enabled
    }

    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.client().is(ClientFlags::AUTHENTICATED) || !self.requires_password()
    }

    /// Gives a client the user and the standing of a new connection.
    pub fn log_out(&mut self, id: ClientId) {
        let (user, is_open) = (Rc::clone(self.acl.default_user()), !self.requires_password());
        if let Some(client) = self.clients.get_mut(id) {
            client.set_user(user, is_open);
        }
    }

    /// After a failure the current client stays who it was. `command` is for the ACL log.
    pub fn log_in(&mut self, name: &[u8], password: &[u8], command: &[u8]) -> Outcome {
        if !User::accepts(self.acl.user(name), password) {
            let place = if self.is_nested() { Place::Exec } else { Place::TopLevel };
            self.log_denial(Reason::Auth, place, command, name);
            return Err(CommandError::line("WRONGPASS invalid username-password pair or user is disabled."));
        }
        let user = Rc::clone(&self.acl.users[name]);
        self.client_mut().set_user(user, true);
        Ok(())
    }

    /// Creates or changes a user: by all of the rules, or not at all.
    pub fn set_user<'a>(
        &mut self,
        name: &[u8],
        rules: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), BadRule> {
        let user = self.acl.user(name).cloned().unwrap_or_else(|| User::new(name, self.vocabulary()));
        self.store_user(user.with_rules(rules, self.vocabulary())?);
        Ok(())
    }

    pub(super) fn requirepass_changed(&mut self) {
        let mut user = User::clone(self.acl.default_user());
        user.require_password(&self.settings.requirepass);
        self.store_user(user);
    }

    fn store_user(&mut self, user: User) {
        if self.acl.users.insert(user.name.clone(), Rc::new(user)).is_some() {
            self.users_changed();
        }
    }

    /// Returns how many of the users existed.
    pub fn delete_users<'a>(&mut self, names: impl Iterator<Item = &'a [u8]> + Clone) -> Outcome<usize> {
        if names.clone().any(|name| name == DEFAULT_USER) {
            return Err(CommandError::Message("The 'default' user cannot be removed"));
        }
        let count = names.filter_map(|name| self.acl.users.remove(name)).count();
        self.users_changed();
        Ok(count)
    }

    /// Hands out the new definitions, and closes each client that has lost its user or a channel that it listens to.
    fn users_changed(&mut self) {
        let outdated = |client: &Client| {
            let old = client.user.as_ref()?;
            let new = self.acl.users.get(&old.name);
            if new.is_some_and(|new| Rc::ptr_eq(old, new)) {
                return None;
            }
            let kept = new.filter(|new| new.allows_subscriptions_of(client));
            // The rest of a transaction may still run, and must find no permission left.
            let user = kept.cloned().unwrap_or_else(|| Rc::new(User::new(&old.name, self.vocabulary())));
            Some((client.id, user, kept.is_some()))
        };
        for (id, user, stays) in self.clients.iter().filter_map(outdated).collect::<Vec<_>>() {
            if let Some(client) = self.clients.get_mut(id) {
                client.set_user(user, client.is(ClientFlags::AUTHENTICATED));
            }
            if !stays {
                self.close_client(id, if id == self.client().id { Close::AfterReplies } else { Close::Now });
            }
        }
    }
}
