//! A node of a chain, plain or compressed.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::node::Node;
use crate::memory::compressed::{PIECE_BYTES, Pieces};
use crate::memory::{Relocate, Share, Shared};
use crate::value::compression::{Compressor, Goal, is_worthwhile};
use crate::value::rdb::Encoder;
use crate::value::string::renew_piece;

/// A node is compressed in one step, so one that is a single longer element stays plain.
const MAX_COMPRESSED_BYTES: usize = 8 * PIECE_BYTES;

pub(super) enum StoredNode {
    Plain {
        node: Node,
        /// It has been used since the compressor last came by.
        is_used: AtomicBool,
        /// It does not shrink.
        is_settled: bool,
    },
    Compressed {
        len: u32,
        /// The encoded elements.
        pieces: Shared<Pieces>,
    },
}

impl From<Node> for StoredNode {
    fn from(node: Node) -> Self {
        Self::Plain { node, is_used: false.into(), is_settled: false }
    }
}

impl Default for StoredNode {
    fn default() -> Self {
        Node::default().into()
    }
}

impl Clone for StoredNode {
    fn clone(&self) -> Self {
        match self {
            Self::Plain { node, .. } => node.clone().into(),
            Self::Compressed { len, pieces } => Self::Compressed { len: *len, pieces: pieces.clone() },
        }
    }
}

impl Share for StoredNode {
    fn share(&self) -> Self {
        self.clone()
    }

    fn copied_bytes(&self) -> usize {
        self.allocated()
    }
}

impl Relocate for StoredNode {
    fn relocate(&mut self) {
        match self {
            Self::Plain { node, .. } => node.relocate(),
            Self::Compressed { pieces, .. } => {
                pieces.relocate();
                if let Some(pieces) = Shared::unshared(pieces) {
                    pieces.defragment(0);
                }
            }
        }
    }
}

impl StoredNode {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Plain { node, .. } => node.len(),
            Self::Compressed { len, .. } => *len as usize,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size of the encoded elements when they are plain.
    #[inline]
    pub fn end(&self) -> usize {
        match self {
            Self::Plain { node, .. } => node.end(),
            Self::Compressed { pieces, .. } => pieces.len(),
        }
    }

    pub fn allocated(&self) -> usize {
        match self {
            Self::Plain { node, .. } => node.allocated(),
            Self::Compressed { pieces, .. } => Shared::<Pieces>::block_size() + pieces.allocated(),
        }
    }

    #[inline]
    pub fn note_use(&self) {
        if let Self::Plain { is_used, .. } = self {
            is_used.store(true, Relaxed);
        }
    }

    /// The elements, for reading. It counts as a use.
    #[inline]
    pub fn read(&self) -> Cow<'_, Node> {
        self.note_use();
        match self {
            Self::Plain { node, .. } => Cow::Borrowed(node),
            Self::Compressed { len, pieces } => Cow::Owned(expanded(*len, pieces)),
        }
    }

    /// The elements, for changing. They are made plain first.
    #[inline]
    pub fn edit(&mut self) -> &mut Node {
        if let Self::Compressed { len, pieces } = self {
            *self = expanded(*len, pieces).into();
        }
        let Self::Plain { node, is_settled, .. } = self else { unreachable!("it has just been expanded") };
        *is_settled = false;
        node
    }

    pub fn save(&self, out: &mut Encoder) {
        match self {
            Self::Plain { node, .. } => node.iter().for_each(|element| out.element(element)),
            Self::Compressed { pieces, .. } => out.compressed_elements(pieces),
        }
    }

    /// Does what the compressor's goal calls for. Returns how many plain bytes it has had to go through.
    pub fn compress(&mut self, compressor: &mut Compressor) -> usize {
        let (node, is_used, is_settled) = match self {
            Self::Plain { node, is_used, is_settled } => (node, is_used.get_mut(), is_settled),
            Self::Compressed { pieces, .. } if compressor.goal == Goal::Renewal => {
                for index in 0..pieces.count() {
                    renew_piece(pieces, index, compressor);
                }
                return pieces.len();
            }
            Self::Compressed { .. } => return 0,
        };
        let is_forced = compressor.goal == Goal::Forced;
        if (*is_settled && !is_forced)
            || compressor.goal == Goal::Renewal
            || node.end() > MAX_COMPRESSED_BYTES
        {
            return 0;
        }
        if compressor.goal == Goal::Unused && std::mem::take(is_used) {
            compressor.has_skipped = true;
            return 0;
        }
        let bytes = node.end();
        let mut parts = node.encoded().chunks(PIECE_BYTES);
        let mut pieces = Pieces::for_len(bytes);
        if let Some(first) = parts.next().and_then(|first| compressor.compress(first)) {
            pieces.push(first);
            for part in parts {
                pieces.push(compressor.compress_anyway(part));
            }
        }
        if pieces.count() > 0 && (is_forced || is_worthwhile(bytes, pieces.allocated())) {
            *self = Self::Compressed { len: node.len() as u32, pieces: Shared::new(pieces) };
        } else {
            *is_settled = compressor.goal != Goal::Samples;
        }
        bytes
    }

    /// Whether there is nothing left to compress in it.
    pub fn is_settled(&self) -> bool {
        !matches!(self, Self::Plain { is_settled: false, .. }) || self.end() > MAX_COMPRESSED_BYTES
    }
}

#[cold]
fn expanded(len: u32, pieces: &Pieces) -> Node {
    Node::from_encoded(len as usize, &pieces.expand())
}
