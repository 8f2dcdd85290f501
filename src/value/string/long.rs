//! A string that is too long to lie in its entry. It changes between plain and compressed a piece at a time.

use crate::memory::compressed::{PIECE_BYTES, Pieces};
use crate::memory::{self, Blob, Relocate, Shared};
use crate::value::compression::{Compressor, Goal, is_worthwhile};
use crate::value::{Digest, Object, StoredStr, Str, Value};

/// Compressing is given up as soon as this many pieces have saved too little.
const TRIAL_PIECES: usize = 4;

pub struct LongString(Form);

/// While a change of form is under way, the old one is the value.
enum Form {
    Plain(Blob),
    Compressing(Box<(Blob, Pieces)>),
    Compressed(Shared<Pieces>),
    Expanding(Box<(Shared<Pieces>, Blob)>),
}

impl From<Blob> for LongString {
    fn from(blob: Blob) -> Self {
        Self(Form::Plain(blob))
    }
}

impl From<Blob> for Value {
    fn from(blob: Blob) -> Self {
        Self::String(blob.into())
    }
}

impl Clone for LongString {
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Form::Plain(blob) => Form::Plain(blob.clone()),
            Form::Compressing(both) => Form::Plain(both.0.clone()),
            Form::Compressed(pieces) => Form::Compressed(pieces.clone()),
            Form::Expanding(both) => Form::Compressed(both.0.clone()),
        })
    }
}

impl LongString {
    #[inline]
    pub fn stored(&self) -> StoredStr<'_> {
        match &self.0 {
            Form::Plain(blob) => StoredStr::Plain(Str::Long(blob)),
            Form::Compressing(both) => StoredStr::Plain(Str::Long(&both.0)),
            Form::Compressed(pieces) => StoredStr::Pieces(pieces),
            Form::Expanding(both) => StoredStr::Pieces(&both.0),
        }
    }

    /// The string for changing. It is made plain first.
    #[inline]
    pub fn blob_mut(&mut self) -> &mut Blob {
        while !matches!(self.0, Form::Plain(_)) {
            self.expand(0);
        }
        let Form::Plain(blob) = &mut self.0 else { unreachable!("it has just been expanded") };
        blob
    }

    fn change_form(&mut self, change: impl FnOnce(Form) -> Form) {
        let old = std::mem::replace(&mut self.0, Form::Plain(Blob::from(&[][..])));
        self.0 = change(old);
    }

    fn begin_compressing(&mut self, compressor: &mut Compressor) {
        let Form::Plain(blob) = &self.0 else { return };
        let Some(first) = compressor.compress(&blob[..blob.len().min(PIECE_BYTES)]) else { return };
        let mut pieces = Pieces::for_len(blob.len());
        pieces.push(first);
        self.change_form(|old| match old {
            Form::Plain(blob) => Form::Compressing(Box::new((blob, pieces))),
            other => other,
        });
    }

    /// Compresses the next piece, or keeps the better form after the last. False once that is done.
    fn go_on_compressing(&mut self, compressor: &mut Compressor) -> bool {
        let Form::Compressing(both) = &mut self.0 else { return false };
        let (blob, pieces) = &mut **both;
        if let Some(next) = blob.chunks(PIECE_BYTES).nth(pieces.count()) {
            pieces.push(compressor.compress_anyway(next));
        }
        let is_complete = pieces.len() == blob.len();
        let pays = compressor.goal == Goal::Forced || is_worthwhile(pieces.len(), pieces.block_bytes());
        if !is_complete && (pays || pieces.count() < TRIAL_PIECES) {
            return true;
        }
        self.change_form(|old| match old {
            Form::Compressing(both) if pays => Form::Compressed(Shared::new(both.1)),
            Form::Compressing(both) => Form::Plain(both.0),
            other => other,
        });
        false
    }
}

/// Renews one piece, unless a snapshot shares it. Returns the next index, or 0 after the last.
pub(in crate::value) fn renew_piece(
    pieces: &mut Shared<Pieces>,
    index: usize,
    compressor: &mut Compressor,
) -> usize {
    let Some(pieces) = Shared::unshared(pieces).filter(|_| compressor.goal == Goal::Renewal) else {
        return 0;
    };
    if let Some(renewed) = pieces.get(index).and_then(|old| compressor.renew(old)) {
        pieces.replace(index, renewed);
    }
    if index + 1 < pieces.count() { index + 1 } else { 0 }
}

impl Relocate for LongString {
    fn relocate(&mut self) {
        let mut cursor = self.defragment(0);
        while cursor != 0 {
            cursor = self.defragment(cursor);
        }
    }
}

impl Object for LongString {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn allocated(&self, _samples: usize) -> usize {
        match &self.0 {
            Form::Plain(blob) => blob.allocated(),
            Form::Compressing(both) => both.0.allocated() + both.1.allocated(),
            Form::Compressed(pieces) => Shared::<Pieces>::block_size() + pieces.allocated(),
            Form::Expanding(both) => both.0.allocated() + both.1.allocated(),
        }
    }

    fn allocated_if_plain(&self, _samples: usize) -> usize {
        memory::block_size(self.stored().len())
    }

    fn block_count(&self) -> usize {
        match self.stored() {
            StoredStr::Pieces(pieces) => pieces.count(),
            _ => 1,
        }
    }

    fn is_exhausted(&self) -> bool {
        false
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        match &mut self.0 {
            Form::Plain(blob) => blob.relocate(),
            Form::Compressed(pieces) => {
                pieces.relocate();
                return Shared::unshared(pieces)
                    .map_or(0, |pieces| pieces.defragment(cursor as usize) as u64);
            }
            Form::Compressing(both) => return both.1.defragment(cursor as usize) as u64,
            Form::Expanding(_) => {}
        }
        0
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_string(&self.stored().plain());
    }

    #[inline]
    fn may_compress(&self) -> bool {
        true
    }

    fn compress(&mut self, cursor: u64, compressor: &mut Compressor) -> u64 {
        match &mut self.0 {
            Form::Compressed(pieces) => return renew_piece(pieces, cursor as usize, compressor) as u64,
            Form::Expanding(_) => self.change_form(|old| match old {
                Form::Expanding(both) => Form::Compressed(both.0),
                other => other,
            }),
            // If it is plain again in the middle of a visit, it has been changed.
            Form::Plain(_) if cursor > 0 => compressor.has_skipped = true,
            Form::Plain(_) => self.begin_compressing(compressor),
            Form::Compressing(_) => {}
        }
        self.go_on_compressing(compressor).into()
    }

    fn expand(&mut self, _cursor: u64) -> u64 {
        if let Form::Expanding(both) = &mut self.0 {
            let (pieces, blob) = &mut **both;
            let done = blob.len();
            if let Some(piece) = pieces.get(done / PIECE_BYTES) {
                blob.edit(done + piece.len())[done..].copy_from_slice(&piece.expand());
            }
            if blob.len() < pieces.len() {
                return 1;
            }
        }
        self.change_form(|old| match old {
            Form::Plain(blob) => Form::Plain(blob),
            Form::Compressing(both) => Form::Plain(both.0),
            Form::Compressed(pieces) => {
                let blob = Blob::with_capacity(&[], pieces.len());
                Form::Expanding(Box::new((pieces, blob)))
            }
            Form::Expanding(both) => Form::Plain(both.1),
        });
        matches!(self.0, Form::Expanding(_)).into()
    }
}
