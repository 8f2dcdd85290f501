//! Access control: the users, and which of them each client is.
//!
//! A login holds its user as last defined. After a change, `update_logins` hands out the new definitions.

mod absent;
mod check;
mod log;
mod selector;
mod sources;
mod user;

pub use check::Denial;
pub use log::{Place, Reason};
pub use selector::Selector;
pub use sources::acl_file;
pub use user::{BadRule, RuleError, User, Vocabulary};

use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;

use crate::config::Settings;
use crate::context::{ClientId, CommandTable};
use crate::resp::{CommandError, Outcome};
use user::is_word;

/// Who a client is until it logs in. This user always exists.
pub const DEFAULT_USER: &[u8] = b"default";

type Users = BTreeMap<Vec<u8>, Rc<User>>;

pub struct Acl {
    users: Users,
    /// The server's own clients have none.
    logins: HashMap<ClientId, Rc<User>>,
    pub log: log::Log,
}

impl Acl {
    pub fn new(settings: &Settings, commands: &CommandTable) -> Self {
        let default = Rc::new(initial_default_user(settings, commands));
        Self {
            users: [(DEFAULT_USER.into(), default)].into(),
            logins: HashMap::default(),
            log: log::Log::default(),
        }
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

    /// Whether a new client has to log in.
    #[inline]
    pub fn requires_password(&self) -> bool {
        let user = self.default_user();
        user.needs_password() || !user.is_enabled
    }

    pub fn user_of(&self, id: ClientId) -> Option<&User> {
        self.logins.get(&id).map(Rc::as_ref)
    }

    pub fn user_name_of(&self, id: ClientId) -> &[u8] {
        self.user_of(id).map_or(b"(superuser)", |user| &user.name)
    }

    /// Makes a client the default user, as a new connection is.
    pub fn log_in_as_default(&mut self, id: ClientId) {
        self.logins.insert(id, Rc::clone(self.default_user()));
    }

    /// False if the password is wrong. The client then stays who it was.
    pub fn log_in(&mut self, id: ClientId, name: &[u8], password: &[u8]) -> bool {
        let is_accepted = User::accepts(self.user(name), password);
        if is_accepted {
            self.logins.insert(id, Rc::clone(&self.users[name]));
        }
        is_accepted
    }

    /// For a client that has proved who it is in another way. False if the user is missing or disabled.
    pub fn log_in_without_password(&mut self, id: ClientId, name: &[u8]) -> bool {
        let Some(user) = self.users.get(name).filter(|user| user.is_enabled) else { return false };
        self.logins.insert(id, Rc::clone(user));
        true
    }

    pub fn forget_client(&mut self, id: ClientId) {
        self.logins.remove(&id);
    }

    /// Creates or changes a user: by all of the rules, or not at all.
    pub fn set_user<'a>(
        &mut self,
        name: &[u8],
        rules: impl Iterator<Item = &'a [u8]>,
        vocabulary: Vocabulary,
    ) -> Result<(), BadRule> {
        let user = self.user(name).cloned().unwrap_or_else(|| User::new(name, vocabulary));
        self.users.insert(name.into(), Rc::new(user.with_rules(rules, vocabulary)?));
        Ok(())
    }

    /// Whether the default user needs a password, and this one will do.
    pub fn is_default_password(&self, password: &[u8]) -> bool {
        let user = self.default_user();
        user.needs_password() && User::accepts(Some(user), password)
    }

    /// Gives the default user the password of `requirepass`.
    pub fn require_password(&mut self, password: &[u8]) {
        let mut user = User::clone(self.default_user());
        user.require_password(password);
        self.users.insert(DEFAULT_USER.into(), Rc::new(user));
    }

    /// Returns how many of the users existed.
    pub fn delete_users<'a>(&mut self, names: impl Iterator<Item = &'a [u8]> + Clone) -> Outcome<usize> {
        if names.clone().any(|name| name == DEFAULT_USER) {
            return Err(CommandError::Message("The 'default' user cannot be removed"));
        }
        Ok(names.filter_map(|name| self.users.remove(name)).count())
    }

    /// Hands out the users' new definitions. Returns the clients concerned, each with whether it may stay:
    /// not if its user is gone, or no longer `suits` it.
    pub fn update_logins(
        &mut self,
        vocabulary: Vocabulary,
        suits: impl Fn(ClientId, &User) -> bool,
    ) -> Vec<(ClientId, bool)> {
        let mut updated = Vec::new();
        for (&id, login) in &mut self.logins {
            let new = self.users.get(&login.name);
            if new.is_some_and(|new| Rc::ptr_eq(login, new)) {
                continue;
            }
            let kept = new.filter(|new| suits(id, new));
            // The rest of a transaction may still run, and must find no permission left.
            *login = kept.cloned().unwrap_or_else(|| Rc::new(User::new(&login.name, vocabulary)));
            updated.push((id, kept.is_some()));
        }
        updated.sort_unstable();
        updated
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
