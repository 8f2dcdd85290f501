//! Cuts a connection's bytes into commands, without copying them.

use std::ops::Range;

use super::args::{Argv, CommandRun, Span};
use super::number::parse_integer;
use super::short::{Head, short_argument};
use crate::words;

/// The longest inline command or length line.
const MAX_LINE: usize = 64 << 10;
/// Bounds the work of one trip to the executor.
const MAX_FRAMES: usize = 1024;
/// Argument offsets are 32 bits, and executed bytes may linger in front of as many waiting ones.
const MAX_BUFFERED: usize = (2 << 30) - (1 << 20);
const USUAL_CAPACITY: usize = 16 << 10;
const LEAST_READ: usize = 4 << 10;
/// From this length on, an argument gets a buffer of just its size.
const LONG_ARGUMENT: usize = 24 << 10;
/// One long argument is often followed by another, and what is read before its length is known has to be moved.
const READ_AFTER_LONG: usize = 512;
/// Room for the options that may follow a long argument.
const TRAILER: usize = 64;
/// That buffer grows by up to this factor at a time, since growing may copy it while everyone waits.
const GROWTH: usize = 8;
/// The size of the last one is a reason to begin with up to this much.
const MOST_PRESUMED: usize = 4 << 20;
const UNAUTHENTICATED_ARGUMENTS: usize = 10;
const UNAUTHENTICATED_BULK: usize = 16 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub max_bulk: usize,
    pub max_buffered: usize,
    pub authenticated: bool,
}

impl Limits {
    pub const NONE: Self = Self { max_bulk: usize::MAX, max_buffered: usize::MAX, authenticated: true };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooBig,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooBig,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("too big bulk count string")]
    LengthTooBig,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
}

impl ProtocolError {
    /// The error line for the client.
    pub fn line(self) -> Vec<u8> {
        // Every character stands for one byte, the quoted one too.
        format!("ERR Protocol error: {self}").chars().map(|character| character as u8).collect()
    }
}

/// A complete command.
#[derive(Clone, Copy, Default)]
struct Frame {
    first_span: u32,
    arguments: u32,
    /// Where its bytes end.
    bytes: u32,
    /// It has the name and the number of arguments of the one before, and both are short.
    is_repeat: bool,
}

impl Frame {
    #[inline(always)]
    fn spans(self) -> Range<usize> {
        self.first_span as usize..self.first_span as usize + self.arguments as usize
    }
}

/// Bytes from a client, and the commands found in them so far. Parsing goes on from where it stopped, so
/// its cost is linear however the bytes are split. No announced length allocates anything.
#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// Bytes before this belong to commands that have been dropped.
    consumed: usize,
    /// Bytes before this have been turned into spans.
    parsed: usize,
    /// Arguments that the unfinished command still lacks.
    missing: usize,
    /// The bytes that the next of them takes in all, if only some have arrived.
    awaited: usize,
    /// The size of the buffer that a command has kept, while no more than short reads have followed.
    last_kept: usize,
    spans: Vec<Span>,
    frames: Vec<Frame>,
}

impl Input {
    /// The bytes: to append to, or to move out and back while the last command runs.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// `buffer`, with room for a read.
    #[inline]
    pub fn buffer_with_room(&mut self) -> &mut Vec<u8> {
        if !self.bytes.is_empty() || self.awaited > 0 || self.bytes.capacity() < USUAL_CAPACITY {
            self.make_room();
        }
        &mut self.bytes
    }

    /// The buffer grows by a factor of what has arrived, whatever has been announced.
    #[inline(never)]
    fn make_room(&mut self) {
        let len = self.bytes.len();
        let end = self.parsed + self.awaited;
        if self.awaited >= LONG_ARGUMENT.max(self.parsed) && end > len {
            let most = (GROWTH * len).max((GROWTH * self.last_kept).min(MOST_PRESUMED)).max(USUAL_CAPACITY);
            // Steps that lead up to the final size leave only an eighth of it to the last copy.
            let mut size = end + TRAILER;
            while size > most {
                size = size.div_ceil(GROWTH);
            }
            if size >= end || self.bytes.capacity() == len {
                self.bytes.reserve_exact(size - len);
            }
        } else if len == 0 {
            self.bytes.reserve(if self.last_kept == 0 { USUAL_CAPACITY } else { READ_AFTER_LONG });
        } else {
            self.last_kept = 0;
            self.bytes.reserve(LEAST_READ);
        }
    }

    /// Bytes that have arrived and not been dropped.
    pub fn buffered(&self) -> usize {
        self.bytes.len() - self.consumed
    }

    pub fn exceeds(&self, limits: Limits) -> bool {
        self.buffered() + self.spans.len() * size_of::<Span>() > limits.max_buffered.min(MAX_BUFFERED)
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity()
            + self.spans.capacity() * size_of::<Span>()
            + self.frames.capacity() * size_of::<Frame>()
    }

    /// How many complete commands there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.frames.len()
    }

    /// Never empty.
    #[inline]
    pub fn command(&self, index: usize) -> Argv<'_> {
        Argv { bytes: &self.bytes, spans: &self.spans[self.frames[index].spans()] }
    }

    /// Whether a run goes on after the command at `index`.
    #[inline]
    pub fn is_repeated(&self, index: usize) -> bool {
        self.frames.get(index + 1).is_some_and(|next| next.is_repeat)
    }

    /// Where the run that goes on from the command at `first` ends, after `most` commands at the latest.
    #[inline]
    pub fn run_end(&self, first: usize, most: usize) -> usize {
        let later = &self.frames[first + 1..self.len().min(first + most)];
        first + 1 + later.iter().position(|frame| !frame.is_repeat).unwrap_or(later.len())
    }

    /// One or more commands of one run.
    #[inline]
    pub fn run(&self, commands: Range<usize>) -> CommandRun<'_> {
        let first = self.frames[commands.start].first_span as usize;
        let arguments = self.frames[commands.start].arguments as usize;
        let spans = &self.spans[first..first + arguments * (commands.end - commands.start)];
        CommandRun { bytes: &self.bytes, spans, arguments }
    }

    /// The bytes of a command, with the blank lines before it, and after it if it is the last.
    /// With no command, index 0 gives the blank lines alone.
    #[inline]
    pub fn source(&self, index: usize) -> &[u8] {
        let start =
            index.checked_sub(1).map_or(self.consumed, |previous| self.frames[previous].bytes as usize);
        let end = match self.frames.get(index) {
            _ if index + 1 >= self.len() && self.missing == 0 => self.parsed,
            frame => frame.map_or(start, |frame| frame.bytes as usize),
        };
        &self.bytes[start..end]
    }

    /// The buffer's capacity and where the longest argument of the command at `index` lies in it, if that
    /// argument is long and the command is the last.
    #[inline]
    pub fn long_argument(&self, index: usize) -> Option<(usize, Range<usize>)> {
        if self.bytes.len() < LONG_ARGUMENT || index + 1 != self.len() {
            return None;
        }
        let ranges = self.command(index).spans.iter().map(|span| span.range());
        let longest = ranges.max_by_key(Range::len).filter(|range| range.len() >= LONG_ARGUMENT)?;
        Some((self.bytes.capacity(), longest))
    }

    /// The last command, while the buffer has been moved out to `bytes`.
    pub fn last_command_in<'a>(&'a self, bytes: &'a [u8]) -> CommandRun<'a> {
        CommandRun { bytes, ..self.run(self.len() - 1..self.len()) }
    }

    /// Starts afresh with what followed the last command in `bytes`, the former buffer.
    pub fn restart_after(&mut self, bytes: &[u8]) {
        self.last_kept = bytes.len();
        self.bytes.extend_from_slice(&bytes[self.frames[self.len() - 1].bytes as usize..]);
        self.spans.clear();
        self.frames.clear();
        self.consumed = 0;
        self.parsed = 0;
        self.missing = 0;
        self.awaited = 0;
    }

    /// Forgets the complete commands, keeping what follows them.
    #[inline]
    pub fn drop_commands(&mut self) {
        if self.missing == 0 && self.parsed == self.bytes.len() {
            self.frames.clear();
            self.spans.clear();
            self.bytes.clear();
            self.consumed = 0;
            self.parsed = 0;
        } else {
            self.drop_commands_before_rest();
        }
    }

    fn drop_commands_before_rest(&mut self) {
        let last = self.frames.last().copied().unwrap_or_default();
        self.frames.clear();
        self.spans.drain(..last.spans().end);
        self.consumed = if self.missing == 0 { self.parsed } else { self.consumed.max(last.bytes as usize) };
        // Moving the rest only once it is the smaller part keeps a long backlog linear.
        if self.consumed >= self.buffered() {
            let gone = std::mem::take(&mut self.consumed);
            self.bytes.drain(..gone);
            self.parsed -= gone;
            for span in &mut self.spans {
                span.start -= gone as u32;
            }
        }
    }

    /// Finds further commands. An error is reported only once the commands before it have been dropped:
    /// they must be answered first, and may change the limits.
    #[inline(always)]
    pub fn parse(&mut self, limits: Limits) -> Result<(), ProtocolError> {
        while self.frames.len() < MAX_FRAMES && self.parsed < self.bytes.len() {
            if self.missing == 0 && self.parse_run() {
                continue;
            }
            match self.parse_command(limits) {
                Ok(true) => {}
                Err(error) if self.frames.is_empty() => return Err(error),
                Ok(false) | Err(_) => break,
            }
        }
        Ok(())
    }

    /// Takes a short command, and as many more as start like it. False if there is none.
    #[inline(always)]
    fn parse_run(&mut self) -> bool {
        let Self { bytes, spans, frames, .. } = self;
        let bytes = bytes.as_slice();
        let mut at = self.parsed;
        let Some(head) = Head::at(bytes, at) else { return false };
        let mut kept_spans = spans.len();
        let mut is_repeat = false;
        while let Some(end) = head.add_spans(bytes, at, spans) {
            at = end;
            let arguments = head.arguments as u32;
            frames.push(Frame { first_span: kept_spans as u32, arguments, bytes: end as u32, is_repeat });
            kept_spans += head.arguments;
            is_repeat = true;
            if frames.len() == MAX_FRAMES || !head.recurs(bytes, at) {
                break;
            }
        }
        spans.truncate(kept_spans);
        self.parsed = at;
        is_repeat
    }

    /// False if more bytes are needed.
    #[inline(never)]
    fn parse_command(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        if self.missing == 0 {
            let rest = &self.bytes[self.parsed..];
            if rest[0] != b'*' {
                return self.parse_inline();
            }
            let Some((count, line)) = length_line(rest, ProtocolError::CountTooBig)? else {
                return Ok(false);
            };
            let count = count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::InvalidCount)?;
            let count = count.max(0) as usize;
            if count > UNAUTHENTICATED_ARGUMENTS && !limits.authenticated {
                return Err(ProtocolError::UnauthenticatedCount);
            }
            self.parsed += line;
            self.missing = count;
            if count == 0 {
                return Ok(true);
            }
        }
        let max_bulk = if limits.authenticated { limits.max_bulk } else { UNAUTHENTICATED_BULK };
        self.parse_short_arguments();
        self.awaited = 0;
        while self.missing > 0 {
            let rest = &self.bytes[self.parsed..];
            let Some((length, line)) = length_line(rest, ProtocolError::LengthTooBig)? else {
                return Ok(false);
            };
            let length = match (rest[0], length.and_then(|length| usize::try_from(length).ok())) {
                (b'$', Some(length)) if length <= max_bulk => length,
                (b'$', Some(length)) if length <= limits.max_bulk => {
                    return Err(ProtocolError::UnauthenticatedLength);
                }
                (b'$', _) => return Err(ProtocolError::InvalidLength),
                (other, _) => return Err(ProtocolError::NotBulk(other)),
            };
            if rest.len() - line < length + 2 {
                self.awaited = line + length + 2;
                return Ok(false);
            }
            let start = self.parsed + line;
            self.spans.push(Span { start: start as u32, len: length as u32 });
            self.parsed = start + length + 2;
            self.missing -= 1;
            self.parse_short_arguments();
        }
        self.end_frame();
        Ok(true)
    }

    /// Takes short arguments for as long as they come whole.
    #[inline(always)]
    fn parse_short_arguments(&mut self) {
        let mut at = self.parsed;
        let mut missing = self.missing;
        while missing > 0
            && let Some(argument) = short_argument(&self.bytes, at)
            && argument.end + 2 <= self.bytes.len()
        {
            at = argument.end + 2;
            self.spans.push(argument.into());
            missing -= 1;
        }
        self.parsed = at;
        self.missing = missing;
    }

    #[cold]
    fn parse_inline(&mut self) -> Result<bool, ProtocolError> {
        let rest = &self.bytes[self.parsed..];
        let Some(newline) = memchr::memchr(b'\n', rest) else {
            return if rest.len() > MAX_LINE { Err(ProtocolError::InlineTooBig) } else { Ok(false) };
        };
        let words = words::split(&rest[..newline]).ok_or(ProtocolError::UnbalancedQuotes)?;
        // Unquoting only shortens, so the words fit where the line was.
        let mut start = self.parsed;
        for word in &words {
            self.bytes[start..][..word.len()].copy_from_slice(word);
            self.spans.push(Span { start: start as u32, len: word.len() as u32 });
            start += word.len();
        }
        self.parsed += newline + 1;
        if !words.is_empty() {
            self.end_frame();
        }
        Ok(true)
    }

    #[inline]
    fn end_frame(&mut self) {
        let first_span = self.frames.last().map_or(0, |last| last.spans().end) as u32;
        self.frames.push(Frame {
            first_span,
            arguments: self.spans.len() as u32 - first_span,
            bytes: self.parsed as u32,
            is_repeat: false,
        });
    }
}

/// The number after the first byte, if it is one, and the line's length; None while the line is incomplete.
#[inline(always)]
fn length_line(bytes: &[u8], too_big: ProtocolError) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    match *bytes {
        [b'*', ones @ b'0'..=b'9', b'\r', _, ..] => Ok(Some((Some((ones - b'0').into()), 4))),
        _ => match memchr::memchr(b'\r', bytes) {
            Some(end) if end + 2 <= bytes.len() => {
                Ok(Some((bytes.get(1..end).and_then(parse_integer), end + 2)))
            }
            None if bytes.len() > MAX_LINE => Err(too_big),
            _ => Ok(None),
        },
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::resp::encode_command;

    type Commands = Vec<Vec<Vec<u8>>>;

    fn feed(bytes: &[u8], piece: usize, limits: Limits) -> (Commands, Option<ProtocolError>) {
        let (mut input, mut commands) = (Input::default(), Commands::new());
        for piece in bytes.chunks(piece) {
            input.buffer().extend_from_slice(piece);
            loop {
                if let Err(error) = input.parse(limits) {
                    return (commands, Some(error));
                }
                let found = input.len();
                commands.extend((0..found).map(|index| input.command(index).iter().map(Vec::from).collect()));
                input.drop_commands();
                if found == 0 {
                    break;
                }
            }
        }
        (commands, None)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn commands_survive_any_split(commands in vec(vec(vec(any::<u8>(), 0..130), 1..12), 0..8), piece in 1..400usize) {
            let mut bytes = Vec::new();
            for command in &commands {
                encode_command(&mut bytes, command.iter().map(Vec::as_slice));
                bytes.extend(b"\r\n*0\r\n*-1\r\n");
            }
            prop_assert_eq!(feed(&bytes, piece, Limits::NONE), (commands, None));
        }

        #[test]
        fn a_run_is_a_run_of_short_commands_that_start_alike(
            shapes in vec((prop::sample::select(&["GET", "get", "GETX", "PEXPIRE1", "PEXPIRE2", "PEXPIREAT"][..]), 1..3usize, 1..5usize), 1..12),
            lengths in vec(prop::sample::select(&[0, 9, 10, 99, 100, 999, 1000, 9999, 10_000][..]), 60),
        ) {
            let (mut input, mut commands, mut lengths) = (Input::default(), Commands::new(), lengths.iter().cycle());
            for (name, arguments, times) in shapes {
                for _ in 0..times {
                    let rest = lengths.by_ref().take(arguments).map(|&length| vec![b'$'; length]);
                    commands.push([name.into()].into_iter().chain(rest).collect());
                    encode_command(input.buffer(), commands.last().unwrap().iter().map(Vec::as_slice));
                }
            }
            input.parse(Limits::NONE).unwrap();
            let start = |command: &Vec<Vec<u8>>| {
                let is_short = command[0].len() <= 8 && command.iter().all(|argument| argument.len() < 10_000);
                is_short.then(|| (command[0].clone(), command.len()))
            };
            let mut first = 0;
            for expected in commands.chunk_by(|a, b| start(a).is_some() && start(a) == start(b)) {
                let end = input.run_end(first, MAX_FRAMES);
                let found: Commands = input.run(first..end).map(|argv| argv.iter().map(Vec::from).collect()).collect();
                prop_assert_eq!(found, expected);
                prop_assert_eq!(input.run_end(first, 2), end.min(first + 2));
                first = end;
            }
            prop_assert_eq!(first, input.len());
        }

        #[test]
        fn noise_reads_the_same_however_it_is_split(
            parts in vec(prop::sample::select(&["*", "$", "1", "2", "-", "\r\n", "\r", "\n", "a", "\"", " ", "*1\r\n", "$1\r\n", "*2\r\n$1\r\na\r\n", "$1\r\nb\r\n", "$01\r\n"][..]), 1..30),
            piece in 1..9usize,
        ) {
            let bytes = parts.concat().into_bytes();
            prop_assert_eq!(feed(&bytes, piece, Limits::NONE), feed(&bytes, bytes.len(), Limits::NONE));
        }
    }

    #[test]
    fn malformed_frames_get_redis_errors_after_the_good_ones() {
        let limits = Limits { max_bulk: 100_000, max_buffered: usize::MAX, authenticated: false };
        let long = "1".repeat(70_000);
        for (bad, error) in [
            ("*x\r\n", ProtocolError::InvalidCount),
            ("*3000000000\r\n", ProtocolError::InvalidCount),
            ("*11\r\n", ProtocolError::UnauthenticatedCount),
            ("*1\r\nfoo\r\n", ProtocolError::NotBulk(b'f')),
            ("*1\r\n$-1\r\n", ProtocolError::InvalidLength),
            ("*1\r\n$100001\r\n", ProtocolError::InvalidLength),
            ("*1\r\n$16385\r\n", ProtocolError::UnauthenticatedLength),
            ("get \"a\r\n", ProtocolError::UnbalancedQuotes),
            (&long, ProtocolError::InlineTooBig),
            (&format!("*{long}"), ProtocolError::CountTooBig),
            (&format!("*1\r\n${long}"), ProtocolError::LengthTooBig),
        ] {
            let expected = vec![vec![b"echo".to_vec(), b"a\n".to_vec()]];
            assert_eq!(
                feed(format!("echo \"a\\n\"\r\n{bad}").as_bytes(), 4096, limits),
                (expected, Some(error))
            );
        }
    }

    #[test]
    fn the_buffer_grows_with_what_arrives_and_ends_just_past_a_long_argument() {
        for (size, piece) in [(50_000, 1 << 20), (1_000_000, 1000), (9_000_000, 60_000)] {
            let (mut input, mut bytes) = (Input::default(), Vec::new());
            encode_command(&mut bytes, [&b"SET"[..], b"key", &vec![7; size], b"EX", b"10"].into_iter());
            let (mut rest, mut growths) = (&bytes[..], 0);
            while input.len() == 0 {
                let before = input.bytes.capacity();
                let buffer = input.buffer_with_room();
                assert!(buffer.capacity() <= (8 * buffer.len()).max(USUAL_CAPACITY));
                growths += usize::from(buffer.capacity() != before);
                let count = piece.min(buffer.capacity() - buffer.len()).min(rest.len());
                buffer.extend(rest.split_off(..count).unwrap());
                input.parse(Limits::NONE).unwrap();
            }
            let (capacity, value) = input.long_argument(0).unwrap();
            assert!(value.len() == size && capacity < size + 100 && growths < 8, "{capacity}, {growths}");
        }
    }

    #[test]
    fn a_long_argument_after_another_is_hardly_moved_and_short_commands_get_their_room_back() {
        let mut input = Input::default();
        let mut read_sizes = |size| {
            let (mut bytes, mut reads) = (Vec::new(), Vec::new());
            encode_command(&mut bytes, [&b"SET"[..], b"key", &vec![7; size]].into_iter());
            let mut rest = &bytes[..];
            while input.len() == 0 {
                let buffer = input.buffer_with_room();
                let count = (buffer.capacity() - buffer.len()).min(rest.len());
                buffer.extend(rest.split_off(..count).unwrap());
                reads.push(count);
                input.parse(Limits::NONE).unwrap();
            }
            assert_eq!(input.command(0).get(2).unwrap().len(), size);
            match input.long_argument(0) {
                Some(_) => {
                    let kept = std::mem::take(input.buffer());
                    input.restart_after(&kept);
                }
                None => input.drop_commands(),
            }
            (reads[0], reads.len())
        };
        assert_eq!(read_sizes(100_000), (USUAL_CAPACITY, 2));
        assert_eq!([500_000, 30_000, 2_000].map(&mut read_sizes), [(READ_AFTER_LONG, 2); 3]);
        assert_eq!(read_sizes(10_000).1, 1);
    }

    #[test]
    fn announced_sizes_allocate_nothing() {
        let mut input = Input::default();
        input.buffer().extend(b"*2000000000\r\n$500000000\r\nabc");
        assert_eq!(input.parse(Limits::NONE), Ok(()));
        assert!(input.allocated() < 100);
    }
}
