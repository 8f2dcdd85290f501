//! The decimals that Redis keeps in an array as doubles. RDB files hold them so, and AROP reckons with that value.

use crate::resp::number;

/// The text that a saved double stands for: the shortest, with a point even if it is whole.
pub fn decimal_text(value: f64) -> Vec<u8> {
    let mut text = number::format_double(value).to_vec();
    if value.is_finite() && !text.iter().any(|byte| matches!(byte, b'.' | b'e')) {
        text.extend_from_slice(b".0");
    }
    text
}

/// The double, if `text` is its plain decimal form and its lowest two bits, where Redis keeps a tag, are zero.
pub fn exact_decimal(text: &[u8]) -> Option<f64> {
    const LONGEST: usize = 32;
    if text.len() > LONGEST || !text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-')) {
        return None;
    }
    number::parse_double(text).filter(|&value| value.to_bits() % 4 == 0 && decimal_text(value) == text)
}
