//! Reads logged commands. Unlike a client's input they must be exact, and a torn end is told from damage.

use std::io::{self, BufRead, Read};

use crate::resp::Request;
use crate::resp::number::parse_integer;

const MAX_HEADER: u64 = 24;
/// What a `Request` can hold.
const MAX_COMMAND: u64 = u32::MAX as u64;
/// How many places in a torn argument are tried as the start of further commands.
const MAX_PROBES: usize = 64;

pub enum Fault {
    /// The file ends in the middle of a command.
    Torn,
    Damaged(&'static str),
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

pub struct Reader<R> {
    source: R,
    offset: u64,
    scratch: Vec<u8>,
}

impl<R: BufRead> Reader<R> {
    /// `source` stands at `offset` in its file.
    pub fn new(source: R, offset: u64) -> Self {
        Self { source, offset, scratch: Vec::new() }
    }

    /// Where the next command begins.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Reads a command into `request`. False at the end of the file.
    pub fn next(&mut self, request: &mut Request) -> Result<bool, Fault> {
        match self.read_command(request) {
            Err(Fault::Torn) if ends_in_commands(&self.scratch) => {
                Err(Fault::Damaged("a length that swallows the commands after it"))
            }
            outcome => outcome,
        }
    }

    fn read_command(&mut self, request: &mut Request) -> Result<bool, Fault> {
        request.clear();
        // Annotations, such as Redis's timestamps.
        while self.source.fill_buf()?.starts_with(b"#") {
            self.scratch.clear();
            let len = self.source.read_until(b'\n', &mut self.scratch)?;
            if !self.scratch.ends_with(b"\n") {
                return Err(Fault::Torn);
            }
            self.offset += len as u64;
        }
        if self.source.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut len = 0;
        let count = self.header(b'*', &mut len)?;
        if count == 0 {
            return Err(Fault::Damaged("an empty command"));
        }
        for _ in 0..count {
            let size = self.header(b'$', &mut len)?;
            len += size + 2;
            if len > MAX_COMMAND {
                return Err(Fault::Damaged("a command that is too long"));
            }
            self.scratch.clear();
            if (&mut self.source).take(size + 2).read_to_end(&mut self.scratch)? as u64 != size + 2 {
                return Err(Fault::Torn);
            }
            let argument = self.scratch.strip_suffix(b"\r\n");
            request.push(argument.ok_or(Fault::Damaged("an argument of the wrong length"))?);
        }
        self.offset += len;
        Ok(true)
    }

    /// Reads a line such as `$5`, and adds its size to `len`.
    fn header(&mut self, kind: u8, len: &mut u64) -> Result<u64, Fault> {
        self.scratch.clear();
        let size = (&mut self.source).take(MAX_HEADER).read_until(b'\n', &mut self.scratch)? as u64;
        *len += size;
        let number = match &self.scratch[..] {
            [] => return Err(Fault::Torn),
            [first, ..] if *first != kind => None,
            [_, digits @ .., b'\r', b'\n'] => parse_integer(digits).and_then(|number| number.try_into().ok()),
            [_, digits @ .., b'\r'] | [_, digits @ ..]
                if size < MAX_HEADER && digits.iter().all(u8::is_ascii_digit) =>
            {
                return Err(Fault::Torn);
            }
            _ => None,
        };
        number.ok_or(Fault::Damaged("a malformed command"))
    }
}

/// Whether whole commands run from somewhere in `tail` exactly to its end, which a torn write hardly leaves.
fn ends_in_commands(tail: &[u8]) -> bool {
    memchr::memmem::rfind_iter(tail, b"\r\n*").take(MAX_PROBES).any(|start| {
        let mut reader = Reader::new(&tail[start + 2..], 0);
        matches!(reader.read_command(&mut Request::default()), Ok(true)) && reader.source.is_empty()
    })
}
