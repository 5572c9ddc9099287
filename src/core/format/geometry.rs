//! The few numbers that a heap's creator chooses. They fit in one word, so racing creators agree
//! on them with one compare-and-swap.

use std::ops::Range;

use crate::shape::{MAX_ORDER, MIN_CAPACITY, UNIT_ORDER};

/// The smallest block is 16 bytes, the alignment that C's `malloc` promises.
pub const MIN_ORDER: u32 = 4;

/// The largest heap, 1 TiB.
pub const MAX_CAPACITY: u64 = 1 << MAX_ORDER;

/// Where the blocks lie among the offsets. Unit 0 never holds one, so offset 0 means null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// They end at a power of two, so the upper half of the offsets is one block of at least half
    /// the capacity. The offsets below them cost address space only.
    Sparse,
    /// They start at unit 1, for memory that the caller supplies and that is not known to be zero.
    Packed,
    /// They start at unit 1 of a file that has grown, and whose blocks would lie outside `Sparse`.
    Grown,
}

/// How a request's size is rounded up. Each opener chooses for itself: processes with either fit
/// share one heap and free each other's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fit {
    /// To the next power of two, of which the block's offset is a multiple.
    #[default]
    Pow2,
    /// By at most an eighth, or to a multiple of 16 bytes. An offset is a multiple of 16, and of
    /// every power of two up to 64 KiB that divides the size asked for. A heap under 32 MiB rounds
    /// further, as it has room for fewer sizes.
    Tight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The size asked for, in bytes.
    pub capacity: u64,
    pub min_order: u32,
    pub max_order: u32,
    /// Whether the creator limited the size of a block. If not, a tight block may exceed `max_order`.
    pub capped: bool,
    pub placement: Placement,
}

impl Geometry {
    /// The geometry that allows every block size that fits, or `None` for a capacity out of range.
    pub fn new(capacity: u64, placement: Placement) -> Option<Self> {
        if !(MIN_CAPACITY..=MAX_CAPACITY).contains(&capacity) {
            return None;
        }
        let mut geometry = Self { capacity, min_order: MIN_ORDER, max_order: 0, capped: false, placement };
        // The second aligned run of a size is the first that avoids unit 0.
        geometry.max_order = UNIT_ORDER + geometry.units().end.ilog2() - 1;
        Some(geometry)
    }

    /// The units that hold blocks.
    pub fn units(&self) -> Range<u32> {
        let count = (self.capacity >> UNIT_ORDER) as u32;
        let end = match self.placement {
            Placement::Sparse => (self.capacity.next_power_of_two() >> UNIT_ORDER) as u32,
            Placement::Packed | Placement::Grown => count,
        };
        (end - count).max(1)..end
    }

    /// Whether the creator limited the size of a block. Format 1 shows that only by an order below the widest.
    fn is_capped(&self) -> bool {
        self.capped || self.max_order < UNIT_ORDER + self.units().end.ilog2() - 1
    }

    /// The geometry with a larger `capacity` that has all the units of this one, and its limits.
    pub fn grown(&self, capacity: u64) -> Option<Self> {
        let placements = match self.placement {
            Placement::Packed => [Placement::Packed; 2],
            _ => [Placement::Sparse, Placement::Grown],
        };
        let mut widest = placements.into_iter().filter_map(|placement| Self::new(capacity, placement));
        let new = widest
            .find(|new| new.units().start <= self.units().start && self.units().end <= new.units().end)?;
        let max_order = if self.is_capped() { self.max_order } else { new.max_order };
        Some(Self { min_order: self.min_order, max_order, capped: self.is_capped(), ..new })
    }

    /// The fit of an opener that asks for `fit`. Only powers of two can be aligned to a smallest
    /// block of more than a unit.
    pub fn fit_for(&self, fit: Fit) -> Fit {
        if self.min_order > UNIT_ORDER { Fit::Pow2 } else { fit }
    }

    /// The largest request that the heap accepts.
    pub fn max_alloc(&self, fit: Fit) -> u64 {
        let units = self.units();
        match self.fit_for(fit) {
            Fit::Tight if !self.is_capped() => {
                ((units.len() as u64) << UNIT_ORDER) >> self.min_order << self.min_order
            }
            _ => 1 << self.max_order,
        }
    }

    pub fn pack(&self) -> u64 {
        self.capacity
            | u64::from(self.min_order) << 48
            | u64::from(self.max_order) << 54
            | (self.placement as u64) << 60
            | u64::from(self.capped) << 63
    }

    /// `None` for a word that `pack` cannot have written.
    pub fn unpack(word: u64) -> Option<Self> {
        let placement = match (word >> 60) & 7 {
            0 => Placement::Sparse,
            1 => Placement::Packed,
            2 => Placement::Grown,
            _ => return None,
        };
        let widest = Self::new(word & ((1 << 48) - 1), placement)?;
        let min_order = (word >> 48) as u32 & 63;
        let max_order = (word >> 54) as u32 & 63;
        (MIN_ORDER <= min_order && min_order <= max_order && max_order <= widest.max_order).then_some(Self {
            min_order,
            max_order,
            capped: word >> 63 != 0,
            ..widest
        })
    }
}
