//! ARGREP's regular expressions: POSIX extended ones over bytes, with the additions of TRE, which Redis uses.
//!
//! They are rewritten for the `regex` crate, which matches in linear time. The two syntaxes differ most in bracket
//! expressions, where POSIX has no escapes, and in what they refuse.

use regex::bytes::{Regex, RegexBuilder};

use crate::commands::prelude::*;

const MAX_REPETITION: u32 = 255;
/// The crate compiles by recursion, so nesting takes machine stack.
const MAX_NESTING: u32 = 100;
const CLASSES: [&str; 12] = [
    "alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper",
    "xdigit",
];

/// The error is TRE's name for the fault.
type Step<T = ()> = Result<T, &'static str>;

const INVALID: &str = "Invalid regexp";
const BAD_BOUNDS: &str = "Invalid contents of {}";
const BAD_RANGE: &str = "Invalid character range";
const OPEN_BRACE: &str = "Missing '}'";
const OPEN_BRACKET: &str = "Missing ']'";
const OPEN_GROUP: &str = "Missing ')'";

/// `max_bytes` bounds the compiled form, and the cache that matching builds.
pub fn compile(pattern: &[u8], ignores_case: bool, max_bytes: usize) -> Outcome<Regex> {
    let invalid = |fault: &str| CommandError::line(format!("ERR invalid regular expression: {fault}"));
    if pattern.is_empty() {
        return Err(CommandError::Message("regular expression is empty"));
    }
    let mut rewriter = Rewriter { rest: pattern, ..Rewriter::default() };
    rewriter.run().map_err(invalid)?;
    match rewriter.highest_reference {
        Some(group) if group > rewriter.captures => return Err(invalid("Invalid back reference")),
        Some(_) => return Err(CommandError::Message("regular expression backreferences are not supported")),
        None => {}
    }
    RegexBuilder::new(&rewriter.output)
        .unicode(false)
        .dot_matches_new_line(true)
        .case_insensitive(ignores_case)
        .nest_limit(MAX_NESTING)
        .size_limit(max_bytes)
        .dfa_size_limit(max_bytes)
        .build()
        .map_err(|_| invalid("Out of memory"))
}

#[derive(Default)]
struct Rewriter<'a> {
    rest: &'a [u8],
    output: String,
    /// Where in `output` each open group starts.
    open_groups: Vec<usize>,
    /// Where in `output` the part starts that a repetition would apply to.
    operand: usize,
    captures: usize,
    highest_reference: Option<usize>,
}

impl<'a> Rewriter<'a> {
    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn skip(&mut self, prefix: &[u8]) -> bool {
        let found = self.rest.starts_with(prefix);
        if found {
            self.rest = &self.rest[prefix.len()..];
        }
        found
    }

    fn take_while(&mut self, most: usize, is_wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let len = self.rest.iter().take(most).take_while(|byte| is_wanted(byte)).count();
        self.rest.split_off(..len).unwrap_or_default()
    }

    fn number(&mut self, radix: u32, most_digits: usize) -> Option<u32> {
        let digits = self.take_while(most_digits, |&byte| char::from(byte).is_digit(radix));
        let values = digits.iter().filter_map(|&byte| char::from(byte).to_digit(radix));
        values.reduce(|number, digit| number.saturating_mul(radix).saturating_add(digit))
    }

    fn atom(&mut self, text: &str) {
        self.operand = self.output.len();
        self.output.push_str(text);
    }

    fn literal(&mut self, byte: u8) {
        self.atom(&format!("\\x{byte:02x}"));
    }

    /// Writes what begins a branch, after which there is nothing to repeat.
    fn begin_branch(&mut self, text: &str) {
        self.output.push_str(text);
        self.operand = self.output.len();
    }

    fn run(&mut self) -> Step {
        while let Some(byte) = self.next() {
            match byte {
                b'(' => self.open_group()?,
                b')' if let Some(start) = self.open_groups.pop() => {
                    self.output.push(')');
                    self.operand = start;
                }
                b'|' => self.begin_branch("|"),
                b'*' => self.repeat("*")?,
                b'+' => self.repeat("+")?,
                b'?' => self.repeat("?")?,
                b'{' => self.bounds()?,
                b'[' => self.bracket()?,
                b'\\' => self.escape()?,
                b'.' => self.atom("."),
                b'^' => self.atom("^"),
                b'$' => self.atom("$"),
                _ => self.literal(byte),
            }
        }
        if self.open_groups.is_empty() { Ok(()) } else { Err(OPEN_GROUP) }
    }

    fn open_group(&mut self) -> Step {
        let start = self.output.len();
        if !self.skip(b"?") {
            self.captures += 1;
            self.open_groups.push(start);
            self.begin_branch("(?:");
            return Ok(());
        }
        // Each setting becomes a group of its own, since the crate refuses one that is repeated.
        let mut settings = String::new();
        let mut turns_on = true;
        loop {
            match self.next().ok_or(INVALID)? {
                b'-' => turns_on = false,
                b'i' => settings.push_str(if turns_on { "(?i)" } else { "(?-i)" }),
                b'n' => settings.push_str(if turns_on { "(?m-s)" } else { "(?s-m)" }),
                // These choose among matches, and only whether there is one matters here.
                b'r' | b'U' => {}
                b':' => {
                    self.open_groups.push(start);
                    self.output.push_str("(?:");
                    break;
                }
                b'#' => {
                    self.take_while(usize::MAX, |&byte| byte != b')');
                    self.next().ok_or(INVALID)?;
                    break;
                }
                b')' => break,
                _ => return Err(INVALID),
            }
        }
        self.begin_branch(&settings);
        Ok(())
    }

    fn repeat(&mut self, operator: &str) -> Step {
        // A question mark asks for the shortest match.
        if !self.skip(b"?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err("Invalid use of repetition operators");
        }
        self.output.insert_str(self.operand, "(?:");
        self.output.push(')');
        self.output.push_str(operator);
        Ok(())
    }

    fn bounds(&mut self) -> Step {
        if self.rest.starts_with(b"}") {
            return Err(BAD_BOUNDS);
        }
        let least = self.number(10, usize::MAX);
        let most = if self.skip(b",") { self.number(10, usize::MAX) } else { least };
        let least = least.unwrap_or(0);
        if most.is_some_and(|most| least > most) {
            return Err(BAD_BOUNDS);
        }
        if least.max(most.unwrap_or(0)) > MAX_REPETITION {
            return Err("Maximum repetition in {} larger than 255");
        }
        if self.next().ok_or(OPEN_BRACE)? != b'}' {
            return Err(BAD_BOUNDS);
        }
        self.repeat(&format!("{{{least},{}}}", most.map(|most| most.to_string()).unwrap_or_default()))
    }

    fn bracket(&mut self) -> Step {
        let mut class = String::from(if self.skip(b"^") { "[^" } else { "[" });
        let start = class.len();
        loop {
            let is_first = class.len() == start;
            match *self.rest {
                [] => return Err(OPEN_BRACKET),
                [b']', ..] if !is_first => break,
                [low, b'-', high, ..] if high != b']' => {
                    if low > high {
                        return Err(BAD_RANGE);
                    }
                    class.push_str(&format!("\\x{low:02x}-\\x{high:02x}"));
                    self.rest = &self.rest[3..];
                }
                [b'[', b'.' | b'=', ..] => return Err("Unknown collating element"),
                [b'[', b':', ..] => class.push_str(&self.named_class()?),
                [b'-', after, ..] if !is_first && after != b']' => return Err(BAD_RANGE),
                [byte, ..] => {
                    class.push_str(&format!("\\x{byte:02x}"));
                    self.next();
                }
            }
        }
        self.next();
        self.atom(&(class + "]"));
        Ok(())
    }

    fn named_class(&mut self) -> Step<String> {
        for name in CLASSES {
            let text = format!("[:{name}:]");
            if self.skip(text.as_bytes()) {
                return Ok(text);
            }
        }
        Err("Unknown character class name")
    }

    fn escape(&mut self) -> Step {
        match self.next().ok_or("Trailing backslash")? {
            letter @ (b'b' | b'B' | b'<' | b'>' | b'd' | b'D' | b's' | b'S' | b'w' | b'W') => {
                self.atom(&format!("\\{}", char::from(letter)));
            }
            b'a' => self.literal(0x07),
            b'e' => self.literal(0x1b),
            b'f' => self.literal(0x0c),
            b'n' => self.literal(b'\n'),
            b'r' => self.literal(b'\r'),
            b't' => self.literal(b'\t'),
            b'x' => {
                let is_braced = self.skip(b"{");
                let code = self.number(16, if is_braced { usize::MAX } else { 2 }).unwrap_or(0);
                if is_braced && !self.skip(b"}") {
                    return Err(OPEN_BRACE);
                }
                match u8::try_from(code) {
                    Ok(byte) => self.literal(byte),
                    Err(_) => self.atom(r"[^\x00-\xff]"),
                }
            }
            b'Q' => {
                while !self.skip(b"\\E")
                    && let Some(byte) = self.next()
                {
                    self.literal(byte);
                }
            }
            digit @ b'0'..=b'9' => {
                self.highest_reference = self.highest_reference.max(Some(usize::from(digit - b'0')));
            }
            other => self.literal(other),
        }
        Ok(())
    }
}
