//! INCREX: an increment within bounds that also sets the TTL, as a rate limiter needs.

use super::set::Lifetime;
use crate::commands::deadline::{TimeForm, TtlOption};
use crate::commands::prelude::*;
use crate::resp::{LongDouble, Reply};

/// The two kinds of number that a counter can be.
trait Amount: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: &str;
    /// What a text that does not parse is not.
    const NOUN: &str;
    const TOO_FAR: &str;

    fn limits() -> (Self, Self);
    fn parse(text: &[u8]) -> Option<Self>;
    fn is_finite(self) -> bool;
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Option<Self>;
    fn text(self) -> String;
    fn reply(self, reply: &mut Reply);

    fn read(text: &[u8], role: &str) -> Outcome<Self> {
        Self::parse(text).ok_or_else(|| CommandError::line(format!("ERR {role} is not {}", Self::NOUN)))
    }
}

impl Amount for i64 {
    const ZERO: Self = 0;
    const EVENT: &str = "incrby";
    const NOUN: &str = "an integer or out of range";
    const TOO_FAR: &str = "applied increment would overflow";

    fn limits() -> (Self, Self) {
        (Self::MIN, Self::MAX)
    }

    fn parse(text: &[u8]) -> Option<Self> {
        number::parse_integer(text)
    }

    fn is_finite(self) -> bool {
        true
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Option<Self> {
        self.checked_sub(other)
    }

    fn text(self) -> String {
        self.to_string()
    }

    fn reply(self, reply: &mut Reply) {
        reply.integer(self);
    }
}

impl Amount for LongDouble {
    const ZERO: Self = Self::ZERO;
    const EVENT: &str = "incrbyfloat";
    const NOUN: &str = "a valid float";
    const TOO_FAR: &str = "applied increment would be Infinity";

    fn limits() -> (Self, Self) {
        (-Self::largest(), Self::largest())
    }

    fn parse(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn is_finite(self) -> bool {
        self.is_finite()
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Option<Self> {
        self.checked_add(-other)
    }

    fn text(self) -> String {
        self.to_text()
    }

    fn reply(self, reply: &mut Reply) {
        if reply.is_resp3() {
            reply.raw(format!(",{}\r\n", self.to_text()).as_bytes());
        } else {
            reply.bulk(self.to_text());
        }
    }
}

#[derive(Clone, Copy)]
enum Increment {
    Integer(i64),
    Float(LongDouble),
}

#[derive(Default)]
struct Options<'a> {
    increment: Option<Increment>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    ttl: TtlOption<'a>,
    /// ENX: a key that has a TTL keeps it.
    spares_ttl: bool,
}

impl<'a> Options<'a> {
    /// No option may come twice.
    fn read(args: &mut Args<'a>) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match (&*option, options.ttl) {
                (b"BYINT", _) if options.increment.is_none() => {
                    options.increment = Some(Increment::Integer(i64::read(args.bytes()?, "Increment")?));
                }
                (b"BYFLOAT", _) if options.increment.is_none() => {
                    let increment = LongDouble::read(args.bytes()?, "Increment")?;
                    if !increment.is_finite() {
                        return Err(CommandError::Message("BYFLOAT increment cannot be Infinity"));
                    }
                    options.increment = Some(Increment::Float(increment));
                }
                (b"LBOUND", _) if options.lower.is_none() => options.lower = Some(args.bytes()?),
                (b"UBOUND", _) if options.upper.is_none() => options.upper = Some(args.bytes()?),
                (b"SATURATE", _) if !options.saturates => options.saturates = true,
                (b"ENX", TtlOption::Unstated | TtlOption::Time(..)) if !options.spares_ttl => {
                    options.spares_ttl = true;
                }
                (b"PERSIST", TtlOption::Unstated) if !options.spares_ttl => options.ttl = TtlOption::Word,
                (other, TtlOption::Unstated) if let Some(form) = TimeForm::of_keyword(other) => {
                    options.ttl = TtlOption::Time(form, args.bytes()?);
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    fn bounds<N: Amount>(&self) -> Outcome<(N, N)> {
        let (least, most) = N::limits();
        let lower = self.lower.map_or(Ok(least), |text| N::read(text, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(most), |text| N::read(text, "UBOUND"))?;
        if lower > upper {
            return Err(CommandError::Message("LBOUND can't be greater than UBOUND"));
        }
        Ok((lower, upper))
    }
}

fn add<N: Amount>(cx: &mut Context, key: &[u8], increment: N, options: &Options) -> Outcome {
    let (lower, upper) = options.bounds::<N>()?;
    if options.spares_ttl && matches!(options.ttl, TtlOption::Unstated) {
        return Err(CommandError::Message("ENX flag requires an expiration"));
    }
    let deadline = options.ttl.deadline(cx, key, "increx")?;
    let is_past = deadline.is_some_and(|deadline| cx.db.is_past(deadline));

    let mut guard = cx.db.edit(key);
    let old = guard.string()?.map_or(Ok(N::ZERO), |text| N::read(&text, "value"))?;
    if !old.is_finite() {
        return Err(CommandError::Message("value cannot be Infinity"));
    }
    cx.reply.array(2);
    let new = match old.plus(increment) {
        Some(sum) if (lower..=upper).contains(&sum) => sum,
        _ if !options.saturates => {
            old.reply(&mut cx.reply);
            N::ZERO.reply(&mut cx.reply);
            return Ok(());
        }
        Some(sum) if sum > upper => upper,
        None if increment > N::ZERO => upper,
        _ => lower,
    };
    let applied = new.minus(old).ok_or(CommandError::Message(N::TOO_FAR))?;
    new.reply(&mut cx.reply);
    applied.reply(&mut cx.reply);

    let old_deadline = guard.deadline();
    let (lifetime, ttl_event) = match (options.ttl, deadline) {
        (TtlOption::Word, _) if old_deadline.is_some() => (Lifetime::Clear, Some(Event::generic("persist"))),
        (_, Some(deadline)) if !options.spares_ttl || old_deadline.is_none() => {
            (Lifetime::Until(deadline), Some(Event::EXPIRE))
        }
        _ => (Lifetime::Keep, None),
    };
    let text = new.text();
    match lifetime {
        Lifetime::Until(_) if is_past => {
            if guard.delete() {
                guard.changed(Event::DEL);
                cx.effects.emit(&[b"DEL", key]);
            }
            return Ok(());
        }
        Lifetime::Until(deadline) => guard.set_string(text.as_bytes(), Some(deadline)),
        Lifetime::Keep => guard.set_string(text.as_bytes(), old_deadline),
        Lifetime::Clear => guard.set_string(text.as_bytes(), None),
    }
    guard.changed(Event::new(EventClasses::STRING, N::EVENT));
    if let Some(event) = ttl_event {
        guard.notify(event);
    }
    drop(guard);
    lifetime.emit(cx, key, text.as_bytes());
    Ok(())
}

fn increx(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let options = Options::read(args)?;
    match options.increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(increment) => add(cx, key, increment, &options),
        Increment::Float(increment) => add(cx, key, increment, &options),
    }
}

pub const FAMILY: Family = Family {
    group: Group::STRING,
    commands: &[Command::new("increx", increx, -2, flags!(WRITE | DENYOOM | FAST)).key(1, Access::READ_MODIFY).doc(
        "8.8.0",
        "key [BYFLOAT increment | BYINT increment] [LBOUND lowerbound] [UBOUND upperbound] [SATURATE] \
         [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] [ENX]",
        "Adds to a number within bounds, and changes its TTL.",
    )],
};
