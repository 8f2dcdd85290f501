//! Redis's glob patterns (`*`, `?`, `[a-z]`, `[^x]`, `\x`), matched without recursion.

/// Whether `pattern` matches all of `text`. Takes at most `pattern.len() * text.len()` steps.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// Whether `pattern` can only match itself.
pub fn is_literal(pattern: &[u8]) -> bool {
    !pattern.iter().any(|byte| b"*?[\\".contains(byte))
}

fn matches_folded(pattern: &[u8], text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    let mut rest = pattern;
    let mut at = 0;
    // Only the latest star needs retrying: it can absorb whatever an earlier one could.
    let mut retry = None;
    while at < text.len() {
        if let [b'*', after @ ..] = rest {
            if after.is_empty() {
                return true;
            }
            rest = after;
            retry = Some((after, at));
        } else if let Some(after) = match_one(rest, fold(text[at]), fold) {
            rest = after;
            at += 1;
        } else if let Some((after, from)) = retry {
            rest = after;
            at = from + 1;
            retry = Some((after, at));
        } else {
            return false;
        }
    }
    rest.iter().all(|&byte| byte == b'*')
}

/// The rest of `pattern` if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(search_class(class, byte, fold)).filter(|c| !c.0).map(|c| c.1),
        [b'[', class @ ..] => Some(search_class(class, byte, fold)).filter(|c| c.0).map(|c| c.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte).then_some(rest),
    }
}

/// Whether the class holds `byte`, and what follows it. An unclosed class runs to the end.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*from.min(to))..=fold(*from.max(to))).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_redis_syntax() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("h*llo", "hellox", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("h[b-a]llo", "hallo", true),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a\\", "a\\", true),
            ("[ab", "b", true),
            ("*a*b", "xaxxab", true),
            ("", "a", false),
            ("a**", "a", true),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert!(matches_ignoring_case(b"MAX*[P]olicy", b"maxmemory-policy"));
    }

    #[test]
    fn many_stars_do_not_explode() {
        assert!(!matches(&[b"a*".repeat(200), b"b".to_vec()].concat(), &[b'a'; 2000]));
    }
}
