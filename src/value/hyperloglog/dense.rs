//! Registers of six bits each, lowest bit first: four to every three bytes.

use super::{REGISTERS, Registers};

const BITS: usize = 6;
const MASK: u32 = (1 << BITS) - 1;
pub const BYTES: usize = REGISTERS * BITS / 8;

#[inline]
fn word([a, b, c]: [u8; 3]) -> u32 {
    u32::from_le_bytes([a, b, c, 0])
}

#[inline]
pub fn get(body: &[u8], index: usize) -> u8 {
    (word(body.as_chunks().0[index / 4]) >> (index % 4 * BITS) & MASK) as u8
}

#[inline]
pub fn set(body: &mut [u8], index: usize, value: u8) {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let shift = index % 4 * BITS;
    let [a, b, c, _] = (word(*group) & !(MASK << shift) | u32::from(value) << shift).to_le_bytes();
    *group = [a, b, c];
}

pub fn merge_into(body: &[u8], registers: &mut Registers) {
    for (&group, four) in body.as_chunks().0.iter().zip(registers.as_chunks_mut::<4>().0) {
        for (lane, register) in four.iter_mut().enumerate() {
            *register = (*register).max((word(group) >> (lane * BITS) & MASK) as u8);
        }
    }
}
