//! How a big value stays what it was for a snapshot, while commands go on changing it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Encoder, Usage, Version};
use crate::table::EntryRef;

/// A step of a big value ends soon after it has appended this much.
pub const STEP_BYTES: usize = 16 << 10;

/// A step also ends once it has looked at this many members, since it may have to skip them all.
pub const STEP_MEMBERS: usize = 2048;

/// What a file says of a key before its value.
#[derive(Clone, Copy)]
pub struct Heading<'a> {
    pub database: usize,
    pub key: &'a [u8],
    pub deadline: Option<i64>,
    pub usage: Usage,
}

/// What `Codec::freeze` has done.
pub enum Freeze<T> {
    /// Nothing: the value is one block, and has to be saved whole before it changes.
    Whole,
    /// The value keeps what each change overwrites, until `Codec::save_frozen` is done or it is thawed.
    InPlace,
    /// This copy is to be saved. It shares its blocks with the value until those change.
    Shared(T),
}

/// What a value needs to know of the snapshot that freezes it.
#[derive(Clone)]
pub struct Freezer {
    pub version: Version,
    /// Differs from that of any earlier snapshot, and from zero.
    pub stamp: u32,
    /// Bytes that the snapshot holds outside the data heap.
    account: Arc<AtomicUsize>,
}

impl Freezer {
    pub fn new(version: Version, stamp: u32) -> Self {
        Self { version, stamp, account: Arc::default() }
    }

    /// The sum of its charges.
    #[inline]
    pub fn charged(&self) -> usize {
        self.account.load(Relaxed)
    }

    pub fn charge(&self, bytes: usize) -> Charge {
        let mut charge = Charge { account: Arc::clone(&self.account), bytes: 0 };
        charge.add(bytes);
        charge
    }
}

/// Bytes on a snapshot's account, until it is dropped.
pub struct Charge {
    account: Arc<AtomicUsize>,
    bytes: usize,
}

impl Charge {
    pub fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.account.fetch_add(bytes, Relaxed);
    }

    pub fn subtract(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.account.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.subtract(self.bytes);
    }
}

type WriteMember<V> = Box<dyn Fn(&mut Encoder, EntryRef<V>) + Send>;

/// The members of a frozen table that a snapshot has yet to get. RDB takes them in any order.
///
/// A member's access word, which is otherwise unused, holds the snapshot's stamp once the snapshot has no need
/// of it: it has been saved, its old form has been kept, or it is new. So ending early leaves nothing to undo.
pub struct Unsaved<V> {
    stamp: u32,
    version: Version,
    /// How many members of the table lack the stamp.
    unstamped: usize,
    write: WriteMember<V>,
    /// Members as they were before they changed, encoded, in pieces of about one step.
    kept: VecDeque<Encoder>,
    charge: Charge,
}

impl<V> Unsaved<V> {
    pub fn new(
        len: usize,
        freezer: &Freezer,
        write: impl Fn(&mut Encoder, EntryRef<V>) + Send + 'static,
    ) -> Self {
        Self {
            stamp: freezer.stamp,
            version: freezer.version,
            unstamped: len,
            write: Box::new(write),
            kept: VecDeque::new(),
            charge: freezer.charge(size_of::<Self>()),
        }
    }

    /// Follows the insertion of a member.
    pub fn admit(&self, member: EntryRef<V>) {
        member.set_access(self.stamp);
    }

    /// Comes before a member changes or is freed.
    pub fn keep(&mut self, member: EntryRef<V>) {
        if !self.take(member) {
            return;
        }
        if self.kept.back().is_none_or(|piece| piece.len() >= STEP_BYTES) {
            self.kept.push_back(Encoder::new(self.version));
        }
        let piece = self.kept.back_mut().expect("there is a piece by now");
        let before = piece.held_bytes();
        (self.write)(piece, member);
        if piece.len() >= STEP_BYTES {
            piece.shrink_to_fit();
        }
        self.charge.add(piece.held_bytes());
        self.charge.subtract(before);
    }

    /// Appends a member of the table, if the snapshot needs it.
    #[inline]
    pub fn save(&mut self, out: &mut Encoder, member: EntryRef<V>) {
        if self.take(member) {
            (self.write)(out, member);
        }
    }

    /// Appends kept members until `out` is `limit` bytes long.
    pub fn save_kept(&mut self, out: &mut Encoder, limit: usize) {
        while out.len() < limit
            && let Some(piece) = self.kept.pop_front()
        {
            self.charge.subtract(piece.held_bytes());
            out.append(piece);
        }
    }

    /// Whether the table still has members to give.
    pub fn has_members_in_table(&self) -> bool {
        self.unstamped > 0
    }

    pub fn is_empty(&self) -> bool {
        self.unstamped == 0 && self.kept.is_empty()
    }

    /// Stamps a member. False if it had the stamp.
    #[inline]
    fn take(&mut self, member: EntryRef<V>) -> bool {
        let is_needed = member.access() != self.stamp;
        if is_needed {
            member.set_access(self.stamp);
            self.unstamped -= 1;
        }
        is_needed
    }
}
