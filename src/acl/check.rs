//! Whether a user may run a command.

use super::log::{Place, Reason};
use super::selector::{Rights, Selector};
use super::user::User;
use crate::context::{Access, Flags, Resolved, Topic};
use crate::resp::{Argv, CommandError};

/// Of several selectors' denials the greatest is reported, as that selector came nearest to allowing the command.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    pub reason: Reason,
    /// Of the key or the channel.
    index: usize,
}

impl Denial {
    const COMMAND: Self = Self { reason: Reason::Command, index: 0 };

    pub fn object<'a>(self, command: Resolved, argv: Argv<'a>) -> &'a [u8] {
        if self == Self::COMMAND {
            command.spec.name.as_bytes()
        } else {
            argv.get(self.index).unwrap_or_default()
        }
    }

    /// Names the user, and the command, key or channel.
    pub fn explain(self, user: &[u8], command: Resolved, argv: Argv) -> Vec<u8> {
        let verb = if self == Self::COMMAND { "run" } else { "access" };
        let before = format!(" has no permissions to {verb} the '");
        let after = format!("' {}", self.reason.name());
        [b"User ", user, before.as_bytes(), self.object(command, argv), after.as_bytes()].concat()
    }

    pub fn error(self, place: Place, user: &[u8], command: Resolved, argv: Argv) -> CommandError {
        let cause = match (place, self.reason) {
            (Place::Exec, Reason::Command) => b"no permission to execute the command or subcommand".into(),
            (Place::Exec, Reason::Key) => b"no permission to touch the specified keys".into(),
            (Place::Exec, _) => b"no permission to access one of the channels used as arguments".into(),
            (_, Reason::Command) => self.explain(user, command, argv),
            (_, reason) => format!("No permissions to access a {}", reason.name()).into_bytes(),
        };
        let start = match place {
            Place::TopLevel | Place::Queue => "NOPERM ",
            Place::Script => "ERR ACL failure in script: ",
            Place::Exec => {
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                 This command is no longer allowed for the following reason: "
            }
        };
        CommandError::quoting(start, &cause, "")
    }
}

/// How many leading arguments are channels to publish or subscribe to. Leaving a channel is always allowed.
fn channels_of(command: Resolved, argv: Argv) -> (usize, Topic) {
    match command.spec.flags {
        flags if flags.contains(Flags::TAKES_CHANNEL) => (1, Topic::Channel),
        flags if flags.contains(Flags::TAKES_CHANNELS) => (argv.len(), Topic::Channel),
        flags if flags.contains(Flags::TAKES_PATTERNS) => (argv.len(), Topic::Pattern),
        _ => (0, Topic::Channel),
    }
}

impl Selector {
    fn denial(&self, command: Resolved, argv: Argv) -> Option<Denial> {
        if !self.allows_command(command, argv) {
            return Some(Denial::COMMAND);
        }
        if !self.has_all_keys() {
            let is_denied = |&(index, access): &(usize, Access)| {
                argv.get(index).is_some_and(|key| !self.allows_key(key, Rights::needed_for(access)))
            };
            // A command whose count of keys is not valid fails before it touches any.
            if let Some((index, _)) = command.spec.keys.find(argv).into_iter().flatten().find(is_denied) {
                return Some(Denial { reason: Reason::Key, index });
            }
        }
        let (count, topic) = channels_of(command, argv);
        let denied = argv.iter().skip(1).take(count).position(|name| !self.allows_channel(name, topic));
        denied.map(|position| Denial { reason: Reason::Channel, index: position + 1 })
    }
}

impl User {
    /// None if the command, which must have the right arity, is allowed.
    pub fn denial(&self, command: Resolved, argv: Argv) -> Option<Denial> {
        let mut denials = self.selectors.iter().map(|selector| selector.denial(command, argv));
        denials.try_fold(Denial::COMMAND, |greatest, denial| Some(greatest.max(denial?)))
    }

    /// Whether no command, key or channel is denied.
    pub fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::is_unrestricted)
    }

    pub fn may_subscribe(&self, name: &[u8], topic: Topic) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(name, topic))
    }

    pub fn may_read(&self, key: &[u8]) -> bool {
        self.selectors.iter().any(|selector| selector.allows_key(key, Rights::READ))
    }

    pub fn may_read_every_key(&self) -> bool {
        self.selectors.iter().any(Selector::may_read_every_key)
    }

    /// For a command that reads keys which its arguments do not name.
    pub fn may_read_any_key_with(&self, command: Resolved, argv: Argv) -> bool {
        self.selectors
            .iter()
            .any(|selector| selector.may_read_every_key() && selector.denial(command, argv).is_none())
    }
}
