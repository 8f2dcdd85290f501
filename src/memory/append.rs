//! Appends a short head, a body and a line end with one check for room, where `extend_from_slice` makes three.

/// Up to eight bytes in a register.
#[derive(Clone, Copy)]
pub struct ShortBytes {
    word: u64,
    len: usize,
}

impl ShortBytes {
    #[inline(always)]
    pub const fn new<const N: usize>(bytes: [u8; N]) -> Self {
        let mut padded = [0; 8];
        padded.split_at_mut(N).0.copy_from_slice(&bytes);
        Self { word: u64::from_le_bytes(padded), len: N }
    }
}

/// It may reserve up to eight bytes more than it adds.
#[inline(always)]
pub fn append_between(out: &mut Vec<u8>, head: ShortBytes, body: &[u8], end: [u8; 2]) {
    out.reserve(size_of::<u64>() + body.len() + end.len());
    let len = out.len();
    // SAFETY: `head.len` is at most eight, so all three writes lie in the room just reserved. They leave no gap
    // before the new length.
    unsafe {
        let start = out.as_mut_ptr().add(len);
        start.cast::<[u8; 8]>().write(head.word.to_le_bytes());
        start.add(head.len + body.len()).cast::<[u8; 2]>().write(end);
        out.set_len(len + head.len + body.len() + end.len());
        start.add(head.len).copy_from_nonoverlapping(body.as_ptr(), body.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_follow_each_other_whatever_room_there_was() {
        for (room, body_len) in (0..24).flat_map(|room| (0..12).map(move |len| (room, len))) {
            let body = vec![b'b'; body_len];
            let mut out = Vec::with_capacity(room);
            append_between(&mut out, ShortBytes::new(*b"h"), &body, *b"\r\n");
            append_between(&mut out, ShortBytes::new(*b"12345678"), &body, *b"!?");
            assert_eq!(out, [b"h", &body[..], b"\r\n12345678", &body, b"!?"].concat());
        }
    }
}
