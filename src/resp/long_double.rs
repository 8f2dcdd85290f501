//! The 80-bit floats in which Redis does INCRBYFLOAT, so that 0.1 + 0.2 gives 0.3 here too.

use std::ops::{Add, Neg, Sub};

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

/// Redis refuses longer texts; the largest value takes 4,933 digits.
const MAX_TEXT: usize = 5 * 1024 - 1;
const DECIMALS: u32 = 17;
const SIGNIFICANT_DIGITS: usize = 17;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl From<i64> for LongDouble {
    fn from(value: i64) -> Self {
        Self(X87DoubleExtended::from_i128(value.into()).value)
    }
}

impl From<f64> for LongDouble {
    fn from(value: f64) -> Self {
        Self(Double::from_bits(value.to_bits().into()).convert(&mut false).value)
    }
}

impl Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

impl Sub for LongDouble {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self((self.0 - other.0).value)
    }
}

impl Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
        match text.parse::<f64>() {
            Ok(value) if value.is_nan() => None,
            Ok(value) if !text.bytes().any(|byte| byte.is_ascii_digit()) => Some(Self(if value < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                X87DoubleExtended::INFINITY
            })),
            Ok(_) => parse_in_range(text).map(Self),
            Err(_) => parse_hex(text).map(Self),
        }
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// None if the sum is not finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(self + other).filter(|sum| sum.is_finite())
    }

    /// The whole part, if the value lies in the range of 64-bit integers.
    pub fn truncated(self) -> Option<i64> {
        (Self::from(i64::MIN)..=Self::from(i64::MAX)).contains(&self).then(|| self.0.to_i128(64).value as i64)
    }

    /// A finite magnitude as a mantissa and a power of two.
    fn parts(self) -> (u64, i32) {
        let bits = self.0.to_bits();
        (bits as u64, (bits >> 64 & 0x7fff).max(1) as i32 - 16383 - 63)
    }

    /// As C's `%.17Lg` gives it.
    pub fn to_general(self) -> String {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.0.is_nan() {
            return "nan".into();
        } else if self.0.is_infinite() {
            return format!("{sign}inf");
        } else if self.0.is_zero() {
            return format!("{sign}0");
        }
        let (digits, exponent) = significant_digits(self.parts());
        let with_point = |digits: &str, whole: usize| {
            let text = format!("{}.{}", &digits[..whole], &digits[whole..]);
            text.trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        let magnitude = match exponent {
            -4..0 => with_point(&("0".repeat(-exponent as usize) + &digits), 1),
            0.. if (exponent as usize) < SIGNIFICANT_DIGITS => with_point(&digits, exponent as usize + 1),
            _ => format!("{}e{exponent:+03}", with_point(&digits, 1)),
        };
        format!("{sign}{magnitude}")
    }

    /// A finite value to 17 decimals, without trailing zeros or an exponent.
    pub fn to_text(self) -> String {
        let (mantissa, exponent) = self.parts();
        let magnitude = match u32::try_from(exponent) {
            Ok(doublings) => product_digits(mantissa, 2, doublings),
            Err(_) => rounded_fraction(mantissa, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && magnitude != "0" { format!("-{magnitude}") } else { magnitude }
    }
}

pub(super) fn parse_hex_double(text: &str) -> Option<f64> {
    parse_hex::<Double>(text).map(|value| f64::from_bits(value.to_bits() as u64))
}

fn parse_hex<F: Float>(text: &str) -> Option<F> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let digits = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))?;
    if text.len() > MAX_TEXT || !digits.is_ascii() {
        return None;
    }
    if digits.contains(['p', 'P']) { parse_in_range(text) } else { parse_in_range(&format!("{text}p0")) }
}

fn parse_in_range<F: Float>(text: &str) -> Option<F> {
    let parsed = F::from_str_r(text, Round::NearestTiesToEven).ok()?;
    let lost = parsed.value.is_infinite() || (parsed.value.is_zero() && parsed.status != Status::OK);
    (!lost).then_some(parsed.value)
}

/// The digits of `mantissa * base^power`, for a base of at most five.
fn product_digits(mantissa: u64, base: u128, mut power: u32) -> String {
    const LIMB: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while power > 0 {
        let step = power.min(27);
        let factor = base.pow(step);
        let mut carry = 0;
        for limb in &mut limbs {
            let product = *limb * factor + carry;
            *limb = product % LIMB;
            carry = product / LIMB;
        }
        if carry > 0 {
            limbs.push(carry);
        }
        power -= step;
    }
    let padded: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    padded.trim_start_matches('0').to_owned()
}

/// The leading digits of a positive number, rounded to even, and the power of ten of the first.
fn significant_digits((mantissa, exponent): (u64, i32)) -> (String, i32) {
    // Halving is multiplying by five and moving the point.
    let exact = product_digits(mantissa, if exponent < 0 { 5 } else { 2 }, exponent.unsigned_abs());
    let first_power = exact.len() as i32 - 1 + exponent.min(0);
    let (kept, dropped) = exact.split_at(SIGNIFICANT_DIGITS);
    let kept: u64 = kept.parse().expect("they are digits");
    let dropped = dropped.trim_end_matches('0');
    let mut rounded = (kept + u64::from(dropped > "5" || (dropped == "5" && kept % 2 == 1))).to_string();
    let carried = rounded.len() - SIGNIFICANT_DIGITS;
    rounded.truncate(SIGNIFICANT_DIGITS);
    (rounded, first_power + carried as i32)
}

fn rounded_fraction(mantissa: u64, halvings: u32) -> String {
    let unit = 10u128.pow(DECIMALS);
    // The product is under 2^121, so any shift past that rounds to zero.
    let exact = u128::from(mantissa) * unit;
    let shift = halvings.min(127);
    let floor = exact >> shift;
    let rest = exact % (1 << shift);
    let half = 1 << (shift - 1);
    let scaled = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let text = format!("{}.{:017}", scaled / unit, scaled % unit);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        LongDouble::parse(a.as_bytes())?
            .checked_add(LongDouble::parse(b.as_bytes())?)
            .map(LongDouble::to_text)
    }

    #[test]
    fn prints_seventeen_significant_digits() {
        let general = |text: &str| LongDouble::parse(text.as_bytes()).unwrap().to_general();
        for text in ["0.1", "-0", "12.5", "1e+30", "1e-07", "0.0001", "1e+4000", "10000000000000000", "-inf"]
        {
            assert_eq!(general(text), text);
        }
        assert_eq!(general("99999999999999999.9"), "1e+17");
        assert_eq!(general("123456789012345665"), "1.2345678901234566e+17");
        assert_eq!(general("0x1p-16445"), "3.6451995318824746e-4951");
    }

    #[test]
    fn adds_and_prints_like_the_x87() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("1e30", "0", "1000000000000000000024696061952"),
            ("-1e-30", "0", "0"),
            ("0x10", "-17.5", "-1.5"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected));
        }
        for bad in ["inf", "nan", "1e5000", "1e-5000", " 1", "", "1e", "0x", "0xé", "1e99999999999999999999"]
        {
            assert_eq!(sum("1", bad), None, "{bad}");
        }
    }
}
