//! The descriptor of a unit, and the marks of the blocks in it.
//!
//! ```text
//! 0  mark of a large block      3  pages that may be nonzero   8   header
//! 1  side tables backed         4  a large block's usable      16  stack links, one
//! 2  pages backed                  pages                           per small order
//! ```

use super::geometry::MIN_ORDER;
use super::layout::LINE;
use super::node::Rank;
use super::{Core, Error, Platform};
use crate::shape::{PAGE_ORDER, UNIT_ORDER};
use crate::sync::Ordering::{AcqRel, Acquire};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64};

const TABLES: u64 = 1;
const BACKED: u64 = 2;
const DIRTY: u64 = 3;
const EXTENT: u64 = 4;
pub const HEADER: u64 = 8;
const LINKS: u64 = 16;
const _: () = assert!(LINKS + 4 * (UNIT_ORDER - MIN_ORDER) as u64 <= LINE);

pub const UNIT_PAGES: u32 = 1 << (UNIT_ORDER - PAGE_ORDER);

/// A live block's mark is its order, plus this bit if it has an owner. Any other block's is 0.
pub const OWNED: u8 = 0x80;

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

/// What a span or large block of `order` takes from the tree.
pub fn rank_of(order: u32) -> Rank {
    Rank(order.saturating_sub(UNIT_ORDER))
}

/// Bits 0-7 the order of the span or large block that starts here, or 0; bits 8-31 how many of a
/// span's blocks may be taken from its bitmap; bits 32-63 a tag that every update advances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub u64);

impl Header {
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

/// A block that some caller holds.
#[derive(Clone, Copy)]
pub struct Live {
    pub offset: u64,
    pub order: u32,
    pub owned: bool,
}

impl<P: Platform> Core<P> {
    fn field(&self, unit: Unit, field: u64) -> u64 {
        self.layout.descriptors.row(unit.0) + field
    }

    pub(super) fn tables(&self, unit: Unit) -> &AtomicU8 {
        self.region.u8(self.field(unit, TABLES))
    }

    pub(super) fn backed(&self, unit: Unit) -> &AtomicU8 {
        self.region.u8(self.field(unit, BACKED))
    }

    pub(super) fn dirty(&self, unit: Unit) -> &AtomicU8 {
        self.region.u8(self.field(unit, DIRTY))
    }

    pub(super) fn extent(&self, unit: Unit) -> &AtomicU32 {
        self.region.u32(self.field(unit, EXTENT))
    }

    pub(super) fn header(&self, unit: Unit) -> &AtomicU64 {
        self.region.u64(self.field(unit, HEADER))
    }

    pub(super) fn span_link(&self, unit: Unit, order: u32) -> &AtomicU32 {
        self.region.u32(self.field(unit, LINKS + 4 * u64::from(order - MIN_ORDER)))
    }

    pub(super) fn load_header(&self, unit: Unit) -> Header {
        // Acquire: pairs with `swap_header`, which publishes a span's bitmap and backing.
        Header(self.header(unit).load(Acquire))
    }

    pub(super) fn swap_header(&self, unit: Unit, old: Header, new: Header) -> bool {
        // AcqRel: passes the bits counted in the header from `credit` to `take_from_span`.
        self.header(unit).compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// Whether a span or large block of `order` can start at `unit`.
    pub(super) fn can_start(&self, unit: Unit, order: u32) -> bool {
        let geometry = &self.layout.geometry;
        (geometry.min_order..=geometry.max_order).contains(&order)
            && unit.0.trailing_zeros() >= rank_of(order).0
            && unit.0 >= self.layout.units.start
            && u64::from(unit.0) + (1 << rank_of(order).0) <= u64::from(self.layout.units.end)
    }

    /// Every unit at which a span or large block starts, with its header.
    pub(super) fn occupied(&self) -> impl Iterator<Item = (Unit, Header)> {
        self.reached()
            .map(|index| (Unit(index), self.load_header(Unit(index))))
            .filter(|&(unit, header)| self.can_start(unit, header.order()))
    }

    /// The block of `order` at `offset`, if a caller holds it.
    #[inline(always)]
    pub(super) fn live(&self, offset: u64, order: u32) -> Option<Live> {
        // Acquire: pairs with the Release that marks a block owned, after its owner is written.
        let mark = self.mark(offset, order).load(Acquire);
        (u32::from(mark & !OWNED) == order).then_some(Live { offset, order, owned: mark & OWNED != 0 })
    }

    /// The live block that starts at `offset`, or why there is none.
    #[inline(always)]
    pub(super) fn locate(&self, offset: u64) -> Result<Live, Error> {
        self.small_block(offset)
            .filter(|live| live.offset == offset)
            .map_or_else(|| self.locate_any(offset), Ok)
    }

    #[inline(never)]
    fn locate_any(&self, offset: u64) -> Result<Live, Error> {
        if offset.wrapping_sub(self.layout.first) >= self.layout.usable() {
            return Err(Error::Foreign);
        }
        let live = self.block_around(offset).ok_or(Error::NotAllocated)?;
        if live.offset == offset { Ok(live) } else { Err(Error::Interior) }
    }

    /// The live block that contains `offset` and starts in the same unit.
    #[inline]
    fn block_in_unit(&self, offset: u64) -> Option<Live> {
        let unit =
            Unit(u32::try_from(offset >> UNIT_ORDER).ok().filter(|index| self.reached().contains(index))?);
        let order = self.load_header(unit).order();
        self.can_start(unit, order).then(|| self.live(offset >> order << order, order))?
    }

    /// The live block that contains `offset`. Only a unit that `offset` rounds down to can start it.
    #[inline]
    pub(super) fn block_around(&self, offset: u64) -> Option<Live> {
        self.learn_frontier();
        self.block_in_unit(offset).or_else(|| {
            (UNIT_ORDER + 1..=self.layout.geometry.max_order).find_map(|order| {
                self.block_in_unit(offset >> order << order).filter(|live| live.order >= order)
            })
        })
    }

    /// The bytes of a live block that are safe to touch.
    pub(super) fn usable(&self, live: Live) -> u64 {
        if live.order < UNIT_ORDER {
            return 1 << live.order;
        }
        // Acquire: pairs with the Release in `back_block`, after the pages are reserved.
        (u64::from(self.extent(Unit::of(live.offset)).load(Acquire)) << PAGE_ORDER).min(1 << live.order)
    }

    /// The bytes of the live block at `offset` that are safe to touch.
    pub fn usable_size(&self, offset: u64) -> Result<u64, Error> {
        self.locate(offset).map(|live| self.usable(live))
    }
}
