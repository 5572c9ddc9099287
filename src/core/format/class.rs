//! Size classes: the kinds of block that a heap can hold, whichever fit made them.
//!
//! ```text
//! 4 to 15      spans of blocks of 2^class bytes
//! 16 to 40     one block of 2^class bytes, aligned to its size
//! 41 to 152    the steps of a grid with eight sizes per doubling, from 16 B to 1 MiB: one block
//!              that starts at any unit if the size is a whole number of units, else a span
//! 153          one longer block that starts at any unit
//! ```
//!
//! A step that is a power of two below 64 KiB has the first kind of number, so both fits share its spans.

use super::geometry::MIN_ORDER;
use crate::shape::{COARSE_ORDER, MAX_ORDER, STEP_ORDER, UNIT_ORDER};

const FIRST_STEP: u32 = MAX_ORDER + 1;
const PER_DOUBLING: u32 = 1 << STEP_ORDER;

/// The steps that may be spans. Above them, rounding up to whole units wastes no more than the grid.
pub const SPAN_STEPS: u32 = step_of(1 << (UNIT_ORDER + STEP_ORDER)) + 1;
/// All steps. Blocks up to the last are cached.
pub const STEPS: u32 = SPAN_STEPS + PER_DOUBLING;
pub const CLASSES: usize = (FIRST_STEP + STEPS + 1) as usize;

/// The largest block that the fast paths serve.
pub const FAST_SIZE: u64 = 1 << (UNIT_ORDER - 1);

/// The largest block that is cached.
pub const CACHED_SIZE: u64 = step_size(STEPS - 1);

/// The first step of the grid that holds `size` bytes, which is not 0.
#[inline]
pub const fn step_of(size: u64) -> u32 {
    let doublings = ((size - 1) | 1 << (MIN_ORDER + STEP_ORDER)).ilog2() - MIN_ORDER - STEP_ORDER;
    (doublings << STEP_ORDER) + ((size - 1) >> (MIN_ORDER + doublings)) as u32
}

const fn step_size(step: u32) -> u64 {
    let doublings = (step >> STEP_ORDER).saturating_sub(1);
    ((step - (doublings << STEP_ORDER) + 1) as u64) << (MIN_ORDER + doublings)
}

#[derive(Clone, Copy)]
struct Shape {
    size: u64,
    units: u32,
    blocks: u16,
    step: u8,
}

/// The shortest span that its blocks fill to within 1/32. No step needs more than 15 units.
const fn span_units(size: u64) -> u32 {
    let mut units = 1;
    while ((units << UNIT_ORDER) % size) * 32 > units << UNIT_ORDER {
        units += 1;
    }
    units as u32
}

static SHAPES: [Shape; 256] = {
    let mut shapes = [Shape { size: 0, units: 0, blocks: 0, step: 0 }; 256];
    let mut id = MIN_ORDER;
    while id < FIRST_STEP + STEPS {
        let size = if id < FIRST_STEP { 1 << id } else { step_size(id - FIRST_STEP) };
        let step = step_of(size);
        if size.is_multiple_of(1 << UNIT_ORDER) {
            shapes[id as usize] = Shape { size, units: (size >> UNIT_ORDER) as u32, blocks: 1, step: 0 };
        } else if id < FIRST_STEP || !size.is_power_of_two() {
            let units = span_units(size);
            let blocks = (((units as u64) << UNIT_ORDER) / size) as u16;
            shapes[id as usize] = Shape { size, units, blocks, step: step as u8 };
        }
        id += 1;
    }
    shapes[CLASSES - 1].blocks = 1;
    shapes
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(pub u8);

impl Class {
    pub const NONE: Self = Self(0);
    /// A block of whole units that is longer than the last step. Its header gives its length.
    pub const LONG_RUN: Self = Self(CLASSES as u8 - 1);

    pub const fn pow2(order: u32) -> Self {
        Self(order as u8)
    }

    pub const fn of_step(step: u32) -> Self {
        let size = step_size(step);
        match size.is_power_of_two() && size < 1 << UNIT_ORDER {
            true => Self::pow2(size.ilog2()),
            false => Self((FIRST_STEP + step) as u8),
        }
    }

    /// The class of a block of `units` units that may start at any of them.
    #[inline]
    pub fn run(units: u32) -> Self {
        match step_of(u64::from(units) << UNIT_ORDER) {
            step @ ..STEPS => Self((FIRST_STEP + step) as u8),
            _ => Self::LONG_RUN,
        }
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..CLASSES as u8).map(Self).filter(|class| class.is_valid())
    }

    #[inline(always)]
    fn shape(self) -> &'static Shape {
        &SHAPES[usize::from(self.0)]
    }

    #[inline]
    pub fn is_valid(self) -> bool {
        self.shape().blocks != 0
    }

    /// The size of a block, or 0 for `LONG_RUN`.
    #[inline]
    pub fn size(self) -> u64 {
        self.shape().size
    }

    /// The units of a span or of the one block, or 0 for `LONG_RUN`.
    #[inline]
    pub fn units(self) -> u32 {
        self.shape().units
    }

    /// The blocks in a span, or 1.
    #[inline]
    pub fn blocks(self) -> u32 {
        self.shape().blocks.into()
    }

    #[inline]
    pub fn is_span(self) -> bool {
        !self.size().is_multiple_of(1 << UNIT_ORDER)
    }

    /// Whether it is one block that is aligned to its size.
    #[inline]
    pub fn is_buddy(self) -> bool {
        (UNIT_ORDER..FIRST_STEP).contains(&self.0.into())
    }

    /// Whether the fast paths serve it: a unit holds at least two of its blocks.
    #[inline]
    pub fn has_fast_path(self) -> bool {
        (1..=FAST_SIZE).contains(&self.size())
    }

    /// Whether a thread cache may have a bin for it.
    #[inline]
    pub fn is_cached(self) -> bool {
        (1..=CACHED_SIZE).contains(&self.size())
    }

    /// A span's step on the grid, below `SPAN_STEPS`.
    #[inline]
    pub fn step(self) -> u32 {
        self.shape().step.into()
    }

    /// A span has one mark for each `2^grain` bytes, so no two of its blocks share one.
    #[inline]
    pub fn grain(self) -> u32 {
        if self.size() < 1 << COARSE_ORDER { MIN_ORDER } else { COARSE_ORDER }
    }
}
