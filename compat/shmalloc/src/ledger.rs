//! The blocks of the symmetric heap as the program asked for them. Every PE keeps the same list.

use std::collections::BTreeMap;

/// The smallest block, and the step in which blocks count against the symmetric size.
pub const GRAIN: usize = 16;

/// Why a call failed, as its value of `malloc_error`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    BadSize = -1,
    NoMemory = -2,
    NotInHeap = -3,
    AlreadyFree = -4,
    NotABlock = -5,
    Mismatch = -10,
    AlignFailed = -11,
    ResizeFailed = -12,
}

pub struct Ledger {
    /// Sizes by offset.
    blocks: BTreeMap<usize, usize>,
    /// The symmetric size.
    pub limit: usize,
    /// The sum of the sizes, each rounded up to [`GRAIN`]. At most `limit`.
    used: usize,
}

impl Ledger {
    pub fn new(limit: usize) -> Self {
        Self { blocks: BTreeMap::new(), limit: limit.next_multiple_of(GRAIN), used: 0 }
    }

    pub fn available(&self) -> usize {
        self.limit - self.used
    }

    /// Whether a block of `size` bytes fits in the place of one of `replaced` bytes.
    pub fn admits(&self, size: usize, replaced: usize) -> bool {
        size <= self.available() + replaced.next_multiple_of(GRAIN)
    }

    pub fn insert(&mut self, offset: usize, size: usize) {
        self.used += size.next_multiple_of(GRAIN);
        self.blocks.insert(offset, size);
    }

    pub fn remove(&mut self, offset: usize) {
        self.used -= self.blocks.remove(&offset).unwrap_or(0).next_multiple_of(GRAIN);
    }

    /// The size of the block that starts at `offset`.
    pub fn size_at(&self, offset: usize) -> Result<usize, Refusal> {
        match self.blocks.range(..=offset).next_back() {
            Some((&start, &size)) if start == offset => Ok(size),
            Some((&start, &size)) if offset - start < size.next_multiple_of(GRAIN) => Err(Refusal::NotABlock),
            _ => Err(Refusal::AlreadyFree),
        }
    }

    /// Offsets and sizes, in address order.
    pub fn blocks(&self) -> impl Iterator<Item = (usize, usize)> {
        self.blocks.iter().map(|(&offset, &size)| (offset, size))
    }
}
