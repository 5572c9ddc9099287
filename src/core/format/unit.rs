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

    #[inline(always)]
    pub fn offset(self) -> u64 {
        u64::from(self.0) << UNIT_ORDER
    }
}

/// The pages that hold `size` bytes.
#[inline]
pub fn pages_for(size: u64) -> u32 {
    size.div_ceil(1 << PAGE_ORDER) as u32
}
