//! How a root is laid out in a record of the table: a hash of the name, the name, then the value.

use crate::{Error, Heap, Offset};

const NAME_WORDS: usize = Heap::MAX_ROOT_NAME / 4;
pub const KEY_WORDS: usize = 1 + NAME_WORDS;
pub const WORDS: usize = KEY_WORDS + 4;

/// The hash of no bytes.
pub const HASH_START: u64 = 0xcbf2_9ce4_8422_2325;

/// Continues a 64-bit FNV-1a hash.
pub const fn hash(mut state: u64, mut bytes: &[u8]) -> u64 {
    while let [byte, rest @ ..] = bytes {
        state = (state ^ *byte as u64).wrapping_mul(0x100_0000_01b3);
        bytes = rest;
    }
    state
}

/// A valid name.
#[derive(PartialEq, Eq)]
pub struct Key(pub [u32; KEY_WORDS]);

impl Key {
    pub fn new(name: &[u8]) -> Result<Self, Error> {
        if name.len() > Heap::MAX_ROOT_NAME {
            return Err(Error::NameTooLong);
        }
        if name.is_empty() || name.contains(&0) {
            return Err(Error::BadName);
        }
        let mut words = [0; KEY_WORDS];
        words[0] = hash(HASH_START, name) as u32;
        for (at, &byte) in name.iter().enumerate() {
            words[1 + at / 4] |= u32::from(byte) << (at % 4 * 8);
        }
        Ok(Self(words))
    }

    pub fn record(&self, Value { offset, kind }: Value) -> [u32; WORDS] {
        let mut record = [0; WORDS];
        record[..KEY_WORDS].copy_from_slice(&self.0);
        record[KEY_WORDS..]
            .copy_from_slice(&[offset.get(), offset.get() >> 32, kind, kind >> 32].map(|half| half as u32));
        record
    }
}

pub fn name_in(record: &[u32; WORDS]) -> Vec<u8> {
    record[1..KEY_WORDS].iter().flat_map(|word| word.to_le_bytes()).take_while(|&byte| byte != 0).collect()
}

/// What a name stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Value {
    pub offset: Offset,
    /// The fingerprint of the object's type, or `UNTYPED`.
    pub kind: u64,
}

/// The kind of every root whose offset the caller chose. No fingerprint equals it.
pub const UNTYPED: u64 = 0;

impl Value {
    pub fn of(record: &[u32; WORDS]) -> Self {
        let pair = |at: usize| u64::from(record[at]) | u64::from(record[at + 1]) << 32;
        Self { offset: Offset::new(pair(KEY_WORDS)), kind: pair(KEY_WORDS + 2) }
    }
}
