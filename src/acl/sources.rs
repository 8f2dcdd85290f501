//! Users in the configuration and in the ACL file.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::user::{BadRule, RuleError, User, Vocabulary};
use super::{Acl, DEFAULT_USER, Users, check_user_name, initial_default_user};
use crate::config::{Settings, lines_of_text};
use crate::context::CommandTable;

/// How many of a file's bad lines an error names.
const REPORTED_LINES: usize = 20;

pub fn acl_file(settings: &Settings) -> Option<PathBuf> {
    (!settings.aclfile.is_empty()).then(|| Path::new(&settings.dir).join(&settings.aclfile))
}

impl Acl {
    /// Replaces all users with those of the `user` directives, or changes nothing.
    pub fn load_directives(&mut self, settings: &Settings, commands: &CommandTable) -> Result<(), String> {
        let mut users = Users::new();
        for (name, rules) in settings.user.iter().filter_map(|words| words.split_first()) {
            define_user(Vocabulary::new(commands, settings), &mut users, name, rules).map_err(|cause| {
                let place = settings.user_places.get(name).map_or("", String::as_str);
                format!("{place}user {}: {cause}", name.escape_ascii())
            })?;
        }
        self.replace_users(users, settings, commands);
        Ok(())
    }

    /// Replaces all users with those of the ACL file's text, or changes nothing.
    pub fn load_file(
        &mut self,
        file: &[u8],
        settings: &Settings,
        commands: &CommandTable,
    ) -> Result<(), String> {
        let file_name = settings.aclfile.escape_debug();
        let mut users = Users::new();
        let lines = lines_of_text(file);
        let errors = lines.iter().zip(1..).filter_map(|(line, number)| {
            let cause = read_user_line(Vocabulary::new(commands, settings), &mut users, line).err()?;
            Some(format!("{file_name}:{number}: {cause}. "))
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
        if !users.contains_key(DEFAULT_USER) && settings.requirepass.is_empty() {
            tracing::warn!(
                "{file_name} does not define the user 'default', who may do anything without a password"
            );
        }
        self.replace_users(users, settings, commands);
        Ok(())
    }

    fn replace_users(&mut self, mut users: Users, settings: &Settings, commands: &CommandTable) {
        users.entry(DEFAULT_USER.into()).or_insert_with(|| Rc::new(initial_default_user(settings, commands)));
        self.users = users;
    }

    /// The text of an ACL file with all users.
    pub fn file_text(&self) -> Vec<u8> {
        self.users().flat_map(|user| user.line().into_iter().chain(*b"\n")).collect()
    }

    /// The `user` lines for CONFIG REWRITE. The default user has none while `requirepass` says it all.
    pub fn directives(&self, settings: &Settings, commands: &CommandTable) -> Vec<Vec<Vec<u8>>> {
        let implied = initial_default_user(settings, commands);
        self.users()
            .filter(|&user| settings.aclfile.is_empty() && *user != implied)
            .map(User::words)
            .collect()
    }
}

/// Unlike a configuration file, an ACL file has no quoting.
fn read_user_line(vocabulary: Vocabulary, users: &mut Users, line: &[u8]) -> Result<(), String> {
    let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
    match &words[..] {
        [] | [[b'#', ..], ..] => Ok(()),
        [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
            define_user(vocabulary, users, name, rules)
        }
        _ => Err("should start with user keyword followed by the username".into()),
    }
}

fn define_user(
    vocabulary: Vocabulary,
    users: &mut Users,
    name: &[u8],
    rules: &[impl AsRef<[u8]>],
) -> Result<(), String> {
    check_user_name(name)?;
    if users.contains_key(name) {
        return Err(format!("Duplicate user '{}' found", name.escape_ascii()));
    }
    let user = User::new(name, vocabulary).with_rules(rules, vocabulary);
    let user = user.map_err(|BadRule { shown, position, error }| {
        if error == RuleError::Syntax && may_be_password(&shown, rules) {
            return format!("{error} (rule {position}), not shown as it may be a password without its '>'");
        }
        format!("Error in applying operation '{}': {error}", shown.escape_debug())
    })?;
    users.insert(name.into(), Rc::new(user));
    Ok(())
}

/// Whether a word that is no rule stands where the user's password is missing, and is no slip in a keyword.
fn may_be_password(word: &str, rules: &[impl AsRef<[u8]>]) -> bool {
    const KEYWORDS: &str = "allchannels allcommands alldbs allkeys clearselectors nocommands nopass reset \
        resetchannels resetkeys resetpass sanitize-payload skip-sanitize-payload";
    let settles_password =
        |rule: &[u8]| matches!(rule, [b'>' | b'#', _, ..]) || rule.eq_ignore_ascii_case(b"nopass");
    let is_slip = |keyword| strsim::osa_distance(&word.to_ascii_lowercase(), keyword) <= 2;
    !word.starts_with(['+', '-', '~', '%', '&', '('])
        && !rules.iter().any(|rule| settles_password(rule.as_ref()))
        && !KEYWORDS.split(' ').any(is_slip)
}
