//! AROP: one figure from a range of an array. Elements that do not suit the operation are left out.

use super::{SINCE, Walk, reader};
use crate::commands::prelude::*;
use crate::resp::LongDouble;
use crate::value::array::exact_decimal;
use crate::value::{Array, Element};

enum Operation<'a> {
    Arithmetic(fn(LongDouble, LongDouble) -> LongDouble),
    Bitwise(fn(i64, i64) -> i64),
    Match(Element<'a>),
    Used,
}

impl<'a> Operation<'a> {
    fn read(args: &mut Args<'a>) -> Outcome<Self> {
        let operation = match args.keyword().as_deref() {
            Some(b"SUM") => Self::Arithmetic(|total, next| total + next),
            Some(b"MIN") => Self::Arithmetic(|least, next| if next < least { next } else { least }),
            Some(b"MAX") => Self::Arithmetic(|most, next| if next > most { next } else { most }),
            Some(b"AND") => Self::Bitwise(|a, b| a & b),
            Some(b"OR") => Self::Bitwise(|a, b| a | b),
            Some(b"XOR") => Self::Bitwise(|a, b| a ^ b),
            Some(b"MATCH") if args.remaining() == 1 => Self::Match(Element::new(args.bytes()?)),
            Some(b"MATCH") => return Err(CommandError::Message("MATCH requires a value argument")),
            Some(b"USED") => Self::Used,
            _ => return Err(CommandError::Message("unknown operation")),
        };
        if args.remaining() == 0 { Ok(operation) } else { Err(CommandError::Arity("arop")) }
    }
}

fn number_in(element: Element) -> Option<LongDouble> {
    match element {
        Element::Integer(value) => Some(value.into()),
        Element::Bytes(text) => exact_decimal(text).map(LongDouble::from).or_else(|| LongDouble::parse(text)),
    }
}

fn integer_in(element: Element) -> Option<i64> {
    match element {
        Element::Integer(value) => Some(value),
        Element::Bytes(_) => number_in(element)?.truncated(),
    }
}

fn arop(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let walk = Walk::read(args)?;
    let operation = Operation::read(args)?;
    let elements = walk.elements(cx.db.read::<Array>(key)?).map(|(_, element)| element);
    match operation {
        Operation::Arithmetic(combine) => {
            cx.reply
                .optional_bulk(elements.filter_map(number_in).reduce(combine).map(LongDouble::to_general));
        }
        Operation::Bitwise(combine) => match elements.filter_map(integer_in).reduce(combine) {
            Some(bits) => cx.reply.integer(bits),
            None => cx.reply.null(),
        },
        Operation::Match(wanted) => cx.reply.integer(elements.filter(|&element| element == wanted).count()),
        Operation::Used => cx.reply.integer(elements.count()),
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::ARRAY,
    commands: &[reader("arop", arop, -5).doc(
        SINCE,
        "key start end <SUM | MIN | MAX | AND | OR | XOR | MATCH value | USED>",
        "Sums, combines or counts the elements in a range.",
    )],
};
