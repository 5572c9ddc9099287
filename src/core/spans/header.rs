//! The word in a unit's descriptor that says what the unit is part of.

use crate::core::format::{Class, Process, UNIT_PAGES};

const HOLDER_SHIFT: u32 = 8;
const HOLDER: u64 = 0x7fff << HOLDER_SHIFT;
const FOLLOWER: u64 = 1 << 23;
const COUNT_SHIFT: u32 = 24;
const CURSOR_SHIFT: u32 = 40;
const SHARD_SHIFT: u32 = 56;
const LENGTH_SHIFT: u32 = 32;

/// The cursor of a span with no block counted.
pub const NO_CURSOR: u32 = 0xffff;

/// ```text
///              0-7    8-22    23  24-39  40-55   56-63
/// span         class  holder  0   count  cursor  shard
///              0-7    8-22    23  24-31  32-63
/// large block  class  holder  0   count  usable pages
/// later unit   class  0       1   0      units since the first
/// ```
///
/// The *count* is of the blocks that were given back since the holder last looked, and none of those
/// lies below the *cursor*. Only the *holder* takes blocks, changes the length or frees the units.
/// A later unit's word is not cleared with its span, so it counts only if the first unit agrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnitHeader(pub u64);

impl UnitHeader {
    pub const VACANT: Self = Self(0);

    pub fn span(class: Class, shard: u32) -> Self {
        Self(u64::from(class.0) | u64::from(shard) << SHARD_SHIFT).with_free(0, NO_CURSOR)
    }

    pub fn large(class: Class, pages: u32) -> Self {
        Self(u64::from(class.0) | u64::from(pages) << LENGTH_SHIFT)
    }

    /// `class` is that of a span, which the fast path reads here, or `NONE` in a large block.
    pub fn follower(class: Class, distance: u32) -> Self {
        Self(u64::from(class.0) | FOLLOWER | u64::from(distance) << LENGTH_SHIFT)
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        Class(self.0 as u8)
    }

    /// How many units before this one its span or large block starts.
    #[inline]
    pub fn distance(self) -> u32 {
        if self.0 & FOLLOWER != 0 { (self.0 >> LENGTH_SHIFT) as u32 } else { 0 }
    }

    /// Whether a span or large block of `class` starts here.
    #[inline]
    pub fn starts(self, class: Class) -> bool {
        self.0 & (FOLLOWER | 0xff) == class.0.into()
    }

    #[inline]
    pub fn holder(self) -> Option<Process> {
        Process::new(((self.0 & HOLDER) >> HOLDER_SHIFT) as u16)
    }

    #[inline]
    pub fn with_holder(self, holder: Option<Process>) -> Self {
        Self(self.0 & !HOLDER | u64::from(holder.map_or(0, Process::id)) << HOLDER_SHIFT)
    }

    #[inline]
    pub fn count(self) -> u32 {
        (self.0 >> COUNT_SHIFT) as u32 & if self.class().is_span() { 0xffff } else { 0xff }
    }

    #[inline]
    pub fn cursor(self) -> u32 {
        if self.class().is_span() { (self.0 >> CURSOR_SHIFT) as u32 & 0xffff } else { 0 }
    }

    #[inline]
    pub fn with_free(self, count: u32, cursor: u32) -> Self {
        let count = u64::from(count.min(self.class().blocks())) << COUNT_SHIFT;
        match self.class().is_span() {
            true => Self(self.0 & !(0xffff_ffff << COUNT_SHIFT) | count | u64::from(cursor) << CURSOR_SHIFT),
            false => Self(self.0 & !(0xff << COUNT_SHIFT) | count),
        }
    }

    /// With `count` more free blocks, none of them below `cursor`.
    #[inline]
    pub fn with_more(self, count: u32, cursor: u32) -> Self {
        self.with_free(
            self.count() + count,
            if count == 0 { self.cursor() } else { self.cursor().min(cursor) },
        )
    }

    pub fn shard(self) -> u32 {
        (self.0 >> SHARD_SHIFT) as u32
    }

    /// The usable pages of a large block.
    #[inline]
    pub fn pages(self) -> u32 {
        (self.0 >> LENGTH_SHIFT) as u32
    }

    /// The units of the span or large block that starts here.
    #[inline]
    pub fn units(self) -> u32 {
        if self.class() == Class::LONG_RUN { self.pages().div_ceil(UNIT_PAGES) } else { self.class().units() }
    }
}
