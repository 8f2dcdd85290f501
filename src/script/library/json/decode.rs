//! `cjson.decode`.

use std::borrow::Cow;

use super::super::prelude::*;
use super::{MAX_DEPTH, Setting, require_one_argument};
use crate::resp::number;
use crate::script::sandbox::Fixed;

pub fn decode(lua: &mut Lua) -> Result<Returns> {
    require_one_argument(lua)?;
    let text = lua.string_argument(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Error::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let max_depth = Setting::DecodeDepth.get(lua)?.min(MAX_DEPTH);
    let is_lenient = Setting::DecodeInvalid.get(lua)? != 0;
    let marks_arrays = Setting::MarksArrays.get(lua)? != 0;
    let mut decoder = Decoder { text, at: 0, token_start: 0, max_depth, is_lenient, marks_arrays };
    let first = decoder.token();
    decoder.value(lua, first, 1)?;
    match decoder.token() {
        Token::End => Ok(Returns::Values(1)),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'t> {
    Mark(u8),
    String(Cow<'t, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'t> {
    text: &'t [u8],
    at: usize,
    token_start: usize,
    max_depth: i64,
    /// Also reads NaN, infinity, hexadecimal, a plus sign and leading zeros.
    is_lenient: bool,
    marks_arrays: bool,
}

impl<'t> Decoder<'t> {
    fn value(&mut self, lua: &mut Lua, token: Token, depth: i64) -> Result {
        lua.work(8)?;
        match token {
            Token::String(text) => lua.push_string(text),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_boolean(value),
            Token::Null => lua.push_null(),
            Token::Mark(b'[' | b'{') if depth > self.max_depth => Err(Error::message(format!(
                "Found too many nested data structures ({depth}) at character {}",
                self.at
            ))),
            Token::Mark(b'[') => self.container(lua, b']', depth + 1),
            Token::Mark(b'{') => self.container(lua, b'}', depth + 1),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn container(&mut self, lua: &mut Lua, closer: u8, depth: i64) -> Result {
        let table = lua.push_table(0)?;
        let mut token = self.token();
        if closer == b']' && self.marks_arrays {
            lua.push_fixed(Fixed::JsonArray)?;
            lua.set_metatable(table);
        }
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(());
        }
        for index in 1.. {
            if closer == b']' {
                self.value(lua, token, depth)?;
                lua.set_index(table, index)?;
            } else {
                let first = self.key(lua, token)?;
                self.value(lua, first, depth)?;
                lua.set(table)?;
            }
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closer => break,
                other if closer == b']' => return Err(self.unexpected("comma or array end", &other)),
                other => return Err(self.unexpected("comma or object end", &other)),
            };
        }
        Ok(())
    }

    /// Pushes a key, and returns the token after its colon.
    fn key(&mut self, lua: &mut Lua, token: Token) -> Result<Token<'t>> {
        let Token::String(key) = token else { return Err(self.unexpected("object key string", &token)) };
        lua.push_string(key)?;
        match self.token() {
            Token::Mark(b':') => Ok(self.token()),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn unexpected(&self, expected: &str, token: &Token) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        };
        let position = if matches!(token, Token::Invalid(_)) { self.at } else { self.token_start };
        Error::message(format!("Expected {expected} but found {found} at character {}", position + 1))
    }

    fn rest(&self) -> &'t [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'t> {
        self.at += self.rest().iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match *self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            [b'-' | b'0'..=b'9', ..] => self.number().unwrap_or((Token::Invalid("invalid number"), 0)),
            _ => self.number().unwrap_or((Token::Invalid("invalid token"), 0)),
        };
        self.at += len;
        token
    }

    /// The longest number here, and its length.
    fn number(&self) -> Option<(Token<'t>, usize)> {
        let text = self.rest();
        let sign = usize::from(matches!(text, [b'-' | b'+', ..]));
        let run = |from: usize, belongs: fn(&u8) -> bool| {
            from + text[from..].iter().take_while(|byte| belongs(byte)).count()
        };
        let is_standard = text[0] != b'+'
            && matches!(text[sign..], [b'0'..=b'9', ..])
            && !matches!(text[sign..], [b'0', b'0'..=b'9' | b'x' | b'X', ..]);
        if !is_standard && (!self.is_lenient || text[0] == b'.') {
            return None;
        }
        if matches!(text[sign..], [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit()) {
            let len = run(sign + 2, u8::is_ascii_hexdigit);
            return Some((Token::Number(number::parse_double(&text[..len])?), len));
        }
        let mut len = run(sign, u8::is_ascii_digit);
        if text.get(len) == Some(&b'.') {
            len = run(len + 1, u8::is_ascii_digit);
        }
        len = match text[len..] {
            _ if len == sign => run(sign, u8::is_ascii_alphabetic),
            [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => {
                run(len + 2, u8::is_ascii_digit)
            }
            _ => len,
        };
        Some((Token::Number(str::from_utf8(&text[..len]).ok()?.parse().ok()?), len))
    }

    fn string(&mut self) -> std::result::Result<Cow<'t, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            let plain =
                &self.rest()[..memchr::memchr3(b'"', b'\\', 0, self.rest()).unwrap_or(self.rest().len())];
            self.at += plain.len();
            if self.rest().starts_with(b"\"") && unescaped.is_empty() {
                self.at += 1;
                return Ok(plain.into());
            }
            unescaped.extend_from_slice(plain);
            let (character, len) = match *self.rest() {
                [b'"', ..] => break,
                [b'\\', b'u', ..] => unicode_escape(self.rest()).ok_or("invalid unicode escape code")?,
                [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => (same.into(), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', ..] => return Err("invalid escape code"),
                _ => return Err("unexpected end of string"),
            };
            unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.at += len;
        }
        self.at += 1;
        Ok(unescaped.into())
    }
}

/// The character that one `\u` escape, or a surrogate pair of them, stands for, and their length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |escape: &[u8; 6]| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16(text.as_chunks().0.iter().map_while(unit)).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}
