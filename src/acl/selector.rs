//! One set of permissions: commands, keys and channels. A command runs if a single selector allows all of it.

use bitflags::bitflags;

use super::absent;
use super::user::{RuleError, is_word};
use crate::context::{Access, Categories, CommandTable, Flags, Resolved, Topic};
use crate::glob;
use crate::resp::Argv;

bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(super) struct Rights: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

impl Rights {
    /// None at all for a look at a key's type or size, which any matching pattern allows.
    pub(super) fn needed_for(access: Access) -> Self {
        let mut rights = Self::empty();
        rights.set(Self::READ, access.contains(Access::ACCESS));
        rights.set(Self::WRITE, access.intersects(Access::INSERT | Access::UPDATE | Access::DELETE));
        rights
    }

    /// Reads `~pattern`, `%R~pattern`, `%W~pattern` or `%RW~pattern`.
    fn with_pattern(rule: &[u8]) -> Option<(Self, &[u8])> {
        let (letters, pattern) = match rule.split_first()? {
            (b'~', pattern) => return Some((Self::all(), pattern)),
            (_, rest) => {
                memchr::memchr(b'~', rest).map_or((rest, &[][..]), |at| (&rest[..at], &rest[at + 1..]))
            }
        };
        match &letters.to_ascii_uppercase()[..] {
            b"R" => Some((Self::READ, pattern)),
            b"W" => Some((Self::WRITE, pattern)),
            b"RW" | b"WR" => Some((Self::all(), pattern)),
            _ => None,
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// Commands that are allowed with this first argument only.
    first_arguments: Vec<(u16, Vec<u8>)>,
    /// Whether `command_rules` follow `+@all` or `-@all`.
    starts_with_all: bool,
    /// Each with its sign, in lower case.
    command_rules: Vec<Vec<u8>>,
    /// None for all keys.
    keys: Option<Vec<(Rights, Vec<u8>)>>,
    /// None for all channels.
    channels: Option<Vec<Vec<u8>>>,
}

impl Selector {
    pub(super) fn new(commands: &CommandTable, has_all_channels: bool) -> Self {
        Self {
            allowed: vec![false; commands.len()],
            first_arguments: Vec::new(),
            starts_with_all: false,
            command_rules: Vec::new(),
            keys: Some(Vec::new()),
            channels: (!has_all_channels).then(Vec::new),
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], commands: &CommandTable) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            // Valkey's. Every user has all databases here, so only a rule that says so can be kept.
            b"alldbs" => {}
            b"resetdbs" | [b'd', b'b', b'=', ..] => return Err(RuleError::Databases),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel_pattern(&rule[1..])?,
            lowered @ [sign @ (b'+' | b'-'), subject @ ..] => {
                self.change_commands(subject, *sign == b'+', commands)?;
                self.record(lowered);
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        let (rights, pattern) =
            Rights::with_pattern(rule).filter(|_| is_word(rule)).ok_or(RuleError::Syntax)?;
        match keys.iter_mut().find(|(_, known)| known == pattern) {
            Some((known, _)) => *known |= rights,
            None => keys.push((rights, pattern.into())),
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let channels = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
        if !is_word(pattern) {
            return Err(RuleError::Syntax);
        }
        if !channels.iter().any(|known| known == pattern) {
            channels.push(pattern.into());
        }
        Ok(())
    }

    fn reset_commands(&mut self, allows: bool) {
        self.allowed.fill(allows);
        self.starts_with_all = allows;
        self.first_arguments.clear();
        self.command_rules.clear();
    }

    fn change_commands(
        &mut self,
        subject: &[u8],
        allows: bool,
        commands: &CommandTable,
    ) -> Result<(), RuleError> {
        if absent::is_absent(subject, commands) {
            tracing::warn!(
                "ACL rules about '{}' have no effect: it is not in Mayfly",
                subject.escape_ascii()
            );
            return Ok(());
        }
        if let Some(name) = subject.strip_prefix(b"@") {
            let category = Categories::named(name).ok_or(RuleError::UnknownName)?;
            commands.in_category(category).for_each(|command| self.set_allowed(command, allows, commands));
        } else if let Some(command) = commands.by_full_name(subject) {
            self.set_allowed(command, allows, commands);
        } else {
            let bar = memchr::memrchr(b'|', subject).filter(|_| allows).ok_or(RuleError::UnknownName)?;
            let command = commands.by_full_name(&subject[..bar]).ok_or(RuleError::UnknownName)?;
            self.allow_first_argument(command, &subject[bar + 1..], commands)?;
        }
        Ok(())
    }

    fn set_allowed(&mut self, command: Resolved, allows: bool, commands: &CommandTable) {
        self.first_arguments.retain(|&(id, _)| id != command.id);
        for command in commands.subcommands(command).chain([command]) {
            self.allowed[usize::from(command.id)] = allows;
        }
    }

    fn allow_first_argument(
        &mut self,
        command: Resolved,
        argument: &[u8],
        commands: &CommandTable,
    ) -> Result<(), RuleError> {
        if command.first_argument > 1 {
            return Err(RuleError::ArgumentOfSubcommand);
        }
        if argument.is_empty() || !is_word(argument) {
            return Err(RuleError::Syntax);
        }
        if commands.subcommands(command).len() > 0 {
            return Err(RuleError::UnknownName);
        }
        let entry = (command.id, argument.to_vec());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }

    /// A rule replaces earlier ones about the same subject, its subcommands or its first arguments.
    fn record(&mut self, rule: &[u8]) {
        self.command_rules
            .retain(|earlier| !matches!(earlier[1..].strip_prefix(&rule[1..]), Some([] | [b'|', ..])));
        self.command_rules.push(rule.into());
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.has_all_keys() && self.channels.is_none() && !self.allowed.contains(&false)
    }

    pub(super) fn has_all_keys(&self) -> bool {
        self.keys.is_none()
    }

    pub(super) fn may_read_every_key(&self) -> bool {
        let covers_all =
            |(rights, pattern): &(Rights, Vec<u8>)| rights.contains(Rights::READ) && pattern == b"*";
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(covers_all))
    }

    pub(super) fn allows_command(&self, command: Resolved, argv: Argv) -> bool {
        let is_first =
            |argument: &[u8]| argv.get(1).is_some_and(|first| first.eq_ignore_ascii_case(argument));
        self.allowed[usize::from(command.id)]
            || command.spec.flags.contains(Flags::NO_AUTH)
            || self.first_arguments.iter().any(|(id, argument)| *id == command.id && is_first(argument))
    }

    pub(super) fn allows_key(&self, key: &[u8], needed: Rights) -> bool {
        self.keys.as_ref().is_none_or(|keys| {
            keys.iter().any(|(rights, pattern)| rights.contains(needed) && glob::matches(pattern, key))
        })
    }

    /// A pattern to subscribe to has to be one of the allowed patterns, letter for letter.
    pub(super) fn allows_channel(&self, name: &[u8], topic: Topic) -> bool {
        let fits = |pattern: &Vec<u8>| {
            if topic == Topic::Pattern { pattern == name } else { glob::matches(pattern, name) }
        };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(fits))
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_with_all { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.command_rules.iter().cloned()).collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let Some(keys) = &self.keys else { return vec![b"~*".into()] };
        let spell = |(index, (rights, pattern)): (usize, &(Rights, Vec<u8>))| {
            let prefix: &[u8] = match *rights {
                Rights::READ => b"%R~",
                Rights::WRITE => b"%W~",
                // After `~*` the remaining patterns would be refused when they are read back.
                _ if pattern == b"*" && index + 1 < keys.len() => b"%RW~",
                _ => b"~",
            };
            [prefix, pattern].concat()
        };
        keys.iter().enumerate().map(spell).collect()
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let Some(channels) = &self.channels else { return vec![b"&*".into()] };
        channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    /// Rules that make this selector from a new one, whatever `acl-pubsub-default` is.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}
