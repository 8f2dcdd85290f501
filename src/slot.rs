//! Which of Redis Cluster's hash slots a key belongs to.

/// Less than `SLOT_COUNT`.
pub type Slot = u16;

pub const SLOT_COUNT: usize = 16_384;

/// CRC-16/XMODEM. Keys are so short that setting up a vectorised CRC would cost more than this table.
const CRC_TABLE: [u16; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < table.len() {
        let mut crc = (byte as u16) << 8;
        let mut bit = 0;
        while bit < 8 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
            bit += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

pub fn of_key(key: &[u8]) -> Slot {
    let mut crc = 0u16;
    for &byte in hash_tag(key).unwrap_or(key) {
        crc = crc << 8 ^ CRC_TABLE[usize::from((crc >> 8) as u8 ^ byte)];
    }
    crc % SLOT_COUNT as u16
}

/// The slot of all keys that fit a glob pattern, if they have one in common.
pub fn of_pattern(pattern: &[u8]) -> Option<Slot> {
    let wildcard = pattern.iter().position(|byte| b"*?[\\".contains(byte));
    match wildcard {
        Some(end) => hash_tag(&pattern[..end]).map(|_| of_key(&pattern[..end])),
        None => Some(of_key(pattern)),
    }
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    let len = memchr::memchr(b'}', rest)?;
    (len > 0).then(|| &rest[..len])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_the_specification_says() {
        assert_eq!(of_key(b"123456789"), 0x31c3);
        assert_eq!(of_key(b"foo"), 12182);
        assert_eq!(of_key(b""), 0);
        assert_eq!(of_key(b"a{foo}b{bar}"), 12182);
        assert_eq!(hash_tag(b"foo{}{bar}"), None);
        assert_eq!(hash_tag(b"foo{{bar}}"), Some(&b"{bar"[..]));
        assert_eq!(hash_tag(b"}foo{"), None);
    }

    #[test]
    fn a_pattern_has_a_slot_only_if_its_tag_comes_before_any_wildcard() {
        assert_eq!(of_pattern(b"a{foo}*"), Some(12182));
        assert_eq!(of_pattern(b"foo"), Some(12182));
        for pattern in ["*{foo}", "{f?o}", "{}{foo}*", "\\{foo}", "foo*"] {
            assert_eq!(of_pattern(pattern.as_bytes()), None, "{pattern}");
        }
    }
}
