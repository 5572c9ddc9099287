//! Blocks in the units that the tree hands out: *spans* of equal small blocks, and large blocks.
//!
//! A large block is treated as a span of one. To give a block back, anyone zeroes its mark and then
//! raises the count in the header. To take blocks, a caller becomes the span's *holder* for a moment,
//! and others pass on to another span. So a stopped caller keeps one span from use, and a killed one
//! leaves its id in the header and at worst a count that is too low. Counting the marks mends both.

mod header;
mod hold;
mod import;
mod large;
mod lists;
mod lookup;
mod marks;
mod repair;
mod small;

use std::mem::MaybeUninit;
use std::ops::Range;

use crate::core::format::{Class, Stack, Table, Unit, UnitRow};
use crate::core::in_place::build_in_place;
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::core::tree::{Backing, Tree};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use lists::Lists;

pub use header::UnitHeader;
pub use lookup::{Live, Span};
pub use marks::{COLOURS, FREE, Marks, is_owned, live_mark, tracked_mark};
pub use small::Source;

/// Owns the unit headers, the marks and the stacks of spans.
pub struct Spans<P> {
    marks: Marks,
    units: Table<UnitRow>,
    lists: Lists,
    tree: Tree<P>,
}

impl<P: Platform> Spans<P> {
    pub fn build(place: &mut MaybeUninit<Self>, tree: Tree<P>) -> &mut Self {
        let store = tree.backing().store();
        // SAFETY: tables of the layout, kept beside the tree that holds their store.
        let (units, lists) = unsafe { (store.table(store.layout().descriptors.bytes()), Lists::new(store)) };
        build_in_place!(place, marks: |place| MaybeUninit::write(place, Marks::new(store)), units, lists, tree)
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

    #[inline]
    pub fn header(&self, unit: Unit) -> UnitHeader {
        // Acquire: pairs with the writes below, which pass on the marks and the backing of a span.
        UnitHeader(self.units.row(unit.0).header.load(Acquire))
    }

    #[inline]
    fn swap_header(&self, unit: Unit, old: UnitHeader, new: UnitHeader) -> bool {
        // AcqRel: see `header`.
        self.units.row(unit.0).header.compare_exchange(old.0, new.0, AcqRel, Relaxed).is_ok()
    }

    /// Writes the header of a unit that the caller has claimed.
    fn set_header(&self, unit: Unit, header: UnitHeader) {
        // Release: see `header`.
        self.units.row(unit.0).header.store(header.0, Release);
    }

    /// Points `units`, which the caller has claimed, at the span or large block at `start`.
    fn set_followers(&self, start: Unit, units: Range<u32>, class: Class) {
        for unit in units.filter(|&unit| unit != start.0) {
            self.set_header(Unit(unit), UnitHeader::follower(class, unit - start.0));
        }
    }

    #[inline]
    fn stack<'a>(&'a self, class: Class, shard: u32) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>> {
        self.lists.stack(self.store(), class, shard, || self.backing().below_frontier())
    }

    /// Returns the pages of claimed units to the system. False if it did not take them.
    pub fn release_units(&self, piece: Range<u32>) -> bool {
        // What a span left in them would send a bad free to marks that are gone.
        for unit in piece.clone().map(Unit).filter(|&unit| self.header(unit) != UnitHeader::VACANT) {
            self.set_header(unit, UnitHeader::VACANT);
        }
        self.backing().release_units(piece)
    }

    /// The file positions of this tier's tables that are backed, once the descriptors are.
    pub fn backed_bytes(&self) -> impl Iterator<Item = Range<u64>> {
        let reached = self.backing().below_frontier();
        let heads = (!reached.is_empty()).then(|| self.store().layout().span_stacks.bytes());
        heads.into_iter().chain(self.lists.backed_bytes(self.store(), reached))
    }
}
