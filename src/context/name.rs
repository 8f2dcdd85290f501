//! Compares a command's name with what a client has sent, in any letter case, eight bytes at a time.

/// The bit by which an ASCII letter's two cases differ, in each byte.
const CASE_BITS: u64 = u64::from_le_bytes([0x20; 8]);

pub(super) struct Name {
    text: Box<[u8]>,
    /// The `head` of its lower case.
    head: u64,
    /// The `CASE_BITS` of those bytes that are letters.
    letters: u64,
}

/// A name as it was sent.
#[derive(Clone, Copy)]
pub(super) struct Spelling<'a> {
    text: &'a [u8],
    head: u64,
}

/// All bytes of a text of up to eight, or else the first four and the last four, in one word.
#[inline(always)]
fn head(text: &[u8]) -> u64 {
    match *text {
        [first, second, third] => u32::from_le_bytes([first, second, third, 0]).into(),
        _ if let (Some(&start), Some(&end)) = (text.first_chunk(), text.last_chunk()) => {
            u64::from(u32::from_le_bytes(start)) | u64::from(u32::from_le_bytes(end)) << 32
        }
        [first, second] => u16::from_le_bytes([first, second]).into(),
        _ => text.first().map_or(0, |&only| only.into()),
    }
}

impl Name {
    pub fn new(text: &[u8]) -> Self {
        let lower = head(&text.to_ascii_lowercase());
        Self { text: text.into(), head: lower, letters: lower ^ head(&text.to_ascii_uppercase()) }
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    #[inline(always)]
    pub fn is_spelled(&self, Spelling { text, head }: Spelling) -> bool {
        head | self.letters == self.head
            && text.len() == self.text.len()
            && (text.len() <= size_of::<u64>() || self.text.eq_ignore_ascii_case(text))
    }
}

impl<'a> Spelling<'a> {
    #[inline(always)]
    pub fn new(text: &'a [u8]) -> Self {
        Self { text, head: head(text) }
    }

    /// The same in any letter case. Its top bits are the best.
    #[inline(always)]
    pub fn hash(self) -> u64 {
        (self.head | CASE_BITS).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spelling_matches_a_name_only_if_they_differ_in_case_alone() {
        for (len, place) in (1..=10).flat_map(|len| (0..len).map(move |place| (len, place))) {
            let with = |byte: u8| {
                let mut text = b"aZ\xffb\0Cd_@e"[..len].to_vec();
                text[place] = byte;
                text
            };
            let texts: Vec<_> = (0..=u8::MAX).map(with).collect();
            for text in &texts {
                let name = Name::new(text);
                for other in &texts {
                    let is_same = text.eq_ignore_ascii_case(other);
                    assert_eq!(name.is_spelled(Spelling::new(other)), is_same, "{text:?} and {other:?}");
                    assert!(!is_same || Spelling::new(text).hash() == Spelling::new(other).hash());
                }
            }
        }
    }

    #[test]
    fn names_with_one_head_differ_by_their_length() {
        for (name, other) in [("aaaa", "aaaaa"), ("a", "a\0"), ("abcdabcd", "abcd"), ("", "\0")] {
            assert_eq!(head(name.as_bytes()), head(other.as_bytes()));
            assert!(!Name::new(name.as_bytes()).is_spelled(Spelling::new(other.as_bytes())));
        }
    }
}
