//! Reserving memory before it is touched, so that a full file system is an error and not a signal.
//!
//! Descriptors and nodes are backed up to the *frontier*. Each descriptor then records how much of
//! its unit's data, and which of its side tables, are backed. A record is written after the
//! reservation that it describes, and only by whoever holds the unit or forbids trimming.

use std::ops::Range;

use super::layout::{Table, header};
use super::unit::{UNIT_PAGES, Unit};
use super::{Core, Error, Placement, Platform};
use crate::shape::{COARSE_ORDER, FRONTIER_STEP, PAGE_ORDER, ROOTS_BYTES, UNIT_ORDER};
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// A group of side tables, as a bit in a descriptor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Coarse = 1,
    Fine = 2,
    Owners = 4,
}

impl Side {
    pub const ALL: [Self; 3] = [Self::Coarse, Self::Fine, Self::Owners];

    /// The marks and bitmaps for spans of `order`.
    pub fn of(order: u32) -> Self {
        if order < COARSE_ORDER { Self::Fine } else { Self::Coarse }
    }
}

impl<P: Platform> Core<P> {
    pub(super) fn reserve(&self, range: Range<u64>) -> Result<(), Error> {
        if !range.is_empty() && self.platform.reserve(range)? {
            // Relaxed: a private hint.
            self.grew.store(true, Relaxed);
        }
        Ok(())
    }

    /// The units whose descriptors are backed. No other has ever been used.
    pub(super) fn reached(&self) -> Range<u32> {
        // Acquire: pairs with the Release in `reach`.
        let bytes = self.word(header::FRONTIER).load(Acquire).min(self.layout.usable());
        self.layout.units.start..self.layout.units.start + (bytes >> UNIT_ORDER) as u32
    }

    /// Moves the frontier to unit `end` or beyond.
    pub(super) fn reach(&self, end: u32) -> Result<(), Error> {
        let reached = self.reached();
        if end <= reached.end {
            return Ok(());
        }
        let end = end.next_multiple_of(FRONTIER_STEP).min(self.layout.units.end);
        self.descriptor_rows(reached.end..end).try_for_each(|range| self.reserve(range))?;
        // Release: pairs with the Acquire in `reached` and on the path of `free`.
        self.word(header::FRONTIER).fetch_max(u64::from(end - reached.start) << UNIT_ORDER, Release);
        Ok(())
    }

    /// The file positions of the nodes over `units`, and of their descriptors.
    fn descriptor_rows(&self, units: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        let descriptors = self.layout.descriptors.rows(units.clone());
        let levels = (0..=self.layout.root_level).zip(self.layout.nodes);
        levels
            .map(move |(level, table)| table.rows(Self::nodes_over(level, units.clone())))
            .chain([descriptors])
    }

    pub(super) fn side_tables(&self, side: Side) -> impl Iterator<Item = Table> + use<P> {
        let layout = &self.layout;
        let tables = match side {
            Side::Coarse => [Some(layout.coarse.marks), Some(layout.coarse.bitmaps)],
            Side::Fine => [Some(layout.fine.marks), Some(layout.fine.bitmaps)],
            Side::Owners => [Some(layout.owners), None],
        };
        tables.into_iter().flatten()
    }

    pub(super) fn has_side(&self, unit: Unit, side: Side) -> bool {
        // Acquire: pairs with the Release in `back_side`.
        self.tables(unit).load(Acquire) & side as u8 != 0
    }

    fn side_rows(&self, unit: Unit, side: Side) -> impl Iterator<Item = Range<u64>> {
        self.side_tables(side).map(move |table| table.rows(unit.0..unit.0 + 1))
    }

    /// The caller holds the unit, or a block in it.
    pub(super) fn back_side(&self, unit: Unit, side: Side) -> Result<(), Error> {
        if !self.has_side(unit, side) {
            self.side_rows(unit, side).try_for_each(|range| self.reserve(range))?;
            self.tables(unit).fetch_or(side as u8, Release);
        }
        Ok(())
    }

    /// The file positions of the first `pages` pages of `unit`.
    fn pages_of(&self, unit: Unit, pages: u32) -> Range<u64> {
        let start = self.layout.data + unit.offset();
        start..start + (u64::from(pages) << PAGE_ORDER)
    }

    /// Backs the first `pages` pages of the claimed block at `start`, and zeroes them if asked.
    ///
    /// The descriptors are Relaxed: the node or seat that the block came from orders them.
    pub(super) fn back_block(&self, start: Unit, pages: u32, zeroed: bool) -> Result<(), Error> {
        let end = start.0 + pages.div_ceil(UNIT_PAGES);
        let needs = |units: Range<u32>| {
            units.map(move |index| (Unit(index), (pages - (index - start.0) * UNIT_PAGES).min(UNIT_PAGES)))
        };
        let backed = |unit: Unit| u32::from(self.backed(unit).load(Relaxed));

        let known = start.0..end.min(self.reached().end).max(start.0);
        let present: u32 = needs(known).map(|(unit, need)| need.min(backed(unit))).sum();
        if present < pages {
            if !self.platform.has_room(u64::from(pages - present) << PAGE_ORDER) {
                return Err(Error::NoSpace);
            }
            self.reach(end)?;
            for (unit, need) in needs(start.0..end).filter(|&(unit, need)| backed(unit) < need) {
                self.reserve(self.pages_of(unit, need))?;
                self.backed(unit).store(need as u8, Relaxed);
            }
        }
        for (unit, need) in needs(start.0..end) {
            let dirty = match self.layout.geometry.placement {
                Placement::Sparse => u32::from(self.dirty(unit).load(Relaxed)),
                Placement::Packed => UNIT_PAGES,
            };
            if zeroed {
                self.platform.zero(self.pages_of(unit, need.min(dirty)));
            }
            if dirty < need {
                self.dirty(unit).store(need as u8, Relaxed);
            }
        }
        // Release: pairs with the Acquire in `usable`.
        self.extent(start).store(pages, Release);
        Ok(())
    }

    /// Reserves the whole heap.
    pub fn back_everything(&self) -> Result<(), Error> {
        let units = self.layout.units.clone();
        self.reach(units.end)?;
        self.everything().try_for_each(|range| self.reserve(range))
    }

    /// Records that all the data is backed, so that no process asks the file system for room that
    /// the heap has already. The caller has reserved it, and keeps everyone from trimming.
    pub fn record_everything(&self) {
        for unit in self.layout.units.clone().map(Unit) {
            // Release: follows the reservation. A holder's lower record is only too cautious.
            self.backed(unit).store(UNIT_PAGES as u8, Release);
        }
    }

    /// All the file positions that the heap can ever touch.
    pub fn everything(&self) -> impl Iterator<Item = Range<u64>> {
        let units = || self.layout.units.clone();
        let sides = Side::ALL.into_iter().flat_map(|side| self.side_tables(side));
        std::iter::once(0..self.layout.descriptors.row(0))
            .chain(sides.chain([self.layout.descriptors]).map(move |table| table.rows(units())))
            .chain([self.layout.data_of(units())])
    }

    /// Reserves again all that is recorded as backed. A copy of a file has holes where the
    /// original had reserved pages of zeros.
    pub fn back_again(&self) -> Result<(), Error> {
        self.for_each_backed(|range| self.reserve(range))
    }

    /// Visits all that is recorded as backed, each range before anything in it is read.
    pub fn for_each_backed(&self, visit: impl Fn(Range<u64>) -> Result<(), Error>) -> Result<(), Error> {
        let layout = &self.layout;
        visit(layout.processes.rows(0..self.processes_used()))?;
        visit(layout.seats.rows(0..self.seats_used()))?;
        // Acquire: pairs with the Release of whoever backed the roots.
        if self.word(header::ROOTS_BACKED).load(Acquire) != 0 {
            visit(layout.roots..layout.roots + ROOTS_BYTES)?;
        }
        let reached = self.reached();
        self.descriptor_rows(reached.clone()).try_for_each(&visit)?;
        for unit in reached.map(Unit) {
            // Relaxed: whoever raises it meanwhile reserves for itself.
            visit(self.pages_of(unit, UNIT_PAGES.min(self.backed(unit).load(Relaxed).into())))?;
            for side in Side::ALL.into_iter().filter(|&side| self.has_side(unit, side)) {
                self.side_rows(unit, side).try_for_each(&visit)?;
            }
        }
        Ok(())
    }
}
