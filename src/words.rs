//! Bytes as text: hexadecimal, and the quoting rules of inline commands and configuration files.

use std::fmt::Write;

/// Splits a line at white space, honouring `"double"` quotes with backslash escapes and `'single'` quotes.
/// Gives `None` if a quote is left open or is followed by more of the word.
pub fn split(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        let bare = rest.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(rest.len());
        let mut word = rest[..bare].to_vec();
        rest = match &rest[bare..] {
            [quote @ (b'"' | b'\''), inside @ ..] => read_quoted(inside, *quote, &mut word)?,
            after => after,
        };
        words.push(word);
    }
    Some(words)
}

/// `bytes` as printable ASCII in double quotes, which [`split`] reads back as one word.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len() + 2);
    text.push('"');
    for &byte in bytes {
        if let Some(&(letter, _)) = ESCAPES.iter().find(|escape| escape.1 == byte) {
            text.extend(['\\', char::from(letter)]);
        } else if byte == b' ' || byte.is_ascii_graphic() {
            text.push(char::from(byte));
        } else {
            write!(text, "\\x{byte:02x}").expect("writing to a string cannot fail");
        }
    }
    text.push('"');
    text
}

/// Two lower-case digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The letter after a backslash, and the byte it stands for.
const ESCAPES: [(u8, u8); 7] =
    [(b'\\', b'\\'), (b'"', b'"'), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'a', 7), (b'b', 8)];

/// Unlike Rust's ASCII white space, C's includes the vertical tab.
fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Appends the quoted text to `word` and returns what follows the closing quote.
fn read_quoted<'a>(mut rest: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, after) = match rest {
            [] => return None,
            [b'\\', b'\'', after @ ..] => (b'\'', after),
            [b'\\', escaped, after @ ..] if quote == b'"' => unescape(*escaped, after),
            [byte, after @ ..] if *byte == quote => {
                return after.first().is_none_or(|&next| is_space(next)).then_some(after);
            }
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn unescape(letter: u8, rest: &[u8]) -> (u8, &[u8]) {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let (b'x', [high, low, after @ ..]) = (letter, rest)
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return ((high * 16 + low) as u8, after);
    }
    (ESCAPES.iter().find(|escape| escape.0 == letter).map_or(letter, |escape| escape.1), rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_as_redis_does() {
        for (line, expected) in [
            (" \t\r\n", &[][..]),
            ("set  a\tb\r\n", &["set", "a", "b"]),
            (r#"a "b c" '' """#, &["a", "b c", "", ""]),
            (r#""\x41\x4g\n\q\"\\""#, &["Ax4g\nq\"\\"]),
            (r#"'it\'s \n "x"'"#, &[r#"it's \n "x""#]),
            (r#"key"with space" a\n"#, &["keywith space", r"a\n"]),
        ] {
            let expected = expected.iter().map(|word| word.as_bytes().to_vec()).collect();
            assert_eq!(split(line.as_bytes()), Some(expected), "{line}");
        }
    }

    #[test]
    fn rejects_unbalanced_quotes() {
        for line in ["\"a", "'a", "\"a\"b", "'a'b", "\"a\\\"", "\"a\\", "it's"] {
            assert_eq!(split(line.as_bytes()), None, "{line}");
        }
    }

    #[test]
    fn quoting_is_printable_and_reads_back() {
        assert_eq!(quote(b"a \"b\"\\\r\n\x07\x00\xff'"), r#""a \"b\"\\\r\n\a\x00\xff'""#);
        let every_byte: Vec<u8> = (0..=255).collect();
        assert_eq!(split(quote(&every_byte).as_bytes()), Some(vec![every_byte]));
    }
}
