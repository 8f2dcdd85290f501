//! Whether a user may run a command.

use super::log::{Place, Reason};
use super::selector::{Rights, Selector};
use super::user::User;
use crate::context::{Access, Client, ClientFlags, Context, Flags, Resolved, Topic};
use crate::resp::{Argv, CommandError, Outcome};

/// Of several selectors' denials the greatest is reported, as that selector came nearest to allowing the command.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    reason: Reason,
    /// Of the key or the channel.
    index: usize,
}

impl Denial {
    const COMMAND: Self = Self { reason: Reason::Command, index: 0 };

    fn object<'a>(self, command: Resolved, argv: Argv<'a>) -> &'a [u8] {
        if self == Self::COMMAND {
            command.spec.name.as_bytes()
        } else {
            argv.get(self.index).unwrap_or_default()
        }
    }

    /// Names the user, and the command, key or channel.
    pub fn explain(self, user: &[u8], command: Resolved, argv: Argv) -> Vec<u8> {
        let verb = if self == Self::COMMAND { "run" } else { "access" };
        let (before, after) =
            (format!(" has no permissions to {verb} the '"), format!("' {}", self.reason.name()));
        [b"User ", user, before.as_bytes(), self.object(command, argv), after.as_bytes()].concat()
    }

    fn error(self, place: Place, user: &[u8], command: Resolved, argv: Argv) -> CommandError {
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
    match command.spec.name {
        "publish" | "spublish" => (1, Topic::Channel),
        "subscribe" | "ssubscribe" => (argv.len(), Topic::Channel),
        "psubscribe" => (argv.len(), Topic::Pattern),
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

    pub(super) fn allows_subscriptions_of(&self, client: &Client) -> bool {
        Topic::ALL.into_iter().all(|topic| {
            let mut names = client.subscriptions.of(topic).iter();
            names.all(|name| self.selectors.iter().any(|selector| selector.allows_channel(name, topic)))
        })
    }
}

impl Client {
    /// The user to check against; None if no check could fail.
    fn restricted_user(&self) -> Option<&User> {
        self.user.as_deref().filter(|_| !self.is(ClientFlags::UNRESTRICTED))
    }

    pub fn may_run(&self, command: Resolved, argv: Argv) -> bool {
        self.restricted_user().is_none_or(|user| user.denial(command, argv).is_none())
    }

    pub fn may_read(&self, key: &[u8]) -> bool {
        let allows = |selector: &Selector| selector.allows_key(key, Rights::READ);
        self.restricted_user().is_none_or(|user| user.selectors.iter().any(allows))
    }

    /// For a command that reads keys which its arguments do not name.
    pub fn may_read_any_key_with(&self, command: Resolved, argv: Argv) -> bool {
        let allows =
            |selector: &Selector| selector.may_read_every_key() && selector.denial(command, argv).is_none();
        self.restricted_user().is_none_or(|user| user.selectors.iter().any(allows))
    }
}

impl Context {
    /// Decides on a command that a client without `UNRESTRICTED` has sent.
    #[inline(never)]
    pub(in crate::context) fn admit_restricted(&mut self, command: Resolved, argv: Argv) -> Outcome {
        if !self.is_authenticated() && !command.spec.flags.contains(Flags::NO_AUTH) {
            return Err(CommandError::NoAuth);
        }
        let place = if self.client().transaction.is_some() { Place::Queue } else { Place::TopLevel };
        self.authorize(command, argv, place)
    }

    /// Fails, with an entry in the ACL log, unless the current client's user may run the command.
    #[inline]
    pub fn authorize(&mut self, command: Resolved, argv: Argv, place: Place) -> Outcome {
        match self.client().restricted_user().and_then(|user| user.denial(command, argv)) {
            None => Ok(()),
            Some(denial) => Err(self.deny(denial, command, argv, place)),
        }
    }

    #[cold]
    fn deny(&mut self, denial: Denial, command: Resolved, argv: Argv, place: Place) -> CommandError {
        let user = self.client().user_name().to_vec();
        self.log_denial(denial.reason, place, denial.object(command, argv), &user);
        denial.error(place, &user, command, argv)
    }
}
