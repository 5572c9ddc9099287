//! Blocks: small ones cut from spans, large ones straight from the tree, and the marks that say
//! which are live. It knows nothing of caches or processes.

mod affinity;
mod lookup;
mod marks;
mod repair;
mod small;
mod unit_header;

use crate::core::error::Error;
use crate::core::format::{Layout, Table, Unit, UnitRow};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::core::tree::{Backing, Search, Tree, rank_of};
use crate::shape::UNIT_ORDER;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{AcqRel, Acquire, Release};

pub use affinity::{Affinity, SpanStash};
pub use marks::{Live, Marks, OWNED, order_index, per_order};
pub use small::{WORD_BLOCKS, bitmap_shape};
pub use unit_header::UnitHeader;

/// Owns the units' headers, the bitmaps, the marks and the stacks of spans.
pub struct Spans<P> {
    marks: Marks,
    units: Table<UnitRow>,
    coarse_bitmaps: Table<AtomicU64>,
    fine_bitmaps: Table<AtomicU64>,
    tree: Tree<P>,
}

impl<P: Platform> Spans<P> {
    pub fn new(tree: Tree<P>) -> Self {
        let store = tree.backing().store();
        let layout = store.layout();
        // SAFETY: tables of the layout, kept beside the tree that holds their store.
        unsafe {
            Self {
                marks: Marks::new(store),
                units: store.table(layout.descriptors.bytes()),
                coarse_bitmaps: store.table(layout.coarse.bitmaps.bytes()),
                fine_bitmaps: store.table(layout.fine.bitmaps.bytes()),
                tree,
            }
        }
    }

    #[inline(always)]
    pub fn marks(&self) -> &Marks {
        &self.marks
    }

    #[inline(always)]
    pub fn tree(&self) -> &Tree<P> {
        &self.tree
    }

    #[inline(always)]
    pub fn backing(&self) -> &Backing<P> {
        self.tree.backing()
    }

    #[inline(always)]
    pub fn store(&self) -> &Store<P> {
        self.backing().store()
    }

    #[inline(always)]
    fn layout(&self) -> &Layout {
        self.store().layout()
    }

    fn header(&self, unit: Unit) -> &AtomicU64 {
        &self.units.row(unit.0).header
    }

    pub fn load_header(&self, unit: Unit) -> UnitHeader {
        // Acquire: pairs with `swap_header`, which publishes a span's bitmap and backing.
        UnitHeader(self.header(unit).load(Acquire))
    }

    fn swap_header(&self, unit: Unit, old: UnitHeader, new: UnitHeader) -> bool {
        // AcqRel: passes the bits counted in the header from `credit` to `take_from_span`.
        self.header(unit).compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// Whether a span or large block of `order` can start at `unit`.
    pub fn can_start(&self, unit: Unit, order: u32) -> bool {
        let geometry = &self.layout().geometry;
        (geometry.min_order..=geometry.max_order).contains(&order)
            && unit.0.trailing_zeros() >= rank_of(order).0
            && unit.0 >= self.layout().units.start
            && u64::from(unit.0) + (1 << rank_of(order).0) <= u64::from(self.layout().units.end)
    }

    /// Every unit at which a span or large block starts, with its header.
    pub fn occupied(&self) -> impl Iterator<Item = (Unit, UnitHeader)> {
        self.backing()
            .below_frontier()
            .map(|index| (Unit(index), self.load_header(Unit(index))))
            .filter(|&(unit, header)| self.can_start(unit, header.order()))
    }

    /// Records that a claimed unit starts a span or a large block.
    fn occupy(&self, unit: Unit, order: u32, count: u32) {
        // Release: pairs with `load_header`. Nobody else writes the header of a claimed unit.
        self.header(unit).store(self.load_header(unit).with(order, count).0, Release);
    }

    /// Returns a span or large block to the tree, unless its header has changed since `header`.
    fn vacate(&self, unit: Unit, header: UnitHeader) -> bool {
        let vacated = self.swap_header(unit, header, header.with(0, 0));
        if vacated {
            self.tree.release(unit, rank_of(header.order()));
        }
        vacated
    }

    /// Takes a large block from the tree, with its first `pages` pages backed and, if asked, zero.
    pub fn take_large(&self, order: u32, pages: u32, zeroed: bool, search: Search) -> Result<u64, Error> {
        let unit = self.tree.claim(rank_of(order), search)?;
        self.backing()
            .back_block(unit, pages, zeroed)
            .inspect_err(|_| self.tree.release(unit, rank_of(order)))?;
        self.occupy(unit, order, 0);
        Ok(unit.offset())
    }

    /// Returns unmarked blocks to their spans or to the tree.
    pub fn give(
        &self,
        affinity: Affinity<'_, impl SpanStash>,
        order: u32,
        blocks: impl Iterator<Item = u64>,
    ) {
        if order < UNIT_ORDER {
            return self.give_small(affinity, order, blocks);
        }
        // A dead process's bin may have been damaged since.
        for unit in blocks.map(Unit::of).filter(|unit| self.backing().below_frontier().contains(&unit.0)) {
            let header = self.load_header(unit);
            if header.order() == order && self.can_start(unit, order) {
                self.vacate(unit, header);
            }
        }
    }
}
