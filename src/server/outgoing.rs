//! Replies on their way into a socket.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Buf;
use tokio::io::AsyncWrite;

use crate::resp::{Part, Reply};

const SLICES_PER_WRITE: usize = 64;
/// Replies up to `MOST_COPIED` that have to wait are packed into blocks of this size, which leave no room unused.
const BLOCK_BYTES: usize = 16 << 10;
const MOST_COPIED: usize = 64 << 10;
/// A connection lets the others have a turn once it has written this much.
const WRITE_SHARE: usize = 1 << 20;

struct Piece {
    part: Part,
    is_shared: bool,
    /// The memory that is freed once it has been written.
    holds: usize,
}

/// Has the task polled again once the other sockets have been.
#[cold]
pub fn give_way<T>(cx: &mut Context) -> Poll<T> {
    _ = pin!(tokio::task::yield_now()).poll(cx);
    Poll::Pending
}

#[derive(Default)]
pub struct Outgoing {
    pieces: VecDeque<Piece>,
    /// The block that is being filled. It follows the pieces.
    tail: Vec<u8>,
    /// What the pieces hold.
    held: usize,
    shared_len: usize,
    /// Bytes ever queued, and ever written.
    queued: u64,
    written: u64,
}

impl Outgoing {
    #[inline]
    pub fn len(&self) -> usize {
        (self.queued - self.written) as usize
    }

    #[inline]
    pub fn shared_len(&self) -> usize {
        self.shared_len
    }

    /// The memory that it takes, without what it shares.
    #[inline]
    pub fn allocated(&self) -> usize {
        self.held + self.tail.capacity() + self.pieces.capacity() * size_of::<Piece>()
    }

    /// A position in the stream, for `unsent_before`.
    #[inline]
    pub fn end(&self) -> u64 {
        self.queued
    }

    #[inline]
    pub fn unsent_before(&self, position: u64) -> usize {
        position.saturating_sub(self.written) as usize
    }

    /// Empties `reply`: straight into the socket if it can, and otherwise into the queue.
    #[inline(always)]
    pub fn send(
        &mut self,
        reply: &mut Reply,
        socket: Pin<&mut impl AsyncWrite>,
        cx: &mut Context,
    ) -> io::Result<()> {
        let mut taken = 0;
        if let Some(bytes) = reply.as_contiguous().filter(|bytes| self.len() == 0 && !bytes.is_empty())
            && let Poll::Ready(count) = socket.poll_write(cx, bytes)
        {
            taken = count?;
        }
        if taken == reply.len() {
            reply.clear();
        } else {
            self.enqueue(reply, taken);
        }
        Ok(())
    }

    /// Queues all of `reply` but the first `taken` bytes, which the socket has.
    #[inline(never)]
    fn enqueue(&mut self, reply: &mut Reply, taken: usize) {
        if let Some(mut rest) = reply.as_contiguous().map(|bytes| &bytes[taken..])
            && rest.len() <= MOST_COPIED
        {
            self.queued += rest.len() as u64;
            while !rest.is_empty() {
                self.tail.reserve_exact(BLOCK_BYTES - self.tail.len());
                let (head, later) = rest.split_at(rest.len().min(BLOCK_BYTES - self.tail.len()));
                self.tail.extend_from_slice(head);
                rest = later;
                if self.tail.len() == BLOCK_BYTES {
                    self.seal_tail();
                }
            }
            return reply.clear();
        }
        self.tail.shrink_to_fit();
        self.seal_tail();
        self.queued += reply.len() as u64;
        self.shared_len += reply.shared_len();
        // The pieces that are not shared are parts of one buffer, which lives as long as the last of them.
        let own = reply.len() - reply.shared_len();
        reply.drain_pieces(|part, is_shared| self.pieces.push_back(Piece { part, is_shared, holds: 0 }));
        if let Some(last) = self.pieces.back_mut() {
            last.holds += own;
            self.held += own;
        }
        self.advance(taken);
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            let holds = self.tail.capacity();
            self.held += holds;
            self.pieces.push_back(Piece {
                part: Part::Plain(std::mem::take(&mut self.tail).into()),
                is_shared: false,
                holds,
            });
        }
    }

    /// Ready once everything is in the socket.
    #[inline(always)]
    pub fn poll_flush(
        &mut self,
        mut socket: Pin<&mut impl AsyncWrite>,
        cx: &mut Context,
    ) -> Poll<io::Result<()>> {
        if self.len() > 0 {
            ready!(self.poll_write_queue(socket.as_mut(), cx))?;
        }
        socket.poll_flush(cx)
    }

    #[inline(never)]
    fn poll_write_queue(
        &mut self,
        mut socket: Pin<&mut impl AsyncWrite>,
        cx: &mut Context,
    ) -> Poll<io::Result<()>> {
        let start = self.written;
        while self.len() > 0 {
            if (self.written - start) as usize >= WRITE_SHARE {
                return give_way(cx);
            }
            if self.pieces.is_empty() {
                self.seal_tail();
            }
            self.expand_front();
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            let mut filled = 0;
            for (slice, piece) in slices.iter_mut().zip(&self.pieces) {
                let Part::Plain(bytes) = &piece.part else { break };
                *slice = IoSlice::new(bytes);
                filled += 1;
            }
            match ready!(socket.as_mut().poll_write_vectored(cx, &slices[..filled]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// If a compressed value comes next, puts a little of it in front as plain bytes.
    fn expand_front(&mut self) {
        let Some(Piece { part: Part::Compressed(reader), .. }) = self.pieces.front_mut() else { return };
        let plain = reader.next().unwrap_or_default();
        let mut holds = plain.capacity();
        self.held += holds;
        if reader.remaining() == 0 {
            holds += self.pieces.pop_front().map_or(0, |spent| spent.holds);
        }
        self.pieces.push_front(Piece { part: Part::Plain(plain.into()), is_shared: true, holds });
    }

    fn advance(&mut self, mut count: usize) {
        self.written += count as u64;
        while let Some(Piece { part: Part::Plain(bytes), is_shared, holds }) = self.pieces.front_mut() {
            self.shared_len -= if *is_shared { count.min(bytes.len()) } else { 0 };
            if count < bytes.len() {
                return bytes.advance(count);
            }
            count -= bytes.len();
            self.held -= *holds;
            self.pieces.pop_front();
        }
        self.pieces.shrink_to(8);
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use bytes::Bytes;
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// A socket that takes only so many more bytes.
    #[derive(Default)]
    struct Socket {
        room: usize,
        taken: Vec<u8>,
    }

    impl AsyncWrite for Socket {
        fn poll_write(mut self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
            let count = bytes.len().min(self.room);
            self.room -= count;
            self.taken.extend_from_slice(&bytes[..count]);
            if count == 0 { Poll::Pending } else { Poll::Ready(Ok(count)) }
        }

        fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }

        fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }
    }

    #[test]
    fn replies_keep_their_order_and_take_little_more_than_their_length() {
        let mut rng = SmallRng::seed_from_u64(1);
        let cx = &mut Context::from_waker(Waker::noop());
        let mut outgoing = Outgoing::default();
        let mut socket = Socket::default();
        let mut sent = Vec::new();
        for number in 0..3000 {
            let longest = if rng.random_ratio(1, 100) { 200_000 } else { 200 };
            let text = vec![number as u8; rng.random_range(1..longest)];
            let mut reply = Reply::default();
            reply.raw(&text);
            sent.extend(&text);
            if rng.random_ratio(1, 50) {
                reply.raw_shared(Bytes::from("shared"));
                sent.extend(b"shared");
            }
            socket.room += if rng.random_ratio(1, 300) { rng.random_range(0..400_000) } else { 0 };
            outgoing.send(&mut reply, Pin::new(&mut socket), cx).unwrap();
            _ = outgoing.poll_flush(Pin::new(&mut socket), cx);
            assert!(outgoing.allocated() >= outgoing.len() - outgoing.shared_len());
            assert!(outgoing.allocated() < outgoing.len() * 11 / 10 + 240_000);
        }
        socket.room = usize::MAX;
        while outgoing.poll_flush(Pin::new(&mut socket), cx).is_pending() {}
        assert!(socket.taken == sent && outgoing.allocated() < 1000);
    }

    #[test]
    fn a_long_reply_is_written_in_turns() {
        let cx = &mut Context::from_waker(Waker::noop());
        let mut outgoing = Outgoing::default();
        let mut socket = Socket { room: usize::MAX, ..Socket::default() };
        let mut reply = Reply::default();
        for _ in 0..100 {
            reply.raw_shared(Bytes::from(vec![0; 100_000]));
        }
        outgoing.send(&mut reply, Pin::new(&mut socket), cx).unwrap();
        assert!(outgoing.poll_flush(Pin::new(&mut socket), cx).is_pending());
        assert!((WRITE_SHARE..2 * WRITE_SHARE).contains(&socket.taken.len()));
    }
}
