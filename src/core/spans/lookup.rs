//! Finding the live block at or around an offset.

use super::Spans;
use super::marks::Live;
use crate::core::error::Error;
use crate::core::format::Unit;
use crate::core::platform::Platform;
use crate::shape::{PAGE_ORDER, UNIT_ORDER};

impl<P: Platform> Spans<P> {
    /// The live block that starts at `offset`, or why there is none.
    #[inline(always)]
    pub fn locate(&self, offset: u64) -> Result<Live, Error> {
        self.marks
            .small_block(offset)
            .filter(|live| live.offset == offset)
            .map_or_else(|| self.locate_any(offset), Ok)
    }

    #[inline(never)]
    fn locate_any(&self, offset: u64) -> Result<Live, Error> {
        if offset.wrapping_sub(self.layout().first) >= self.layout().usable() {
            return Err(Error::Foreign);
        }
        let live = self.block_around(offset).ok_or(Error::NotAllocated)?;
        if live.offset == offset { Ok(live) } else { Err(Error::Interior) }
    }

    /// The live block that contains `offset` and starts in the same unit.
    #[inline]
    fn block_in_unit(&self, offset: u64) -> Option<Live> {
        let unit = Unit(
            u32::try_from(offset >> UNIT_ORDER)
                .ok()
                .filter(|index| self.backing().below_frontier().contains(index))?,
        );
        let order = self.load_header(unit).order();
        self.can_start(unit, order).then(|| self.marks.live(offset >> order << order, order))?
    }

    /// The live block that contains `offset`. Only a unit that `offset` rounds down to can start it.
    #[inline]
    pub fn block_around(&self, offset: u64) -> Option<Live> {
        self.marks.learn_frontier(self.backing().below_frontier().len() as u64);
        self.block_in_unit(offset).or_else(|| {
            (UNIT_ORDER + 1..=self.layout().geometry.max_order).find_map(|order| {
                self.block_in_unit(offset >> order << order).filter(|live| live.order >= order)
            })
        })
    }

    /// The bytes of a live block that are safe to touch.
    pub fn usable(&self, live: Live) -> u64 {
        if live.order < UNIT_ORDER {
            return 1 << live.order;
        }
        (u64::from(self.backing().usable_pages(Unit::of(live.offset))) << PAGE_ORDER).min(1 << live.order)
    }

    /// The live blocks that start in `unit`, whose header has `order`.
    pub fn live_in(&self, unit: Unit, order: u32) -> impl Iterator<Item = Live> {
        unit.blocks(order).filter_map(move |offset| self.marks.live(offset, order))
    }

    /// Every live block, in address order.
    pub fn all_live(&self) -> impl Iterator<Item = Live> {
        self.occupied().flat_map(|(unit, header)| self.live_in(unit, header.order()))
    }
}
