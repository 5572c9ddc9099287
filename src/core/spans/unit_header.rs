//! The word that says what starts at a unit.

use crate::core::format::MIN_ORDER;
use crate::shape::UNIT_ORDER;

/// Bits 0-7 the order of the span or large block that starts here, or 0; bits 8-31 how many of a
/// span's blocks may be taken from its bitmap; bits 32-63 a tag that every update advances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnitHeader(pub u64);

impl UnitHeader {
    const TAG: u64 = 1 << 32;

    #[inline(always)]
    pub fn order(self) -> u32 {
        u32::from(self.0 as u8)
    }

    pub fn count(self) -> u32 {
        self.0 as u32 >> 8
    }

    pub fn is_span(self) -> bool {
        (MIN_ORDER..UNIT_ORDER).contains(&self.order())
    }

    pub fn with(self, order: u32, count: u32) -> Self {
        Self((self.0 | (Self::TAG - 1)).wrapping_add(1) | u64::from(count << 8 | order))
    }

    /// What to add to a header to raise its count.
    pub fn increment(count: u32) -> u64 {
        Self::TAG | u64::from(count << 8)
    }
}
