//! Users in the configuration and in the ACL file.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::user::{BadRule, RuleError, User};
use super::{DEFAULT_USER, Users, check_user_name, initial_default_user};
use crate::config::{describe_io_error, lines_of_text};
use crate::context::Context;

/// How many of a file's bad lines an error names.
const REPORTED_LINES: usize = 20;

impl Context {
    /// Renames commands and creates users as the settings say. The server must not serve after an error.
    pub fn set_up_access(&mut self) -> Result<(), String> {
        for [old, new] in &self.settings.rename_command {
            self.commands
                .rename(old, new)
                .map_err(|cause| format!("rename-command {}: {cause}", old.escape_ascii()))?;
        }
        match self.acl_file() {
            Some(_) if !self.settings.user.is_empty() => {
                Err("users come either from aclfile or from user lines, but both are given".into())
            }
            Some(path) => self.load_users(&path),
            None => {
                let mut users = Users::new();
                for (name, rules) in self.settings.user.iter().filter_map(|words| words.split_first()) {
                    self.define_user(&mut users, name, rules)
                        .map_err(|cause| format!("user {}: {cause}", name.escape_ascii()))?;
                }
                self.replace_users(users);
                Ok(())
            }
        }
    }

    pub fn acl_file(&self) -> Option<PathBuf> {
        (!self.settings.aclfile.is_empty())
            .then(|| Path::new(&self.settings.dir).join(&self.settings.aclfile))
    }

    /// Replaces all users with those of the file, or changes nothing.
    pub fn load_users(&mut self, path: &Path) -> Result<(), String> {
        let file_name = self.settings.aclfile.escape_debug().to_string();
        let file = self.host.read_file(path).map_err(|error| {
            format!("Error loading ACLs, opening file '{file_name}': {}", describe_io_error(&error))
        })?;
        let mut users = Users::new();
        let lines = lines_of_text(&file);
        let errors = lines.iter().zip(1..).filter_map(|(line, number)| {
            self.read_user_line(&mut users, line)
                .err()
                .map(|cause| format!("{file_name}:{number}: {cause}. "))
        });
        let errors: String = errors.take(REPORTED_LINES).collect();
        if !errors.is_empty() {
            return Err(errors
                + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed");
        }
        // Most likely a file saved in a legacy code page, which cannot be told from binary passwords and patterns.
        if let Some(index) = lines.iter().position(|line| str::from_utf8(line).is_err()) {
            tracing::warn!(
                "{file_name}:{} is not UTF-8: clients must send the same bytes, not the same text",
                index + 1
            );
        }
        if !users.contains_key(DEFAULT_USER) && self.settings.requirepass.is_empty() {
            tracing::warn!(
                "{file_name} does not define the user 'default', who may do anything without a password"
            );
        }
        self.replace_users(users);
        Ok(())
    }

    /// Unlike a configuration file, an ACL file has no quoting.
    fn read_user_line(&self, users: &mut Users, line: &[u8]) -> Result<(), String> {
        let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        match &words[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                self.define_user(users, name, rules)
            }
            _ => Err("should start with user keyword followed by the username".into()),
        }
    }

    fn define_user(&self, users: &mut Users, name: &[u8], rules: &[impl AsRef<[u8]>]) -> Result<(), String> {
        check_user_name(name)?;
        if users.contains_key(name) {
            return Err(format!("Duplicate user '{}' found", name.escape_ascii()));
        }
        let user = User::new(name, self.vocabulary()).with_rules(rules, self.vocabulary());
        // Any other bad rule is not quoted, as it might be a password that has lost its `>`.
        let user = user.map_err(|BadRule { shown, position, error }| match error {
            RuleError::UnknownName => {
                format!("Error in applying operation '{}': {error}", shown.escape_debug())
            }
            _ => format!("{error} (rule {position})"),
        })?;
        users.insert(name.into(), Rc::new(user));
        Ok(())
    }

    fn replace_users(&mut self, mut users: Users) {
        users
            .entry(DEFAULT_USER.into())
            .or_insert_with(|| Rc::new(initial_default_user(&self.settings, &self.commands)));
        self.acl.users = users;
        self.users_changed();
    }

    pub fn save_users(&self, path: &Path) -> io::Result<()> {
        let lines = self.acl.users().flat_map(|user| user.line().into_iter().chain(*b"\n"));
        self.host.replace_file(path, &lines.collect::<Vec<u8>>())
    }

    /// The `user` lines for CONFIG REWRITE. The default user has none while `requirepass` says it all.
    pub fn user_directives(&self) -> Vec<Vec<Vec<u8>>> {
        let implied = initial_default_user(&self.settings, &self.commands);
        self.acl
            .users()
            .filter(|&user| self.settings.aclfile.is_empty() && *user != implied)
            .map(User::words)
            .collect()
    }
}
