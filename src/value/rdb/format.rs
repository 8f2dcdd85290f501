//! The numbers of the format.

use crc_fast::{CrcAlgorithm, Digest};

use crate::config::RdbFormat;

/// The versions that are written. Data goes out in the oldest that holds it, so that the most servers can read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// Redis 7.0's.
    Common = 10,
    /// Redis 7.4's, the first with deadlines on hash fields.
    FieldDeadlines = 12,
    /// Redis 8.8's, for arrays and for what it added to streams.
    Redis8 = 14,
    /// Valkey 9's. It holds what `FieldDeadlines` does, with another encoding for hashes.
    Valkey = VALKEY_VERSION as isize,
}

impl Version {
    pub fn holding(field_deadlines: bool) -> Self {
        if field_deadlines { Self::FieldDeadlines } else { Self::Common }
    }

    /// The version that holds the same and that Valkey reads, if there is one.
    pub fn for_valkey(self) -> Self {
        if self == Self::FieldDeadlines { Self::Valkey } else { self }
    }

    pub fn in_format(self, format: RdbFormat) -> Self {
        if format == RdbFormat::Valkey { self.for_valkey() } else { self }
    }

    /// The first nine bytes of a file.
    pub fn magic(self) -> String {
        match self {
            Self::Valkey => format!("VALKEY{:03}", self as u16),
            _ => format!("REDIS{:04}", self as u16),
        }
    }
}

/// Lower versions are Redis's. From type 22 on, the two give types different meanings.
pub const VALKEY_VERSION: u16 = 80;
pub const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// Version 10 has no place for the time at which each consumer of a stream was last active. The times follow
/// the stream in an auxiliary field of this name, which other servers skip.
pub const ACTIVE_TIMES: &[u8] = b"mayfly-active-times";

/// Stands for a missing time or count.
pub const NONE: i64 = -1;

pub fn checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

pub mod opcode {
    /// In Valkey, a slot that is being imported.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const DRAFT_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DATABASE_SIZE: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// What comes before each item of a module's data.
pub mod module_item {
    pub const END: u64 = 0;
    pub const SIGNED: u64 = 1;
    pub const UNSIGNED: u64 = 2;
    pub const FLOAT: u64 = 3;
    pub const DOUBLE: u64 = 4;
    pub const STRING: u64 = 5;
}

/// A value's type and encoding.
pub mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const DRAFT_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_QUICKLIST: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_QUICKLIST_2: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const VALKEY_DATED_HASH: u8 = 22;
    pub const DRAFT_DATED_HASH: u8 = 22;
    pub const DRAFT_DATED_HASH_LISTPACK: u8 = 23;
    pub const DATED_HASH: u8 = 24;
    pub const DATED_HASH_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
}

/// The first byte of a length, or of a string in a special form. Lower bytes are lengths themselves.
pub mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The flags of a stream entry.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    pub const SHARED_NAMES: i64 = 2;
}

/// A little-endian two's complement number of one to eight bytes.
#[inline]
pub fn signed(bytes: &[u8]) -> i64 {
    let unused = 64 - 8 * bytes.len();
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | i64::from(byte)) << unused >> unused
}

/// Splits `len` bytes off the front.
#[inline]
pub fn take<'a>(bytes: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    bytes.split_off(..len)
}

#[inline]
pub fn take_u32(bytes: &mut &[u8]) -> Option<usize> {
    take(bytes, 4).map(|bytes| signed(bytes) as u32 as usize)
}
