//! The filters of CLIENT LIST and CLIENT KILL.

use std::collections::BTreeSet;

use super::client_id;
use crate::admin::prelude::*;
use crate::clients::{Client, ClientFlags, Peer};
use crate::clock::SECOND;
use crate::context::ClientId;
use crate::resp::Keyword;

/// The letters that Valkey's FLAGS filter knows, whether or not a client here can have them.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

/// What the TYPE filter tells apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Normal,
    Primary,
    Replica,
    Subscriber,
}

impl Kind {
    fn parse(name: &[u8]) -> Outcome<Self> {
        match &*Keyword::new(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" | b"PRIMARY" => Ok(Self::Primary),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::Subscriber),
            _ => Err(CommandError::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    fn of(client: &Client) -> Self {
        [
            (ClientFlags::PRIMARY, Self::Primary),
            (ClientFlags::REPLICA, Self::Replica),
            (ClientFlags::SUBSCRIBED, Self::Subscriber),
        ]
        .into_iter()
        .find(|&(flag, _)| client.is(flag))
        .map_or(Self::Normal, |(_, kind)| kind)
    }
}

enum Condition<'a> {
    Ids(BTreeSet<ClientId>),
    Kind(Kind),
    User(&'a [u8]),
    Remote(&'a [u8]),
    Local(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(usize),
    Flags(BTreeSet<u8>),
    /// Whether any is named. Following redirects is the only one there is.
    Capabilities(bool),
    LeastAge(u64),
    LeastIdle(u64),
}

impl<'a> Condition<'a> {
    /// `name` is without any `NOT-`.
    fn parse(engine: &Engine, name: &[u8], is_negated: bool, args: &mut Args<'a>) -> Outcome<Self> {
        Ok(match name {
            b"ID" => Self::Ids(read_ids(args)?),
            b"TYPE" => Self::Kind(Kind::parse(args.bytes()?)?),
            b"USER" => match args.bytes()? {
                name if engine.acl.user(name).is_some() => Self::User(name),
                name => return Err(CommandError::quoting("ERR No such user '", name, "'")),
            },
            b"ADDR" => Self::Remote(args.bytes()?),
            b"LADDR" => Self::Local(args.bytes()?),
            b"IP" => Self::Ip(args.bytes()?),
            b"NAME" => Self::Name(args.bytes()?),
            b"LIB-NAME" => Self::LibraryName(args.bytes()?),
            b"LIB-VER" => Self::LibraryVersion(args.bytes()?),
            b"DB" => Self::Database(read_database(engine, args, if is_negated { "NOT-DB" } else { "DB" })?),
            b"FLAGS" => {
                let filter = if is_negated { "NOT-FLAGS" } else { "provided" };
                Self::Flags(read_letters(args, FLAG_LETTERS, "flags", filter)?)
            }
            b"CAPA" => {
                let filter = if is_negated { "NOT-CAPA" } else { "provided" };
                Self::Capabilities(!read_letters(args, b"r", "capa", filter)?.is_empty())
            }
            b"MAXAGE" if !is_negated => Self::LeastAge(read_seconds(args, "maxage")?),
            b"IDLE" if !is_negated => Self::LeastIdle(read_seconds(args, "idle")?),
            _ => return Err(CommandError::Syntax),
        })
    }

    fn holds_for(&self, engine: &Engine, client: &Client) -> bool {
        let is_set_to = |label: &str, wanted: &[u8]| !label.is_empty() && label.as_bytes() == wanted;
        match *self {
            Self::Ids(ref ids) => ids.contains(&client.id),
            Self::Kind(kind) => kind == Kind::of(client),
            Self::User(name) => name == engine.acl.user_name_of(client.id),
            Self::Remote(address) => address == client.peer.addresses().0.as_bytes(),
            Self::Local(address) => address == client.peer.addresses().1.as_bytes(),
            Self::Ip(ip) => {
                matches!(client.peer, Peer::Tcp { remote, .. } if ip == remote.ip().to_string().as_bytes())
            }
            Self::Name(name) => is_set_to(&client.name, name),
            Self::LibraryName(name) => is_set_to(&client.library_name, name),
            Self::LibraryVersion(version) => is_set_to(&client.library_version, version),
            Self::Database(index) => index == client.database,
            Self::Flags(ref letters) => {
                let own = engine.clients.flag_letters(client);
                letters.iter().all(|letter| own.as_bytes().contains(letter))
            }
            Self::Capabilities(names_any) => !names_any || client.follows_redirects,
            Self::LeastAge(seconds) => (engine.cx.instant() - client.created) / SECOND >= seconds,
            Self::LeastIdle(seconds) => (engine.cx.instant() - client.last_active) / SECOND >= seconds,
        }
    }
}

fn read_ids(args: &mut Args) -> Outcome<BTreeSet<ClientId>> {
    let mut ids = BTreeSet::new();
    while ids.is_empty() || args.peek().and_then(number::parse_integer).is_some() {
        ids.insert(client_id(args.integer_or(1..=i64::MAX, "client-id should be greater than 0")?));
    }
    Ok(ids)
}

fn read_integer(args: &mut Args, name: &str) -> Outcome<i64> {
    number::parse_integer(args.bytes()?)
        .ok_or_else(|| CommandError::line(format!("ERR {name} is not an integer or out of range")))
}

fn read_seconds(args: &mut Args, name: &str) -> Outcome<u64> {
    match read_integer(args, name)? {
        ..=0 => Err(CommandError::line(format!("ERR {name} should be greater than 0"))),
        seconds => Ok(seconds as u64),
    }
}

fn read_database(engine: &Engine, args: &mut Args, name: &str) -> Outcome<usize> {
    let last = engine.cx.settings.databases - 1;
    let index = usize::try_from(read_integer(args, name)?).ok().filter(|&index| index <= last);
    index.ok_or_else(|| CommandError::line(format!("ERR {name} number should be between 0 and {last}")))
}

fn read_letters(args: &mut Args, known: &[u8], what: &str, filter: &str) -> Outcome<BTreeSet<u8>> {
    let letters = args.bytes()?;
    if !letters.iter().all(|letter| known.contains(letter)) {
        return Err(CommandError::quoting(
            &format!("ERR Unknown {what} found in the {filter} filter: "),
            letters,
            "",
        ));
    }
    Ok(letters.iter().copied().collect())
}

/// A client has to fit every part.
pub struct Filter<'a> {
    /// Each with whether it is negated.
    conditions: Vec<(Condition<'a>, bool)>,
    skips_caller: bool,
}

impl<'a> Filter<'a> {
    pub fn by_address(remote: &'a [u8]) -> Self {
        Self { conditions: vec![(Condition::Remote(remote), false)], skips_caller: false }
    }

    /// `skips_caller` holds unless SKIPME is given.
    pub fn parse(engine: &Engine, args: &mut Args<'a>, skips_caller: bool) -> Outcome<Self> {
        let mut filter = Self { conditions: Vec::new(), skips_caller };
        while let Some(option) = args.keyword() {
            match &*option {
                _ if args.remaining() == 0 => return Err(CommandError::Syntax),
                b"SKIPME" if args.flag("YES") => filter.skips_caller = true,
                b"SKIPME" if args.flag("NO") => filter.skips_caller = false,
                name => {
                    let negated = name.strip_prefix(b"NOT-");
                    let condition =
                        Condition::parse(engine, negated.unwrap_or(name), negated.is_some(), args)?;
                    filter.add(condition, negated.is_some());
                }
            }
        }
        Ok(filter)
    }

    /// A filter that is given again replaces the earlier one.
    fn add(&mut self, condition: Condition<'a>, is_negated: bool) {
        let kind = (std::mem::discriminant(&condition), is_negated);
        self.conditions
            .retain(|(earlier, was_negated)| (std::mem::discriminant(earlier), *was_negated) != kind);
        self.conditions.push((condition, is_negated));
    }

    /// The clients that fit, in the order in which they came.
    pub fn select(&self, engine: &Engine) -> Vec<ClientId> {
        let fits = |client: &&Client| {
            !(self.skips_caller && client.id == engine.client().id)
                && self
                    .conditions
                    .iter()
                    .all(|(condition, is_negated)| condition.holds_for(engine, client) != *is_negated)
        };
        let mut ids: Vec<_> = engine.clients.registry.iter().filter(fits).map(|client| client.id).collect();
        ids.sort_unstable();
        ids
    }
}
