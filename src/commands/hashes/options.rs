//! The arguments of the commands that take `FIELDS numfields ...` among other options, in any order.

use crate::commands::deadline::{DeadlineCondition, TimeForm};
use crate::commands::prelude::*;
use crate::value::Hash;

const NO_FIELDS: CommandError = CommandError::Message("missing FIELDS argument");
const FIELDS_TWICE: CommandError = CommandError::Message("FIELDS keyword specified multiple times");

fn unknown(option: &[u8]) -> CommandError {
    CommandError::quoting("ERR unknown argument: ", option, "")
}

/// Reads a count, and `width` arguments for each field.
fn read_fields<'a>(args: &mut Args<'a>, width: usize, bad_count: &'static str) -> Outcome<Argv<'a>> {
    let count = args.integer_or(1..=i32::MAX.into(), bad_count)?;
    args.take(count as usize * width).or(Err(CommandError::Message("wrong number of arguments")))
}

/// Reads `FIELDS numfields field [field ...]` to the end of a command that has no options.
pub fn read_only_fields<'a>(args: &mut Args<'a>) -> Outcome<Argv<'a>> {
    if !args.flag("FIELDS") {
        return Err(CommandError::Message(
            "Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    if args.integer_or(1..=i64::MAX, "Number of fields must be a positive integer")?
        != args.remaining() as i64
    {
        return Err(CommandError::Message("The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.rest())
}

pub fn read_deadline(
    cx: &mut Context,
    args: &mut Args,
    form: TimeForm,
    command: &'static str,
) -> Outcome<i64> {
    if args.remaining() == 0 {
        return Err(CommandError::Message("missing expire time"));
    }
    let amount = args.integer()?;
    if amount < 0 {
        return Err(CommandError::Message("invalid expire time, must be >= 0"));
    }
    let key = args.argv().get(1).unwrap_or_default();
    let deadline = form.deadline(cx, key, amount).filter(|&deadline| deadline <= Hash::MAX_DEADLINE);
    deadline.ok_or(CommandError::InvalidExpireTime(command))
}

/// Reads what follows the time in HEXPIRE and its kind.
pub fn read_condition_and_fields<'a>(args: &mut Args<'a>) -> Outcome<(DeadlineCondition, Argv<'a>)> {
    let mut condition = DeadlineCondition::default();
    let mut fields = None;
    while let Some(option) = args.peek() {
        if condition.accept(args) {
            continue;
        } else if !args.flag("FIELDS") {
            return Err(unknown(option));
        } else if fields.is_some() {
            return Err(FIELDS_TWICE);
        } else if args.remaining() < 2 {
            return Err(CommandError::Message("FIELDS requires at least numfields and one field argument"));
        }
        fields = Some(read_fields(args, 1, "Parameter `numFields` should be greater than 0")?);
    }
    let fields = fields.ok_or(NO_FIELDS)?;
    let DeadlineCondition { if_none, if_some, if_later, if_sooner } = condition;
    if [if_none, if_some, if_later, if_sooner].into_iter().filter(|&is_given| is_given).count() > 1 {
        return Err(CommandError::Message("Multiple condition flags specified"));
    }
    Ok((condition, fields))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Get,
    Set,
}

/// The options of HGETEX and HSETEX.
#[derive(Default)]
pub struct Options {
    /// Whether the key must exist, or must not.
    pub key_exists: Option<bool>,
    /// Whether all the fields must exist, or none may.
    pub fields_exist: Option<bool>,
    /// PERSIST or KEEPTTL, whichever the command has.
    pub has_ttl_word: bool,
    pub deadline: Option<i64>,
}

impl Options {
    /// Also returns the fields, which for HSETEX alternate with their values.
    pub fn read<'a>(cx: &mut Context, args: &mut Args<'a>, verb: Verb) -> Outcome<(Self, Argv<'a>)> {
        let (command, ttl_word, width) = match verb {
            Verb::Get => ("hgetex", "PERSIST", 1),
            Verb::Set => ("hsetex", "KEEPTTL", 2),
        };
        let mut options = Self::default();
        let mut fields = None;
        while let Some(option) = args.keyword() {
            let form = TimeForm::of_keyword(&option);
            match &*option {
                b"FIELDS" if fields.is_some() => return Err(FIELDS_TWICE),
                b"FIELDS" if args.remaining() == 0 => return Err(CommandError::Arity(command)),
                b"FIELDS" => fields = Some(read_fields(args, width, "invalid number of fields")?),
                name @ (b"FXX" | b"FNX") if verb == Verb::Set => {
                    if options.fields_exist.replace(name == b"FXX").is_some() {
                        return Err(CommandError::Message(
                            "Only one of FXX or FNX arguments can be specified",
                        ));
                    }
                }
                name @ (b"XX" | b"NX") if verb == Verb::Set => {
                    let exists = name == b"XX";
                    if options.key_exists.replace(exists) == Some(!exists) {
                        return Err(CommandError::Syntax);
                    }
                }
                name if form.is_none() && name != ttl_word.as_bytes() => return Err(unknown(option.raw)),
                _ if options.has_ttl_word || options.deadline.is_some() => {
                    return Err(CommandError::line(format!(
                        "ERR Only one of EX, PX, EXAT, PXAT or {ttl_word} arguments can be specified"
                    )));
                }
                _ => match form {
                    Some(form) => options.deadline = Some(read_deadline(cx, args, form, command)?),
                    None => options.has_ttl_word = true,
                },
            }
        }
        Ok((options, fields.ok_or(NO_FIELDS)?))
    }
}
