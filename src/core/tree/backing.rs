//! Reserving memory before it is touched, so that a full file system is an error and not a signal.
//!
//! Descriptors and nodes are backed up to the *frontier*. Each descriptor then records how much of
//! its unit's data, and which of its side tables, are backed. A record is written after the
//! reservation that it describes, and only by whoever holds the unit or forbids trimming.

use std::ops::Range;

use super::node::nodes_over;
use crate::core::error::Error;
use crate::core::format::{Extent, Layout, Placement, Table, UNIT_PAGES, Unit, UnitRow};
use crate::core::platform::Platform;

use crate::core::store::Store;
use crate::shape::{COARSE_ORDER, FRONTIER_STEP, PAGE_ORDER, PIECE_ORDER, UNIT_ORDER};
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

/// Which free pieces to release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Those that the descriptors show as backed.
    Recorded,
    /// All below the frontier, which includes what prefaulting backed without a record.
    All,
}

/// The pages that hold `size` bytes.
pub fn pages_for(size: u64) -> u32 {
    size.div_ceil(1 << PAGE_ORDER) as u32
}

/// A unit's record of its backing, as read at one moment.
pub struct Record {
    pub backed: u32,
    pub dirty: u32,
    pub sides: u8,
}

/// Owns the frontier, and the fields of each descriptor that describe its backing.
pub struct Backing<P> {
    store: Store<P>,
    units: Table<UnitRow>,
}

impl<P: Platform> Backing<P> {
    pub fn new(store: Store<P>) -> Self {
        // SAFETY: a table of the layout, kept beside its store.
        Self { units: unsafe { store.table(store.layout().descriptors.bytes()) }, store }
    }

    #[inline(always)]
    pub fn store(&self) -> &Store<P> {
        &self.store
    }

    #[inline(always)]
    fn layout(&self) -> &Layout {
        self.store.layout()
    }

    pub fn record(&self, unit: Unit) -> Record {
        let row = self.units.row(unit.0);
        // Acquire: keeps these before a checker's second look at the unit's header.
        Record {
            backed: row.backed.load(Acquire).into(),
            dirty: row.dirty.load(Acquire).into(),
            sides: row.sides.load(Acquire),
        }
    }

    /// The usable pages of the large block that starts at `unit`.
    pub fn usable_pages(&self, unit: Unit) -> u32 {
        // Acquire: pairs with the Release in `back_block`, after the pages are reserved.
        self.units.row(unit.0).extent.load(Acquire)
    }

    /// The units whose descriptors are backed. No other has ever been used.
    pub fn below_frontier(&self) -> Range<u32> {
        // Acquire: pairs with the Release in `advance_frontier`.
        let bytes = self.store.header().frontier.load(Acquire).min(self.layout().usable());
        self.layout().units.start..self.layout().units.start + (bytes >> UNIT_ORDER) as u32
    }

    /// Moves the frontier to unit `end` or beyond.
    pub(super) fn advance_frontier(&self, end: u32) -> Result<(), Error> {
        let reached = self.below_frontier();
        if end <= reached.end {
            return Ok(());
        }
        let end = end.next_multiple_of(FRONTIER_STEP).min(self.layout().units.end);
        self.descriptor_rows(reached.end..end).try_for_each(|range| self.store.reserve(range))?;
        // Release: pairs with the Acquire in `below_frontier` and on the path of `free`.
        self.store.header().frontier.fetch_max(u64::from(end - reached.start) << UNIT_ORDER, Release);
        Ok(())
    }

    /// The file positions of the nodes over `units`, and of their descriptors.
    fn descriptor_rows(&self, units: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        let descriptors = self.layout().descriptors.rows(units.clone());
        let levels = (0..=self.layout().root_level).zip(self.layout().nodes);
        levels.map(move |(level, table)| table.rows(nodes_over(level, units.clone()))).chain([descriptors])
    }

    fn side_tables(&self, side: Side) -> impl Iterator<Item = Extent> + use<P> {
        let layout = self.layout();
        let tables = match side {
            Side::Coarse => [Some(layout.coarse.marks), Some(layout.coarse.bitmaps)],
            Side::Fine => [Some(layout.fine.marks), Some(layout.fine.bitmaps)],
            Side::Owners => [Some(layout.owners), None],
        };
        tables.into_iter().flatten()
    }

    pub fn has_side(&self, unit: Unit, side: Side) -> bool {
        // Acquire: pairs with the Release in `back_side`.
        self.units.row(unit.0).sides.load(Acquire) & side as u8 != 0
    }

    fn side_rows(&self, unit: Unit, side: Side) -> impl Iterator<Item = Range<u64>> {
        self.side_tables(side).map(move |table| table.rows(unit.0..unit.0 + 1))
    }

    /// The caller holds the unit, or a block in it.
    pub fn back_side(&self, unit: Unit, side: Side) -> Result<(), Error> {
        if !self.has_side(unit, side) {
            self.side_rows(unit, side).try_for_each(|range| self.store.reserve(range))?;
            self.units.row(unit.0).sides.fetch_or(side as u8, Release);
        }
        Ok(())
    }

    /// The file positions of the first `pages` pages of `unit`.
    fn pages_of(&self, unit: Unit, pages: u32) -> Range<u64> {
        let start = self.layout().data + unit.offset();
        start..start + (u64::from(pages) << PAGE_ORDER)
    }

    /// Backs the first `pages` pages of the claimed block at `start`, and zeroes them if asked.
    ///
    /// The descriptors are Relaxed: the node or cache that the block came from orders them.
    pub fn back_block(&self, start: Unit, pages: u32, zeroed: bool) -> Result<(), Error> {
        let end = start.0 + pages.div_ceil(UNIT_PAGES);
        let needs = |units: Range<u32>| {
            units.map(move |index| (Unit(index), (pages - (index - start.0) * UNIT_PAGES).min(UNIT_PAGES)))
        };
        let backed = |unit: Unit| u32::from(self.units.row(unit.0).backed.load(Relaxed));

        let known = start.0..end.min(self.below_frontier().end).max(start.0);
        let present: u32 = needs(known).map(|(unit, need)| need.min(backed(unit))).sum();
        if present < pages {
            if !self.store.platform().has_room(u64::from(pages - present) << PAGE_ORDER) {
                return Err(Error::NoSpace);
            }
            self.advance_frontier(end)?;
            for (unit, need) in needs(start.0..end).filter(|&(unit, need)| backed(unit) < need) {
                self.store.reserve(self.pages_of(unit, need))?;
                self.units.row(unit.0).backed.store(need as u8, Relaxed);
            }
        }
        for (unit, need) in needs(start.0..end) {
            let dirty = match self.layout().geometry.placement {
                Placement::Sparse => u32::from(self.units.row(unit.0).dirty.load(Relaxed)),
                Placement::Packed => UNIT_PAGES,
            };
            if zeroed {
                self.store.platform().zero(self.pages_of(unit, need.min(dirty)));
            }
            if dirty < need {
                self.units.row(unit.0).dirty.store(need as u8, Relaxed);
            }
        }
        // Release: pairs with the Acquire in `usable`.
        self.units.row(start.0).extent.store(pages, Release);
        Ok(())
    }

    /// Reserves the whole heap.
    pub fn back_everything(&self) -> Result<(), Error> {
        let units = self.layout().units.clone();
        self.advance_frontier(units.end)?;
        self.everything().try_for_each(|range| self.store.reserve(range))
    }

    /// Records that all the data is backed, so that no process asks the file system for room that
    /// the heap has already. The caller has reserved it, and keeps everyone from trimming.
    pub fn record_everything(&self) {
        for unit in self.layout().units.clone().map(Unit) {
            // Release: follows the reservation. A holder's lower record is only too cautious.
            self.units.row(unit.0).backed.store(UNIT_PAGES as u8, Release);
        }
    }

    /// All the file positions that the heap can ever touch.
    pub fn everything(&self) -> impl Iterator<Item = Range<u64>> {
        let units = || self.layout().units.clone();
        let sides = Side::ALL.into_iter().flat_map(|side| self.side_tables(side));
        std::iter::once(0..self.layout().descriptors.row(0))
            .chain(sides.chain([self.layout().descriptors]).map(move |table| table.rows(units())))
            .chain([self.layout().data_of(units())])
    }

    /// Visits all that is recorded as backed, each range before anything in it is read.
    pub fn for_each_backed(&self, visit: impl Fn(Range<u64>) -> Result<(), Error>) -> Result<(), Error> {
        let reached = self.below_frontier();
        self.descriptor_rows(reached.clone()).try_for_each(&visit)?;
        for unit in reached.map(Unit) {
            // Relaxed: whoever raises it meanwhile reserves for itself.
            visit(self.pages_of(unit, UNIT_PAGES.min(self.units.row(unit.0).backed.load(Relaxed).into())))?;
            for side in Side::ALL.into_iter().filter(|&side| self.has_side(unit, side)) {
                self.side_rows(unit, side).try_for_each(&visit)?;
            }
        }
        Ok(())
    }

    /// Returns the pages of a claimed piece to the system. False if nothing can be released in this heap.
    ///
    /// The descriptors are Relaxed: the claim and release of the piece order them.
    pub fn release_pages(&self, piece: Range<u32>, depth: Depth) -> bool {
        let units = || piece.clone().map(Unit);
        let recorded = |unit: Unit| {
            self.units.row(unit.0).backed.load(Relaxed) | self.units.row(unit.0).sides.load(Relaxed) != 0
        };
        if depth == Depth::Recorded && !units().any(recorded) {
            return true;
        }
        if !self.store.platform().may_release() {
            return false;
        }
        // The records go first and `dirty` last, so a kill leaves them too cautious, never too bold.
        let mut tables = [0; 1 << PIECE_ORDER];
        for (unit, old) in units().zip(&mut tables) {
            *old = self.units.row(unit.0).sides.load(Relaxed);
            // Release: ordered before the system calls below.
            self.units.row(unit.0).backed.store(0, Release);
            self.units.row(unit.0).sides.store(0, Release);
        }
        if self.store.platform().has_readers() {
            // One of them may be in these tables, and reading a hole on a full tmpfs raises SIGBUS.
            units().zip(tables).for_each(|(unit, old)| self.units.row(unit.0).sides.store(old, Release));
        } else {
            for table in Side::ALL.into_iter().flat_map(|side| self.side_tables(side)) {
                self.store.platform().release(table.rows(piece.clone()));
            }
        }
        let zeroed = self.store.platform().release(self.layout().data_of(piece.clone()));
        if zeroed {
            units().for_each(|unit| self.units.row(unit.0).dirty.store(0, Relaxed));
        }
        zeroed
    }
}
