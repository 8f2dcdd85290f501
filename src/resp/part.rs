//! A stretch of a reply that lies outside its buffer.

use bytes::Bytes;

use crate::memory::compressed::PiecesReader;

pub enum Part {
    Plain(Bytes),
    /// It is expanded as it is sent, so that no other client waits for the whole of it.
    Compressed(PiecesReader),
}

impl Part {
    /// Its length once it is plain.
    pub fn len(&self) -> usize {
        match self {
            Self::Plain(bytes) => bytes.len(),
            Self::Compressed(reader) => reader.remaining(),
        }
    }

    pub fn append_to(self, out: &mut Vec<u8>) {
        match self {
            Self::Plain(bytes) => out.extend_from_slice(&bytes),
            Self::Compressed(reader) => {
                for plain in reader {
                    out.extend_from_slice(&plain);
                }
            }
        }
    }
}

impl From<Bytes> for Part {
    fn from(bytes: Bytes) -> Self {
        Self::Plain(bytes)
    }
}

impl From<PiecesReader> for Part {
    fn from(reader: PiecesReader) -> Self {
        Self::Compressed(reader)
    }
}
