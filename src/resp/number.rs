//! Numbers as Redis reads and writes them.

use std::io::Write;
use std::ops::Deref;

/// Reads an integer in its one canonical spelling: no sign but `-`, no leading zeros, no spaces.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'1'..=b'9', ..] => magnitude(text)?.try_into().ok(),
        [b'-', b'1'..=b'9', ..] => 0i64.checked_sub_unsigned(magnitude(&text[1..])?),
        b"0" => Some(0),
        _ => None,
    }
}

#[inline(always)]
fn magnitude(digits: &[u8]) -> Option<u64> {
    if digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0;
    for &digit in digits {
        let digit = u64::from(digit).wrapping_sub(b'0'.into());
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + digit;
    }
    Some(magnitude)
}

/// Reads a double as `strtod` does, but refuses NaN, spaces, and values that overflow or underflow to zero.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let Ok(value) = text.parse::<f64>() else {
        return super::long_double::parse_hex_double(text);
    };
    let has_nonzero_digit =
        || text.bytes().take_while(|byte| !b"eE".contains(byte)).any(|b| matches!(b, b'1'..=b'9'));
    let out_of_range = (value.is_infinite() || value == 0.0) && has_nonzero_digit();
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// A number's text, on the stack.
#[derive(Clone, Copy)]
pub struct Digits {
    bytes: [u8; 31],
    len: u8,
}

impl Digits {
    fn of(parts: &[&[u8]]) -> Self {
        let mut digits = Self { bytes: [0; 31], len: 0 };
        for part in parts {
            digits.bytes[digits.len.into()..][..part.len()].copy_from_slice(part);
            digits.len += part.len() as u8;
        }
        digits
    }
}

impl Deref for Digits {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

#[inline]
pub fn format_integer(value: impl itoa::Integer) -> Digits {
    Digits::of(&[itoa::Buffer::new().format(value).as_bytes()])
}

/// The shortest text that reads back as `value`, with an exponent where Redis 7.4 uses one.
pub fn format_double(value: f64) -> Digits {
    const ZEROS: &[u8] = &[b'0'; 8];
    let sign: &[u8] = if value.is_sign_negative() { b"-" } else { b"" };
    match value {
        _ if value.is_nan() => return Digits::of(&[b"nan"]),
        _ if value.is_infinite() => return Digits::of(&[sign, b"inf"]),
        0.0 => return Digits::of(&[sign, b"0"]),
        _ if value.abs() <= (i64::MAX / 2) as f64 && (value as i64) as f64 == value => {
            return format_integer(value as i64);
        }
        _ => {}
    }
    let (digits, exponent) = shortest_digits(value.abs());
    let decimals = digits.len() as i32 - 1 - exponent;
    if (-7..=0).contains(&decimals) {
        Digits::of(&[sign, &digits, &ZEROS[..-decimals as usize]])
    } else if decimals < 0 || (decimals >= 7 && exponent.abs() >= 4) {
        let point: &[u8] = if digits.len() > 1 { b"." } else { b"" };
        let marker = if exponent < 0 { b"e-" } else { b"e+" };
        Digits::of(&[sign, &digits[..1], point, &digits[1..], marker, &format_integer(exponent.abs())])
    } else if exponent < 0 {
        Digits::of(&[sign, b"0.", &ZEROS[..(-1 - exponent) as usize], &digits])
    } else {
        let (whole, fraction) = digits.split_at(exponent as usize + 1);
        Digits::of(&[sign, whole, b".", fraction])
    }
}

/// A finite value as C's `%.*g` gives it.
pub fn format_general(value: f64, precision: i32) -> String {
    fn trimmed(digits: &str) -> &str {
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
    }
    let scientific = format!("{value:.*e}", precision as usize - 1);
    let (digits, exponent) = scientific.split_once('e').unwrap_or_default();
    match exponent.parse().unwrap_or(0) {
        exponent if (-4..precision).contains(&exponent) => {
            trimmed(&format!("{value:.*}", (precision - 1 - exponent) as usize)).to_owned()
        }
        exponent => format!("{}e{exponent:+03}", trimmed(digits)),
    }
}

/// The significant digits of a positive number, and the power of ten of the first.
fn shortest_digits(value: f64) -> (Digits, i32) {
    let mut cursor = std::io::Cursor::new([0; 32]);
    write!(cursor, "{value:e}").expect("a double needs at most 24 bytes");
    let text = &cursor.get_ref()[..cursor.position() as usize];
    let marker = memchr::memrchr(b'e', text).expect("the format has an exponent");
    let exponent = parse_integer(&text[marker + 1..]).expect("the exponent is an integer");
    (Digits::of(&[&text[..1], text.get(2..marker).unwrap_or_default()]), exponent as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(&format_integer(value)), Some(value));
        }
        for text in
            ["", "-", "-0", "01", "+1", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"]
        {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_are_read_strictly() {
        for (text, value) in
            [("1e3", 1e3), ("+.5", 0.5), ("-Inf", f64::NEG_INFINITY), ("0e9", 0.0), ("0x10", 16.0)]
        {
            assert_eq!(parse_double(text.as_bytes()), Some(value), "{text}");
        }
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "1x", "0x"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_are_written_as_redis_writes_them() {
        for text in [
            "1.5",
            "-0",
            "0.1",
            "0.000001",
            "1e-7",
            "1.2345e-5",
            "0.0012345678",
            "123.456",
            "1e+19",
            "1.5e+300",
            "1.23456789012345e+4",
            "12345678901234567000",
            "1000000000000000000",
            "-inf",
            "5e-324",
        ] {
            assert_eq!(*format_double(text.parse().unwrap()), *text.as_bytes(), "{text}");
        }
    }
}
