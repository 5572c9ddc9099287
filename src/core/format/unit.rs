//! Units: the offsets of a heap, in steps of 64 KiB.

use crate::shape::{PAGE_ORDER, UNIT_ORDER};

pub const UNIT_PAGES: u32 = 1 << (UNIT_ORDER - PAGE_ORDER);

/// The index of 64 KiB of offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit(pub u32);

impl Unit {
    #[inline(always)]
    pub fn of(offset: u64) -> Self {
        Self((offset >> UNIT_ORDER) as u32)
    }

    pub fn offset(self) -> u64 {
        u64::from(self.0) << UNIT_ORDER
    }

    /// The offsets of the blocks of `order` that start in this unit.
    pub fn blocks(self, order: u32) -> impl Iterator<Item = u64> + use<> {
        (0..u64::from(blocks_per_unit(order))).map(move |index| self.offset() + (index << order))
    }
}

/// One for a large block.
pub fn blocks_per_unit(order: u32) -> u32 {
    1 << UNIT_ORDER.saturating_sub(order)
}

/// The position of a block among those in its unit.
pub fn block_index(offset: u64, order: u32) -> u32 {
    ((offset & ((1 << UNIT_ORDER) - 1)) >> order) as u32
}
