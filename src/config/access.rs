//! The directives of access control. What their rules and names mean is for the engine to check.

use super::syntax::{Lines, Outcome, Syntax, Word};
use super::values::Named;

/// The channels that a new user or selector may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ChannelDefault {
    All,
    #[default]
    None,
}

impl Named for ChannelDefault {
    const NAMES: &[(&str, Self)] = &[("allchannels", Self::All), ("resetchannels", Self::None)];
}

/// Each line adds a user: a name and rules. An empty one starts afresh.
pub struct UserLines;

impl Syntax<Lines> for UserLines {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], users: &mut Lines) -> Outcome {
        match words.first() {
            None => users.clear(),
            Some(name) if users.iter().any(|user| user[0] == *name) => {
                return Err("Duplicate user found. A user can only be defined once in config files".into());
            }
            Some(_) => users.push(words.to_vec()),
        }
        Ok(())
    }

    fn show(&self, users: &Lines) -> Vec<u8> {
        users.concat().join(&b' ')
    }

    fn lines(&self, users: &Lines) -> Lines {
        users.clone()
    }
}

/// Each line adds an old name and a new one. An empty one starts afresh.
pub struct Renames;

impl Syntax<Vec<[Word; 2]>> for Renames {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], renames: &mut Vec<[Word; 2]>) -> Outcome {
        match words {
            [] => renames.clear(),
            // The quotes are still there when both names came as one value.
            [old, new] if new == b"\"\"" || new == b"''" => renames.push([old.clone(), Word::new()]),
            [old, new] => renames.push([old.clone(), new.clone()]),
            _ => return Err("wrong number of arguments".into()),
        }
        Ok(())
    }

    fn show(&self, renames: &Vec<[Word; 2]>) -> Vec<u8> {
        renames.as_flattened().join(&b' ')
    }
}
