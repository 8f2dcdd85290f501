//! A command's arguments: borrowed, owned, and as a cursor.

use std::ops::{Deref, Range, RangeInclusive};

use super::error::{CommandError, Outcome};
use super::number;

/// Where an argument lies in a buffer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline(always)]
    pub fn end(self) -> usize {
        self.start as usize + self.len as usize
    }

    #[inline(always)]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end()
    }
}

impl From<Range<usize>> for Span {
    #[inline(always)]
    fn from(range: Range<usize>) -> Self {
        Self { start: range.start as u32, len: (range.end - range.start) as u32 }
    }
}

/// A list of arguments; for a whole command, its name comes first.
#[derive(Clone, Copy)]
pub struct Argv<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Argv<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.range()])
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        self.spans.iter().map(|span| &self.bytes[span.range()])
    }

    /// The bytes from the start of the first argument to the end of the last: no less than their lengths together.
    #[inline]
    pub fn extent(self) -> usize {
        let (Some(first), Some(last)) = (self.spans.first(), self.spans.last()) else { return 0 };
        last.end() - first.start as usize
    }

    /// The size of the command in RESP.
    pub fn encoded_len(self) -> usize {
        let header_len = |count: usize| count.max(1).ilog10() as usize + 4;
        let arguments = self.iter().map(|argument| header_len(argument.len()) + argument.len() + 2);
        header_len(self.len()) + arguments.sum::<usize>()
    }

    /// The arguments two at a time; an odd last one is left out.
    #[inline]
    pub fn pairs(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let slice = |span: Span| &self.bytes[span.range()];
        self.spans.as_chunks().0.iter().map(move |&[first, second]| (slice(first), slice(second)))
    }
}

/// Commands in a row with the same name and number of arguments.
#[derive(Clone)]
pub struct CommandRun<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
    /// Never zero.
    pub(super) arguments: usize,
}

impl<'a> CommandRun<'a> {
    /// Leaves out all but the first `count` commands.
    pub fn truncate(&mut self, count: usize) {
        self.spans = &self.spans[..self.spans.len().min(count.saturating_mul(self.arguments))];
    }

    /// The next command, which must be there.
    #[inline]
    pub fn first(&self) -> Argv<'a> {
        Argv { bytes: self.bytes, spans: &self.spans[..self.arguments] }
    }

    /// Whether there is a command after the next.
    #[inline]
    pub fn has_several(&self) -> bool {
        self.spans.len() > self.arguments
    }

    /// Each command's argument at `index`.
    #[inline(always)]
    pub fn column(self, index: usize) -> impl Iterator<Item = &'a [u8]> {
        let mut at = index;
        std::iter::from_fn(move || {
            let span = self.spans.get(at)?;
            at += self.arguments;
            self.bytes.get(span.range())
        })
    }
}

impl<'a> Iterator for CommandRun<'a> {
    type Item = Argv<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Argv<'a>> {
        let (spans, rest) = self.spans.split_at_checked(self.arguments)?;
        self.spans = rest;
        Some(Argv { bytes: self.bytes, spans })
    }
}

/// An owned list of arguments, under 4 GiB in all.
#[derive(Clone, Debug, Default)]
pub struct Request {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl Request {
    pub fn push(&mut self, argument: &[u8]) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(argument);
        let end: u32 = self.bytes.len().try_into().expect("a request is under 4 GiB");
        self.spans.push(Span { start, len: end - start });
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    pub fn argv(&self) -> Argv<'_> {
        Argv { bytes: &self.bytes, spans: &self.spans }
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Request {
    fn from_iter<I: IntoIterator<Item = T>>(arguments: I) -> Self {
        let mut request = Self::default();
        for argument in arguments {
            request.push(argument.as_ref());
        }
        request
    }
}

/// An argument in upper case, to `match` against option names. Empty if it cannot be one.
pub struct Keyword<'a> {
    upper: [u8; 24],
    len: u8,
    /// As the client spelled it.
    pub raw: &'a [u8],
}

impl<'a> Keyword<'a> {
    #[inline(always)]
    pub fn new(raw: &'a [u8]) -> Self {
        let mut upper = [0; 24];
        let len = if raw.len() <= upper.len() { raw.len() } else { 0 };
        // Option names are short, and a loop with an exit of its own is spared the set-up for vectors.
        for (to, from) in upper.iter_mut().zip(&raw[..len]) {
            if *from == 0 {
                return Self { upper, len: 0, raw };
            }
            *to = from.to_ascii_uppercase();
        }
        Self { upper, len: len as u8, raw }
    }
}

impl Deref for Keyword<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.upper[..self.len.into()]
    }
}

/// A cursor over a command's arguments. A missing argument is a syntax error.
#[derive(Clone)]
pub struct Args<'a> {
    argv: Argv<'a>,
    next: usize,
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(argv: Argv<'a>, first: usize) -> Self {
        Self { argv, next: first.min(argv.len()) }
    }

    /// The whole command, name included.
    #[inline]
    pub fn argv(&self) -> Argv<'a> {
        self.argv
    }

    /// The index in `argv` of the next argument.
    pub fn position(&self) -> usize {
        self.next
    }

    #[inline]
    pub fn remaining(&self) -> usize {
        self.argv.len() - self.next
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.argv.get(self.next)
    }

    #[inline]
    pub fn optional(&mut self) -> Option<&'a [u8]> {
        self.peek().inspect(|_| self.next += 1)
    }

    #[inline]
    pub fn bytes(&mut self) -> Outcome<&'a [u8]> {
        self.optional().ok_or(CommandError::Syntax)
    }

    /// The next argument as an option name: `while let Some(option) = args.keyword() { match &*option {..} }`.
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword<'a>> {
        self.optional().map(Keyword::new)
    }

    /// Takes the next argument if it is `word`, in any case.
    #[inline]
    pub fn flag(&mut self, word: &str) -> bool {
        let found = self.peek().is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        self.next += usize::from(found);
        found
    }

    #[inline]
    pub fn integer(&mut self) -> Outcome<i64> {
        number::parse_integer(self.bytes()?).ok_or(CommandError::NotAnInteger)
    }

    pub fn integer_in(&mut self, range: RangeInclusive<i64>) -> Outcome<i64> {
        let value = self.integer()?;
        if range.contains(&value) {
            Ok(value)
        } else {
            Err(CommandError::OutOfRange(*range.start(), *range.end()))
        }
    }

    /// An integer in `range`, with one message for every way of not being one.
    pub fn integer_or(&mut self, range: RangeInclusive<i64>, message: &'static str) -> Outcome<i64> {
        number::parse_integer(self.bytes()?)
            .filter(|value| range.contains(value))
            .ok_or(CommandError::Message(message))
    }

    /// An integer of at least zero.
    pub fn count(&mut self) -> Outcome<usize> {
        number::parse_integer(self.bytes()?)
            .and_then(|value| value.try_into().ok())
            .ok_or(CommandError::Negative)
    }

    #[inline]
    pub fn double(&mut self) -> Outcome<f64> {
        number::parse_double(self.bytes()?).ok_or(CommandError::NotAFloat)
    }

    /// The next `count` arguments.
    #[inline]
    pub fn take(&mut self, count: usize) -> Outcome<Argv<'a>> {
        let spans = self.argv.spans[self.next..].get(..count).ok_or(CommandError::Syntax)?;
        self.next += count;
        Ok(Argv { spans, ..self.argv })
    }

    /// All remaining arguments.
    #[inline]
    pub fn rest(&mut self) -> Argv<'a> {
        Argv { spans: &self.argv.spans[std::mem::replace(&mut self.next, self.argv.len())..], ..self.argv }
    }

    /// A syntax error if any argument is left.
    #[inline]
    pub fn finish(&self) -> Outcome {
        if self.remaining() == 0 { Ok(()) } else { Err(CommandError::Syntax) }
    }
}
