//! Lua's patterns. Its own matcher recurses without a limit and cannot be interrupted; this one keeps its
//! choices on the heap and reports its work.

use std::ops::Range;

use super::prelude::*;

const MAX_CAPTURES: usize = 32;
/// How many repetitions one match may have open.
const MAX_CHOICES: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Open,
    /// For `()`.
    Position,
    At(usize),
}

/// A repetition that could take another length.
struct Choice {
    /// Where its class lies in the pattern; the quantifier follows.
    class: Range<usize>,
    /// Where it starts in the text, and where it ends for now.
    start: usize,
    end: usize,
    captures: usize,
    open: u32,
}

pub struct Matcher<'t> {
    text: &'t [u8],
    pattern: &'t [u8],
    captures: Vec<(usize, End)>,
    /// One bit for each capture that is open.
    open: u32,
    choices: Vec<Choice>,
}

impl<'t> Matcher<'t> {
    /// As in Lua 5.1, a pattern ends at its first NUL.
    pub fn new(text: &'t [u8], pattern: &'t [u8]) -> Self {
        let pattern = &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
        Self { text, pattern, captures: Vec::new(), open: 0, choices: Vec::new() }
    }

    /// Drops a leading `^`; true if there was one.
    pub fn take_anchor(&mut self) -> bool {
        self.pattern.strip_prefix(b"^").map(|rest| self.pattern = rest).is_some()
    }

    /// The first match from `start` on.
    pub fn search(&mut self, lua: &mut Lua, start: usize, is_anchored: bool) -> Result<Option<Range<usize>>> {
        for start in start..=if is_anchored { start } else { self.text.len() } {
            if let Some(end) = self.match_at(lua, start)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// Where a match that begins at `start` ends.
    pub fn match_at(&mut self, lua: &mut Lua, start: usize) -> Result<Option<usize>> {
        self.captures.clear();
        self.choices.clear();
        self.open = 0;
        let mut at = start;
        let mut item = 0;
        while item < self.pattern.len() {
            lua.work(1)?;
            let next = match self.step(lua, at, item)? {
                None => self.backtrack(lua)?,
                next => next,
            };
            let Some(next) = next else { return Ok(None) };
            (at, item) = next;
        }
        Ok(Some(at))
    }

    /// Matches one item, and gives the positions after it in the text and the pattern.
    fn step(&mut self, lua: &mut Lua, at: usize, item: usize) -> Result<Option<(usize, usize)>> {
        Ok(match self.pattern[item..] {
            [b'(', b')', ..] => Some((at, self.add_capture(at, End::Position).map(|()| item + 2)?)),
            [b'(', ..] => Some((at, self.add_capture(at, End::Open).map(|()| item + 1)?)),
            [b')', ..] => {
                let index =
                    self.open.checked_ilog2().ok_or_else(|| Error::message("invalid pattern capture"))?;
                self.open ^= 1 << index;
                self.captures[index as usize].1 = End::At(at);
                Some((at, item + 1))
            }
            [b'$'] => (at == self.text.len()).then_some((at, item + 1)),
            [b'%', b'b', open, close, ..] => self.balanced(lua, at, open, close)?.map(|end| (end, item + 4)),
            [b'%', b'b', ..] => return Err(Error::message("unbalanced pattern")),
            [b'%', b'f', b'[', ..] => {
                let class = self.class_at(item + 2)?;
                lua.work(class.len())?;
                let holds = |at: usize| {
                    in_class(&self.pattern[class.clone()], self.text.get(at).copied().unwrap_or(0))
                };
                (!holds(at.wrapping_sub(1)) && holds(at)).then_some((at, class.end))
            }
            [b'%', b'f', ..] => return Err(Error::message("missing '[' after '%f' in pattern")),
            [b'%', digit @ b'0'..=b'9', ..] => self.repeated(lua, at, digit)?.map(|end| (end, item + 2)),
            _ => return self.single(lua, at, self.class_at(item)?),
        })
    }

    fn add_capture(&mut self, at: usize, end: End) -> Result {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::message("too many captures"));
        }
        self.open |= u32::from(end == End::Open) << self.captures.len();
        self.captures.push((at, end));
        Ok(())
    }

    fn balanced(&self, lua: &mut Lua, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut depth = 1;
        let len = self.text[at + 1..].iter().position(|&byte| {
            depth += if byte == close { -1 } else { i64::from(byte == open) };
            depth == 0
        });
        lua.work(len.unwrap_or(self.text.len() - at)).map(|()| len.map(|len| at + len + 2))
    }

    fn repeated(&self, lua: &mut Lua, at: usize, digit: u8) -> Result<Option<usize>> {
        let index = usize::from(digit.wrapping_sub(b'1'));
        match self.captures.get(index).filter(|_| self.open & 1 << index == 0) {
            Some(&(start, End::At(end))) => {
                lua.work((end - start) / 8)?;
                Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
            }
            Some(_) => Ok(None),
            None => Err(Error::message("invalid capture index")),
        }
    }

    /// The character, `%` class or `[` set that starts at `start`.
    fn class_at(&self, start: usize) -> Result<Range<usize>> {
        let mut end = start + 1;
        match self.pattern[start..] {
            [b'%'] => return Err(Error::message("malformed pattern (ends with '%')")),
            [b'%', ..] => end += 1,
            [b'[', ..] => {
                end += usize::from(self.pattern.get(end) == Some(&b'^'));
                // The first member may be `]`.
                loop {
                    let member = self
                        .pattern
                        .get(end)
                        .ok_or_else(|| Error::message("malformed pattern (missing ']')"))?;
                    end += 1 + usize::from(*member == b'%');
                    if self.pattern.get(end) == Some(&b']') {
                        return Ok(start..end + 1);
                    }
                }
            }
            _ => {}
        }
        Ok(start..end)
    }

    fn accepts(&self, lua: &mut Lua, class: &Range<usize>, at: usize) -> Result<bool> {
        lua.work(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| in_class(&self.pattern[class.clone()], byte)))
    }

    /// A class with its quantifier, if it has one.
    fn single(&mut self, lua: &mut Lua, at: usize, class: Range<usize>) -> Result<Option<(usize, usize)>> {
        let (least, most) = match self.pattern.get(class.end) {
            Some(b'*') => (0, usize::MAX),
            Some(b'+') => (1, usize::MAX),
            Some(b'?') => (0, 1),
            Some(b'-') => (0, 0),
            _ => return Ok(self.accepts(lua, &class, at)?.then_some((at + 1, class.end))),
        };
        let mut end = at;
        let next = class.end + 1;
        while end - at < most && self.accepts(lua, &class, end)? {
            end += 1;
        }
        if end > at + least || most == 0 {
            if self.choices.len() == MAX_CHOICES {
                return Err(Error::message("pattern too complex"));
            }
            self.choices.push(Choice {
                class,
                start: at + least,
                end,
                captures: self.captures.len(),
                open: self.open,
            });
        }
        Ok((end >= at + least).then_some((end, next)))
    }

    /// Gives the latest repetition its next length.
    fn backtrack(&mut self, lua: &mut Lua) -> Result<Option<(usize, usize)>> {
        while let Some(mut choice) = self.choices.pop() {
            let is_lazy = self.pattern[choice.class.end] == b'-';
            if is_lazy && self.accepts(lua, &choice.class, choice.end)? {
                choice.end += 1;
            } else if !is_lazy && choice.end > choice.start {
                choice.end -= 1;
            } else {
                continue;
            }
            self.captures.truncate(choice.captures);
            self.open = choice.open;
            let next = (choice.end, choice.class.end + 1);
            self.choices.push(choice);
            return Ok(Some(next));
        }
        Ok(None)
    }

    /// Pushes a capture of the latest match. Without any, the whole match is the first.
    pub fn push_capture(&self, lua: &mut Lua, index: usize, whole: &Range<usize>) -> Result {
        match self.captures.get(index) {
            None if index == 0 => lua.push_string(&self.text[whole.clone()]),
            None => Err(Error::message("invalid capture index")),
            Some(&(start, End::At(end))) if self.open & 1 << index == 0 => {
                lua.push_string(&self.text[start..end])
            }
            Some(&(start, End::Position)) => lua.push_number((start + 1) as f64),
            Some(_) => Err(Error::message("unfinished capture")),
        }
    }

    /// Pushes all captures, and at least `least` of them.
    pub fn push_captures(&self, lua: &mut Lua, least: usize, whole: &Range<usize>) -> Result {
        (0..self.captures.len().max(least)).try_for_each(|index| self.push_capture(lua, index, whole))
    }
}

#[inline]
fn in_class(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => in_named_class(*letter, byte),
        [b'[', b'^', members @ .., b']'] => !in_set(members, byte),
        [b'[', members @ .., b']'] => in_set(members, byte),
        _ => class == [byte],
    }
}

fn in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (in_named_class(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

fn in_named_class(letter: u8, byte: u8) -> bool {
    let is_member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_member != letter.is_ascii_uppercase()
}
