//! The 80-bit floats in which Redis does INCRBYFLOAT, so that 0.1 + 0.2 gives 0.3 here too.

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, Round, Status};

/// Redis refuses longer texts; the largest value takes 4,933 digits.
const MAX_TEXT: usize = 5 * 1024 - 1;
const DECIMALS: u32 = 17;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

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
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// A finite value to 17 decimals, without trailing zeros or an exponent.
    pub fn to_text(self) -> String {
        let bits = self.0.to_bits();
        let mantissa = bits as u64;
        let exponent = (bits >> 64 & 0x7fff) as i32 - 16383 - 63;
        let magnitude = match u32::try_from(exponent) {
            Ok(doublings) => whole_number(mantissa, doublings),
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

fn whole_number(mantissa: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while doublings > 0 {
        let shift = doublings.min(60);
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << shift) + carry;
            *limb = product % LIMB;
            carry = product / LIMB;
        }
        limbs.push(carry);
        doublings -= shift;
    }
    let padded: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    padded.trim_start_matches('0').to_owned()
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
