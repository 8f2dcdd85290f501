//! Turns a file, however an editor saved it, into lines of words.

use std::io::{self, Read};

use super::syntax::Word;
use crate::words;

const MAX_FILE_MEGABYTES: u64 = 16;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub fn read_limited(source: impl Read) -> io::Result<Vec<u8>> {
    let limit = MAX_FILE_MEGABYTES << 20;
    let mut bytes = Vec::new();
    if source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(io::Error::other(format!("it is larger than {MAX_FILE_MEGABYTES} MB")));
    }
    Ok(bytes)
}

/// Converts UTF-16 to UTF-8. Any other encoding is left as bytes, so a password keeps the ones it was saved with.
pub fn decode(file: &[u8]) -> Vec<u8> {
    let (pairs, odd_byte) = file.as_chunks::<2>();
    // A configuration is mostly ASCII, which in UTF-16 has a zero in every other byte.
    let often_zero =
        |at: usize| pairs.iter().filter(|pair| pair[at] == 0 && pair[1 - at] != 0).count() * 4 > pairs.len();
    let unit = match file {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ if often_zero(1) => u16::from_le_bytes,
        _ if often_zero(0) => u16::from_be_bytes,
        _ => return file.to_vec(),
    };
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    [String::from_utf16_lossy(&units).as_bytes(), odd_byte].concat()
}

/// The lines of decoded text, ended by LF, CRLF or CR. Joining files can leave a byte-order mark on any of them.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
        .map(|line| line.strip_suffix(b"\n").unwrap_or(line))
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
        .map(|line| line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line))
}

/// The lines of a file, decoded.
pub fn lines_of_text(file: &[u8]) -> Vec<Vec<u8>> {
    lines(&decode(file)).map(<[u8]>::to_vec).collect()
}

/// The words of a line; none for a comment.
pub fn words_of(line: &[u8]) -> Result<Vec<Word>, &'static str> {
    if line.contains(&0) {
        return Err("found a zero byte; save the file as UTF-8 or UTF-16 text");
    }
    if line.trim_ascii_start().starts_with(b"#") {
        return Ok(Vec::new());
    }
    words::split(line).ok_or("unbalanced quotes")
}
