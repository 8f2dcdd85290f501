//! The four ways in which a command can state a deadline.

use super::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeForm {
    /// From `EX`, `PX`, `EXAT` or `PXAT`, in upper case.
    #[inline]
    pub fn of_keyword(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Millis),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    pub fn is_relative(self) -> bool {
        matches!(self, Self::Seconds | Self::Millis)
    }

    pub fn millis_per_unit(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    /// The deadline in Unix milliseconds; None if it overflows.
    #[inline]
    pub fn deadline(self, cx: &mut Context, key: &[u8], amount: i64) -> Option<i64> {
        let millis = amount.checked_mul(self.millis_per_unit())?;
        if self.is_relative() {
            // Whether a TTL overflows must not depend on chance.
            millis.checked_add(cx.db.now()).map(|_| cx.db.jittered(key, millis) + cx.db.now())
        } else {
            Some(millis)
        }
    }

    /// Reads the positive amount that SET and its kind demand.
    #[inline]
    pub fn parse_deadline(
        self,
        cx: &mut Context,
        key: &[u8],
        text: &[u8],
        command: &'static str,
    ) -> Outcome<i64> {
        let amount = number::parse_integer(text).ok_or(CommandError::NotAnInteger)?;
        self.deadline(cx, key, amount).filter(|_| amount > 0).ok_or(CommandError::InvalidExpireTime(command))
    }

    /// A deadline in this form, rounded to the nearest unit.
    pub fn amount(self, deadline: i64, now: i64) -> i64 {
        let millis = if self.is_relative() { deadline.saturating_sub(now).max(0) } else { deadline };
        let unit = self.millis_per_unit();
        millis / unit + i64::from(millis % unit * 2 >= unit)
    }
}

/// What the options of SET, GETEX and their kind say about the TTL.
#[derive(Clone, Copy, Default)]
pub enum TtlOption<'a> {
    #[default]
    Unstated,
    /// KEEPTTL or PERSIST, whichever the command has.
    Word,
    Time(TimeForm, &'a [u8]),
}

impl<'a> TtlOption<'a> {
    /// Takes `option`, in upper case, with its argument. Anything else is a syntax error, as is a second,
    /// different TTL option.
    #[inline(always)]
    pub fn accept(&mut self, option: &[u8], word: &[u8], args: &mut Args<'a>) -> Outcome {
        *self = match (*self, TimeForm::of_keyword(option)) {
            (Self::Unstated | Self::Word, None) if option == word => Self::Word,
            (Self::Unstated, Some(form)) => Self::Time(form, args.bytes()?),
            (Self::Time(before, _), Some(form)) if before == form => Self::Time(form, args.bytes()?),
            _ => return Err(CommandError::Syntax),
        };
        Ok(())
    }

    #[inline]
    pub fn deadline(self, cx: &mut Context, key: &[u8], command: &'static str) -> Outcome<Option<i64>> {
        match self {
            Self::Time(form, text) => form.parse_deadline(cx, key, text, command).map(Some),
            Self::Unstated | Self::Word => Ok(None),
        }
    }
}

/// The NX, XX, GT and LT options of the commands that give a key or a field a deadline.
#[derive(Clone, Copy, Default)]
pub struct DeadlineCondition {
    pub if_none: bool,
    pub if_some: bool,
    pub if_later: bool,
    pub if_sooner: bool,
}

impl DeadlineCondition {
    /// Takes the next argument if it is one of the four.
    pub fn accept(&mut self, args: &mut Args) -> bool {
        let Self { if_none, if_some, if_later, if_sooner } = self;
        let mut options = [("NX", if_none), ("XX", if_some), ("GT", if_later), ("LT", if_sooner)].into_iter();
        options.find(|(word, _)| args.flag(word)).map(|(_, is_given)| *is_given = true).is_some()
    }

    /// No deadline counts as the latest of all.
    pub fn allows(self, old: Option<i64>, new: i64) -> bool {
        match old {
            None => !self.if_some && !self.if_later,
            Some(old) => !self.if_none && (!self.if_later || new > old) && (!self.if_sooner || new < old),
        }
    }
}
