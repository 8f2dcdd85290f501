//! A user, and the rules that change and describe one.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::selector::Selector;
use crate::config::{ChannelDefault, Settings};
use crate::context::CommandTable;
use crate::words::hex;

type PasswordHash = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
         Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
         effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error("Mayfly cannot limit a user to some databases")]
    Databases,
    #[error("Unmatched parenthesis in selector definition")]
    OpenSelector,
}

pub struct BadRule {
    /// Without any password.
    pub shown: String,
    /// Counted from 1.
    pub position: usize,
    pub error: RuleError,
}

impl BadRule {
    fn new(rule: &[u8], position: usize, error: RuleError) -> Self {
        let starts_word = |at: usize| at == 0 || b" (".contains(&rule[at - 1]);
        let shown = match (0..rule.len()).find(|&at| b"><#!".contains(&rule[at]) && starts_word(at)) {
            Some(at) => format!("{}(redacted)", String::from_utf8_lossy(&rule[..=at])),
            None => String::from_utf8_lossy(rule).into_owned(),
        };
        Self { shown, position, error }
    }
}

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct Vocabulary<'a> {
    pub commands: &'a CommandTable,
    /// By `acl-pubsub-default`.
    pub grants_channels: bool,
}

impl<'a> Vocabulary<'a> {
    pub fn new(commands: &'a CommandTable, settings: &Settings) -> Self {
        Self { commands, grants_channels: settings.acl_pubsub_default == ChannelDefault::All }
    }

    fn new_selector(self) -> Selector {
        Selector::new(self.commands, self.grants_channels)
    }
}

/// Whether the text can be written in a line of rules and be read back.
pub fn is_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || b"\0\x0b".contains(byte))
}

fn hash(password: &[u8]) -> PasswordHash {
    Sha256::digest(password).into()
}

fn parse_hash(text: &[u8]) -> Result<PasswordHash, RuleError> {
    let digit = |wanted: u8| b"0123456789abcdef".iter().position(|&known| known == wanted).map(|at| at as u8);
    let (pairs, []) = text.as_chunks() else { return Err(RuleError::BadHash) };
    let bytes: Option<Vec<u8>> =
        pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?)).collect();
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or(RuleError::BadHash)
}

#[derive(Clone, PartialEq)]
pub struct User {
    pub name: Vec<u8>,
    pub(super) is_enabled: bool,
    /// None if any password will do.
    passwords: Option<Vec<PasswordHash>>,
    /// Only shown: payloads are checked in full whoever sends them.
    skips_sanitizing: bool,
    /// The first has the rules that stand outside any parentheses.
    pub selectors: Vec<Selector>,
}

impl User {
    /// One who can neither log in nor run anything.
    pub fn new(name: &[u8], vocabulary: Vocabulary) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            passwords: Some(Vec::new()),
            skips_sanitizing: false,
            selectors: vec![vocabulary.new_selector()],
        }
    }

    /// This user after the rules. A selector may be spread over several of them.
    pub fn with_rules(
        mut self,
        rules: impl IntoIterator<Item: AsRef<[u8]>>,
        vocabulary: Vocabulary,
    ) -> Result<Self, BadRule> {
        let mut rules = rules.into_iter().zip(1..);
        while let Some((first, position)) = rules.next() {
            let mut rule = first.as_ref().to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let (next, _) = rules
                    .next()
                    .ok_or_else(|| BadRule::new(first.as_ref(), position, RuleError::OpenSelector))?;
                rule.push(b' ');
                rule.extend(next.as_ref());
            }
            self.apply(&rule, vocabulary).map_err(|error| BadRule::new(&rule, position, error))?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], vocabulary: Vocabulary) -> Result<(), RuleError> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(hash(password)),
            [b'#', text @ ..] => self.add_password(parse_hash(text)?),
            [b'<', password @ ..] => self.remove_password(hash(password))?,
            [b'!', text @ ..] => self.remove_password(parse_hash(text)?)?,
            [b'(', inside @ .., b')'] => self.add_selector(inside, vocabulary)?,
            _ => match &rule.to_ascii_lowercase()[..] {
                b"on" => self.is_enabled = true,
                b"off" => self.is_enabled = false,
                b"nopass" => self.passwords = None,
                b"resetpass" => self.passwords = Some(Vec::new()),
                b"sanitize-payload" => self.skips_sanitizing = false,
                b"skip-sanitize-payload" => self.skips_sanitizing = true,
                b"clearselectors" => self.selectors.truncate(1),
                b"reset" => *self = Self::new(&self.name, vocabulary),
                _ => self.selectors[0].apply(rule, vocabulary.commands)?,
            },
        }
        Ok(())
    }

    fn add_selector(&mut self, rules: &[u8], vocabulary: Vocabulary) -> Result<(), RuleError> {
        let mut selector = vocabulary.new_selector();
        for rule in rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty()) {
            // Once saved, it would be read as the end of the selector.
            if rule.ends_with(b")") {
                return Err(RuleError::Syntax);
            }
            selector.apply(rule, vocabulary.commands)?;
        }
        self.selectors.push(selector);
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let passwords = self.passwords.as_mut().filter(|known| known.contains(&hash));
        passwords.ok_or(RuleError::NoSuchPassword)?.retain(|known| *known != hash);
        Ok(())
    }

    /// As `requirepass` means it: the one password, or none needed if it is empty.
    pub(super) fn require_password(&mut self, password: &[u8]) {
        self.passwords = (!password.is_empty()).then(|| vec![hash(password)]);
    }

    pub fn needs_password(&self) -> bool {
        self.passwords.is_some()
    }

    /// Hashes the password even for a missing user, and compares it in constant time with all that the user has.
    pub(super) fn accepts(user: Option<&Self>, password: &[u8]) -> bool {
        let given = std::hint::black_box(hash(password));
        let is_among = |known: &Vec<PasswordHash>| {
            known.iter().fold(Choice::from(0), |found, hash| found | hash.ct_eq(&given)).into()
        };
        user.is_some_and(|user| user.passwords.as_ref().is_none_or(is_among) & user.is_enabled)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend((!self.needs_password()).then_some("nopass"));
        flags.push(if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" });
        flags
    }

    pub fn password_hashes(&self) -> Vec<String> {
        self.passwords.iter().flatten().map(|hash| hex(hash)).collect()
    }

    /// The name, and then the rules that make this user from a new one.
    pub(super) fn words(&self) -> Vec<Vec<u8>> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().iter().map(|hash| format!("#{hash}").into_bytes()));
        words.extend(self.selectors[0].rules());
        words.extend(
            self.selectors[1..].iter().map(|other| [b"(", &other.rules().join(&b' ')[..], b")"].concat()),
        );
        words
    }

    /// As in ACL LIST and the ACL file.
    pub fn line(&self) -> Vec<u8> {
        [b"user ", &self.words().join(&b' ')[..]].concat()
    }
}
