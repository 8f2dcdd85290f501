//! Builds replies in RESP2 or RESP3.

use bytes::Bytes;

use super::number::{format_double, format_integer};
use super::part::Part;
use crate::memory::{ShortBytes, append_between};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A point in a reply, to go back to or to put a header at.
#[derive(Clone, Copy)]
pub struct Mark {
    bytes: usize,
    shared: usize,
    is_cut: bool,
}

/// Encoded replies. Long values are shared with the keyspace instead of being copied in.
pub struct Reply {
    bytes: Vec<u8>,
    /// Each goes before the byte at its offset.
    shared: Vec<(usize, Part)>,
    shared_len: usize,
    pub protocol: Protocol,
    /// Its buffer does not grow past this many bytes.
    pub limit: usize,
    is_cut: bool,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

/// The most that a line or a bulk string adds around its text, for any length that fits in memory.
const FRAMING: usize = 24;

/// Appends a command as clients, the AOF and replication links send it.
pub fn encode_command<'a>(out: &mut Vec<u8>, arguments: impl ExactSizeIterator<Item = &'a [u8]>) {
    header(out, b'*', arguments.len());
    for argument in arguments {
        out.reserve(argument.len() + FRAMING);
        bulk(out, argument);
    }
}

#[inline(always)]
fn header(out: &mut Vec<u8>, kind: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + len as u8 / 10, b'0' + len as u8 % 10, b'\r', b'\n']),
        _ => line(out, kind, itoa::Buffer::new().format(len).as_bytes()),
    }
}

#[inline(always)]
fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    append_between(out, ShortBytes::new([kind]), text, *b"\r\n");
}

#[inline(always)]
fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    match SHORT_BULK_HEADS.get(bytes.len()) {
        Some(&head) => append_between(out, head, bytes, *b"\r\n"),
        None => longer_bulk(out, bytes),
    }
}

static SHORT_BULK_HEADS: [ShortBytes; 100] = {
    let mut heads = [ShortBytes::new([]); 100];
    let mut len = 0;
    while len < 100 {
        heads[len as usize] = match len {
            0..10 => ShortBytes::new([b'$', b'0' + len, b'\r', b'\n']),
            _ => ShortBytes::new([b'$', b'0' + len / 10, b'0' + len % 10, b'\r', b'\n']),
        };
        len += 1;
    }
    heads
};

#[inline(never)]
fn longer_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    let digit = |unit: u16| b'0' + (bytes.len() as u16 / unit % 10) as u8;
    let head = match bytes.len() {
        100..1000 => ShortBytes::new([b'$', digit(100), digit(10), digit(1), b'\r', b'\n']),
        1000..10_000 => ShortBytes::new([b'$', digit(1000), digit(100), digit(10), digit(1), b'\r', b'\n']),
        len => {
            header(out, b'$', len);
            out.extend_from_slice(bytes);
            return out.extend_from_slice(b"\r\n");
        }
    };
    append_between(out, head, bytes, *b"\r\n");
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            bytes: Vec::new(),
            shared: Vec::new(),
            shared_len: 0,
            protocol,
            limit: usize::MAX,
            is_cut: false,
        }
    }

    /// Something has been left out at the limit, so the rest must not be sent either.
    #[inline]
    pub fn is_cut(&self) -> bool {
        self.is_cut
    }

    pub fn cut(&mut self) {
        self.is_cut = true;
    }

    /// Makes room for a part with `len` bytes of text, or cuts the reply.
    #[inline(always)]
    fn fits(&mut self, len: usize) -> bool {
        len + FRAMING <= self.bytes.capacity() - self.bytes.len() || self.grow(len + FRAMING)
    }

    #[cold]
    fn grow(&mut self, more: usize) -> bool {
        let len = self.bytes.len();
        let most = self.limit.saturating_sub(self.shared_overhead());
        self.is_cut |= len + more > most;
        if !self.is_cut {
            self.bytes.reserve_exact((2 * self.bytes.capacity()).clamp(len + more, most) - len);
        }
        !self.is_cut
    }

    /// What the shared parts take to keep track of, here and later as pieces.
    fn shared_overhead(&self) -> usize {
        self.shared.len() * 4 * size_of::<(usize, Part)>()
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, len: usize) {
        if self.fits(0) {
            header(&mut self.bytes, kind, len);
        }
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        if self.fits(text.len()) {
            line(&mut self.bytes, kind, text);
        }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. Line breaks become spaces, so no text can pose as a further reply.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'+', text.as_ref());
    }

    /// An error line, as safe as `simple`. Commands return their errors instead, so that they are counted.
    pub fn error(&mut self, text: &[u8]) {
        self.one_line(b'-', text);
    }

    fn one_line(&mut self, kind: u8, text: &[u8]) {
        if !self.fits(text.len()) {
            return;
        }
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if byte == b'\r' || byte == b'\n' { b' ' } else { byte }));
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        self.line(b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// An integer that has been formatted already.
    #[inline]
    pub fn integer_text(&mut self, digits: &str) {
        self.line(b':', digits.as_bytes());
    }

    /// 1 or 0, as an integer in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.header(b':', value.into());
    }

    /// `bulk`, for the few places where a call would show.
    #[inline(always)]
    pub fn bulk_inline(&mut self, bytes: &[u8]) {
        if self.fits(bytes.len()) {
            bulk(&mut self.bytes, bytes);
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.bulk_inline(bytes.as_ref());
    }

    #[inline]
    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    pub fn bulk_shared(&mut self, bytes: impl Into<Part>) {
        let bytes = bytes.into();
        self.header(b'$', bytes.len());
        self.raw_shared(bytes);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn optional_bulk(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    pub fn double(&mut self, value: f64) {
        let text = format_double(value);
        if self.is_resp3() { self.line(b',', &text) } else { self.bulk(&*text) }
    }

    /// An integer that may be too big for `integer`. RESP2 gets it as a string.
    pub fn big_number(&mut self, value: u64) {
        let text = format_integer(value);
        if self.is_resp3() { self.line(b'(', &text) } else { self.bulk(&*text) }
    }

    /// Plain text that a RESP3 client shows as it is.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.as_ref().len() + 4);
        for part in [b"txt:", text.as_ref(), b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// A flat array in RESP2.
    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    /// Writes the name of a map's field, for its value to follow.
    pub fn field(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { self.header(b'~', len) } else { self.array(len) }
    }

    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { self.header(b'>', len) } else { self.array(len) }
    }

    /// Bytes that are already RESP.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        if self.fits(encoded.len()) {
            self.bytes.extend_from_slice(encoded);
        }
    }

    pub fn raw_shared(&mut self, encoded: impl Into<Part>) {
        let encoded = encoded.into();
        self.is_cut |= self.bytes.len() + self.shared_overhead() > self.limit;
        if !self.is_cut {
            self.shared_len += encoded.len();
            self.shared.push((self.bytes.len(), encoded));
        }
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), shared: self.shared.len(), is_cut: self.is_cut }
    }

    /// How many bytes were written since `mark`.
    pub fn len_since(&self, mark: Mark) -> usize {
        let shared: usize = self.shared.iter().skip(mark.shared).map(|(_, bytes)| bytes.len()).sum();
        self.bytes.len().saturating_sub(mark.bytes) + shared
    }

    /// Discards what was written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        self.is_cut = mark.is_cut;
        self.shared_len -= self.shared.drain(mark.shared..).map(|(_, bytes)| bytes.len()).sum::<usize>();
    }

    /// Writes at `mark`, for a header whose count was not known then: `insert(mark, |r| r.array(count))`.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        let shared = self.shared.len();
        write(self);
        debug_assert_eq!(shared, self.shared.len(), "a header shares nothing");
        let added = self.bytes.len() - end;
        self.bytes[mark.bytes..].rotate_right(added);
        self.shared[mark.shared..].iter_mut().for_each(|(offset, _)| *offset += added);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.is_cut
    }

    pub fn shared_len(&self) -> usize {
        self.shared_len
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity() + self.shared.capacity() * size_of::<(usize, Part)>()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.shared.clear();
        self.shared_len = 0;
        self.is_cut = false;
    }

    /// Moves all of `other` to the end of this reply.
    pub fn append(&mut self, other: &mut Self) {
        self.is_cut |=
            other.is_cut || self.bytes.len() + self.shared_overhead() + other.shared_overhead() > self.limit;
        if self.is_cut || !self.fits(other.bytes.len()) {
            return other.clear();
        }
        let base = self.bytes.len();
        self.shared.extend(other.shared.drain(..).map(|(offset, bytes)| (base + offset, bytes)));
        self.shared_len += std::mem::take(&mut other.shared_len);
        self.bytes.append(&mut other.bytes);
    }

    /// The whole reply, unless parts of it are shared.
    #[inline]
    pub fn as_contiguous(&self) -> Option<&[u8]> {
        self.shared.is_empty().then_some(&self.bytes)
    }

    /// Empties the reply into pieces, in order, each with whether it is shared.
    pub fn drain_pieces(&mut self, mut take: impl FnMut(Part, bool)) {
        // A short reply is copied, so that it does not pin a large buffer while it waits.
        let roomy = self.bytes.len() < self.bytes.capacity() / 4;
        let own: Bytes = if roomy {
            Bytes::copy_from_slice(&self.bytes)
        } else {
            std::mem::take(&mut self.bytes).into_boxed_slice().into()
        };
        let mut start = 0;
        for (offset, shared) in self.shared.drain(..) {
            for (piece, is_shared) in [(own.slice(start..offset).into(), false), (shared, true)] {
                if piece.len() > 0 {
                    take(piece, is_shared);
                }
            }
            start = offset;
        }
        if start < own.len() {
            take(own.slice(start..).into(), false);
        }
        self.clear();
    }

    /// Empties the reply into one buffer.
    pub fn take_bytes(&mut self) -> Vec<u8> {
        let mut all = Vec::with_capacity(self.len());
        self.drain_pieces(|piece, _| piece.append_to(&mut all));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bulk_string_of_any_length_has_that_length_in_its_head() {
        for len in (0..1100).chain(9990..10_010) {
            let text = "x".repeat(len);
            let mut reply = Reply::default();
            reply.bulk(&text);
            assert_eq!(reply.take_bytes(), format!("${len}\r\n{text}\r\n").as_bytes());
        }
    }

    #[test]
    fn shared_values_keep_their_place() {
        let (mut reply, mut inner) = (Reply::default(), Reply::default());
        reply.bulk_shared(Bytes::from("a"));
        let start = reply.mark();
        inner.bulk_shared(Bytes::from("b"));
        reply.append(&mut inner);
        let end = reply.mark();
        reply.bulk_shared(Bytes::from("discarded"));
        reply.rewind(end);
        reply.insert(start, |reply| reply.array(1));
        assert_eq!(reply.len(), 18);
        assert_eq!(reply.take_bytes(), b"$1\r\na\r\n*1\r\n$1\r\nb\r\n");
    }

    #[test]
    fn it_stops_growing_at_its_limit() {
        let writes: [fn(&mut Reply); 6] = [
            |reply| reply.bulk("text"),
            |reply| reply.bulk_shared(Bytes::from("text")),
            |reply| reply.integer(1),
            |reply| reply.simple("text"),
            |reply| reply.array(1),
            Reply::null,
        ];
        for write in writes {
            let mut reply = Reply { limit: 1000, ..Reply::default() };
            let start = reply.mark();
            (0..1000).for_each(|_| write(&mut reply));
            assert!(reply.is_cut() && reply.allocated() <= 1000);
            reply.rewind(start);
            assert!(reply.is_empty());
        }
    }

    #[test]
    fn an_error_stays_one_line() {
        let mut reply = Reply::default();
        reply.error(b"ERR a\r\n+OK");
        assert_eq!(reply.take_bytes(), b"-ERR a  +OK\r\n");
    }
}
