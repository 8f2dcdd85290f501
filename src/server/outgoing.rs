//! Replies on their way into a socket.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

use crate::resp::Reply;

const SLICES_PER_WRITE: usize = 64;

#[derive(Default)]
pub struct Outgoing {
    /// Each with whether it is shared.
    pieces: VecDeque<(Bytes, bool)>,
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
    #[inline]
    pub fn send(
        &mut self,
        reply: &mut Reply,
        socket: Pin<&mut impl AsyncWrite>,
        cx: &mut Context,
    ) -> io::Result<()> {
        let mut taken = 0;
        if let Some(bytes) = reply.as_contiguous().filter(|bytes| self.pieces.is_empty() && !bytes.is_empty())
            && let Poll::Ready(count) = socket.poll_write(cx, bytes)
        {
            taken = count?;
        }
        if taken == reply.len() {
            reply.clear();
        } else {
            self.queued += reply.len() as u64;
            self.shared_len += reply.shared_len();
            reply.drain_pieces(|piece, is_shared| self.pieces.push_back((piece, is_shared)));
            self.advance(taken);
        }
        Ok(())
    }

    /// Ready once everything is in the socket.
    #[inline]
    pub fn poll_flush(
        &mut self,
        mut socket: Pin<&mut impl AsyncWrite>,
        cx: &mut Context,
    ) -> Poll<io::Result<()>> {
        while !self.pieces.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            slices.iter_mut().zip(&self.pieces).for_each(|(slice, (piece, _))| *slice = IoSlice::new(piece));
            let slices = &slices[..self.pieces.len().min(SLICES_PER_WRITE)];

            match ready!(socket.as_mut().poll_write_vectored(cx, slices))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.advance(count),
            }
        }
        socket.poll_flush(cx)
    }

    fn advance(&mut self, mut count: usize) {
        self.written += count as u64;
        while let Some((piece, is_shared)) = self.pieces.front_mut() {
            self.shared_len -= if *is_shared { count.min(piece.len()) } else { 0 };
            if count < piece.len() {
                return piece.advance(count);
            }
            count -= piece.len();
            self.pieces.pop_front();
        }
        self.pieces.shrink_to(8);
    }
}
