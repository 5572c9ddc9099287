//! Reserving memory before it is touched, so that a full file system is an error and not a signal.
//!
//! Descriptors and nodes are backed up to the *frontier*. Each descriptor then records how much of
//! its unit's data, and which of its side tables, are backed. A record is written after the
//! reservation that it describes, and only by whoever holds the unit or forbids trimming.

use std::ops::Range;
use std::sync::atomic as private;

use super::node::nodes_over;
use crate::core::error::Error;
use crate::core::format::{Class, Extent, Layout, MIN_ORDER, Placement, Table, UNIT_PAGES, Unit, UnitRow};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::{FRONTIER_STEP, LINK_GROUP, PAGE_ORDER, PIECE_ORDER, SCAVENGE_BYTES, UNIT_ORDER};
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// A side table, as a bit in a descriptor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Coarse = 1,
    Fine = 2,
    Owners = 4,
}

impl Side {
    pub const ALL: [Self; 3] = [Self::Coarse, Self::Fine, Self::Owners];

    /// The marks for spans of `class`.
    pub fn of(class: Class) -> Self {
        if class.grain() == MIN_ORDER { Self::Fine } else { Self::Coarse }
    }
}

/// What trimming a free unit could give back. It is written before anything is reserved, so it also
/// covers what a call reserved and never recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Age {
    /// Nothing.
    Clean = 0,
    /// It has been used since the last purge.
    Used = 1,
    /// A purge has seen it free, and the next one trims it.
    Idle = 2,
    /// Only pages of the side tables that it shares with its neighbours.
    Shared = 3,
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
    /// The bytes of data that this process has backed since `take_growth` last returned true.
    growth: private::AtomicU64,
}

impl<P: Platform> Backing<P> {
    pub fn new(store: Store<P>) -> Self {
        // SAFETY: a table of the layout, kept beside its store.
        let units = unsafe { store.table(store.layout().descriptors.bytes()) };
        Self { units, store, growth: Default::default() }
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

    /// The pages known to be backed from the start of the span or large block at `start`.
    #[inline]
    pub fn reserved(&self, start: Unit) -> u32 {
        // Acquire: keeps this before a checker's second look at the header, which orders all other uses.
        self.units.row(start.0).reserved.load(Acquire)
    }

    /// Lowers that number to at most `pages`. The caller holds the header at `start`.
    pub fn limit_reserved(&self, start: Unit, pages: u32) {
        if self.reserved(start) > pages {
            self.set_reserved(start, pages);
        }
    }

    /// Sets that number. The caller holds the units.
    pub fn set_reserved(&self, start: Unit, pages: u32) {
        // Release: keeps this after a change of the header, for a checker.
        self.units.row(start.0).reserved.store(pages, Release);
    }

    /// The units whose descriptors are backed. No other has ever been used.
    #[inline]
    pub fn below_frontier(&self) -> Range<u32> {
        // Acquire: pairs with the Release in `advance_frontier`.
        let bytes = self.store.header().frontier.load(Acquire).min(self.layout().usable());
        self.layout().units.start..self.layout().units.start + (bytes >> UNIT_ORDER) as u32
    }

    /// Moves the frontier to unit `end` or beyond.
    pub fn advance_frontier(&self, end: u32) -> Result<(), Error> {
        let reached = self.below_frontier();
        if end <= reached.end {
            return Ok(());
        }
        let end = end.next_multiple_of(FRONTIER_STEP).min(self.layout().units.end);
        self.descriptor_rows(reached.end..end).try_for_each(|range| self.store.reserve(range))?;
        // Release: pairs with the Acquire in `below_frontier`.
        self.store.header().frontier.fetch_max(u64::from(end - reached.start) << UNIT_ORDER, Release);
        Ok(())
    }

    /// The file positions of the nodes over `units`, of their descriptors, and of their link records.
    fn descriptor_rows(&self, units: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        let layout = self.layout();
        let rows = [
            layout.descriptors.rows(units.clone()),
            layout.link_records.rows(units.start / LINK_GROUP..units.end.div_ceil(LINK_GROUP)),
        ];
        let levels = (0..=layout.root_level).zip(layout.nodes);
        levels.map(move |(level, table)| table.rows(nodes_over(level, units.clone()))).chain(rows)
    }

    /// The last unit of a grown heap. It may end inside a node, so the nodes over it are always backed.
    pub fn far_edge(&self) -> Range<u32> {
        let end = self.layout().units.end;
        end - u32::from(self.layout().geometry.placement == Placement::Grown)..end
    }

    /// The file positions of those nodes.
    pub fn far_edge_rows(&self) -> impl Iterator<Item = Range<u64>> {
        self.descriptor_rows(self.far_edge()).take(self.layout().root_level as usize + 1)
    }

    fn side_table(&self, side: Side) -> Extent {
        match side {
            Side::Coarse => self.layout().coarse_marks,
            Side::Fine => self.layout().fine_marks,
            Side::Owners => self.layout().owners,
        }
    }

    #[inline]
    pub fn has_side(&self, unit: Unit, side: Side) -> bool {
        // Acquire: pairs with the Release in `back_side`.
        self.units.row(unit.0).sides.load(Acquire) & side as u8 != 0
    }

    /// The caller holds the unit, or a block in it.
    pub fn back_side(&self, unit: Unit, side: Side) -> Result<(), Error> {
        if !self.has_side(unit, side) {
            self.set_age(unit, Age::Used);
            self.store.reserve(self.side_table(side).rows(unit.0..unit.0 + 1))?;
            self.units.row(unit.0).sides.fetch_or(side as u8, Release);
        }
        Ok(())
    }

    /// Relaxed: for a unit that the caller does not hold it is a hint, and the tree orders the rest.
    pub fn age(&self, unit: Unit) -> Age {
        match self.units.row(unit.0).age.load(Relaxed) {
            0 => Age::Clean,
            2 => Age::Idle,
            3 => Age::Shared,
            _ => Age::Used,
        }
    }

    fn set_age(&self, unit: Unit, age: Age) {
        if self.age(unit) != age {
            // Relaxed: see `age`.
            self.units.row(unit.0).age.store(age as u8, Relaxed);
        }
    }

    /// Notes that a unit has pages which the heap may not know of, so that the next trim returns them.
    pub fn note_stray(&self, unit: Unit) -> Result<(), Error> {
        self.advance_frontier(unit.0 + 1)?;
        self.set_age(unit, Age::Used);
        Ok(())
    }

    /// The file positions of the runs of units whose pages are all backed.
    pub fn solid_runs(&self) -> impl Iterator<Item = Range<u64>> {
        let is_solid = |&unit: &u32| self.record(Unit(unit)).backed >= UNIT_PAGES;
        let mut units = self.below_frontier();
        std::iter::from_fn(move || {
            let first = units.find(is_solid)?;
            Some(self.layout().data_of(first..first + 1 + units.by_ref().take_while(is_solid).count() as u32))
        })
    }

    /// Notes that a unit was seen free. Anyone may: at worst, it is trimmed one purge early.
    pub fn note_idle(&self, unit: Unit) {
        // Relaxed: see `age`.
        let _ =
            self.units.row(unit.0).age.compare_exchange(Age::Used as u8, Age::Idle as u8, Relaxed, Relaxed);
    }

    /// The file positions of `pages` of `unit`.
    fn pages_of(&self, unit: Unit, pages: Range<u32>) -> Range<u64> {
        let at = |page: u32| self.layout().data + unit.offset() + (u64::from(page) << PAGE_ORDER);
        at(pages.start)..at(pages.end)
    }

    /// Backs the first `pages` pages from `start` on, which the caller holds, and zeroes them if asked.
    ///
    /// The descriptors are Relaxed: the node, header or cache that the units came from orders them.
    #[inline]
    pub fn back(&self, start: Unit, pages: u32, zeroed: bool) -> Result<(), Error> {
        match self.reserved(start) {
            known if known >= pages && !zeroed => Ok(()),
            known => self.back_more(start, if zeroed { 0 } else { known }..pages, zeroed),
        }
    }

    fn back_more(&self, start: Unit, pages: Range<u32>, zeroed: bool) -> Result<(), Error> {
        let units = start.0 + pages.start / UNIT_PAGES..start.0 + pages.end.div_ceil(UNIT_PAGES);
        let needs = |units: Range<u32>| {
            units
                .map(move |index| (Unit(index), (pages.end - (index - start.0) * UNIT_PAGES).min(UNIT_PAGES)))
        };
        let backed = |unit: Unit| u32::from(self.units.row(unit.0).backed.load(Relaxed));
        let reached = self.below_frontier();
        let lacks = |(unit, need): (Unit, u32)| need.saturating_sub(backed(unit));
        let known = units.start..units.end.min(reached.end).max(units.start);
        let beyond = (pages.end).saturating_sub((known.end - start.0) * UNIT_PAGES);
        let missing = u64::from(needs(known).map(lacks).sum::<u32>() + beyond) << PAGE_ORDER;
        if missing > 0 {
            if !self.store.platform().has_room(missing) {
                return Err(Error::NoSpace);
            }
            self.advance_frontier(units.end)?;
            self.growth.fetch_add(missing, Relaxed);
            for (unit, need) in needs(units.clone()).filter(|&(unit, need)| backed(unit) < need) {
                self.set_age(unit, Age::Used);
                self.store.reserve(self.pages_of(unit, backed(unit)..need))?;
                self.units.row(unit.0).backed.store(need as u8, Relaxed);
            }
        }
        for (unit, need) in needs(units) {
            self.set_age(unit, Age::Used);
            let dirty = match self.layout().geometry.placement {
                Placement::Packed => UNIT_PAGES,
                _ => u32::from(self.units.row(unit.0).dirty.load(Relaxed)),
            };
            if zeroed {
                self.store.platform().zero(self.pages_of(unit, 0..need.min(dirty)));
            }
            if dirty < need {
                self.units.row(unit.0).dirty.store(need as u8, Relaxed);
            }
        }
        // A larger number is not written back, since a trimmer may be lowering it.
        if self.reserved(start) < pages.end {
            self.set_reserved(start, pages.end);
        }
        Ok(())
    }

    /// Whether this process has backed `SCAVENGE_BYTES` of data since `take_growth` last returned true.
    #[inline(always)]
    pub fn has_grown(&self) -> bool {
        // Relaxed, here and below: a private hint.
        self.growth.load(Relaxed) >= SCAVENGE_BYTES
    }

    pub fn take_growth(&self) -> bool {
        self.has_grown() && self.growth.swap(0, Relaxed) >= SCAVENGE_BYTES
    }

    /// Reserves the whole heap.
    pub fn back_everything(&self) -> Result<(), Error> {
        let units = self.layout().units.clone();
        self.advance_frontier(units.end)?;
        units.for_each(|unit| self.set_age(Unit(unit), Age::Used));
        self.everything().try_for_each(|range| self.store.reserve(range))
    }

    /// Records that all the data is backed, so that no process asks the file system for room that
    /// the heap has already. The caller has reserved it, and keeps everyone from trimming.
    pub fn record_everything(&self) {
        for unit in self.layout().units.clone() {
            // Release: follows the reservation. A holder's lower record is only too cautious.
            self.units.row(unit).backed.store(UNIT_PAGES as u8, Release);
        }
    }

    /// All the file positions that the heap can ever touch.
    pub fn everything(&self) -> impl Iterator<Item = Range<u64>> {
        let (layout, units) = (self.layout(), || self.layout().units.clone());
        [0..layout.descriptors.row(0), layout.hazard_rows.bytes(), layout.span_links.bytes()]
            .into_iter()
            .chain(self.descriptor_rows(units()).skip(layout.root_level as usize + 1))
            .chain(Side::ALL.map(|side| self.side_table(side).rows(units())))
            .chain([layout.data_of(units())])
    }

    /// Visits all that is recorded as backed, each range before anything in it is read.
    pub fn for_each_backed(&self, visit: impl Fn(Range<u64>) -> Result<(), Error>) -> Result<(), Error> {
        let reached = self.below_frontier();
        self.descriptor_rows(reached.clone()).chain(self.far_edge_rows()).try_for_each(&visit)?;
        for unit in reached.map(Unit) {
            // Whoever raises it meanwhile reserves for itself.
            visit(self.pages_of(unit, 0..UNIT_PAGES.min(self.record(unit).backed)))?;
            for side in Side::ALL.into_iter().filter(|&side| self.has_side(unit, side)) {
                visit(self.side_table(side).rows(unit.0..unit.0 + 1))?;
            }
        }
        Ok(())
    }

    /// Returns the pages of units that the caller holds to the system, with their side tables. They
    /// lie within one aligned piece. False if the system did not take them.
    ///
    /// The descriptors are Relaxed: the claim and release of the piece order them.
    pub fn release_units(&self, piece: Range<u32>) -> bool {
        let (platform, rows) = (self.store.platform(), || piece.clone().map(|unit| self.units.row(unit)));
        // The records go first and `dirty` last, so a kill leaves them too cautious, never too bold.
        let mut sides = [0; 1 << PIECE_ORDER];
        for (row, old) in rows().zip(&mut sides) {
            *old = row.sides.load(Relaxed);
            // Release: ordered before the system calls below.
            row.backed.store(0, Release);
            row.sides.store(0, Release);
        }
        let has_readers = platform.has_readers();
        if has_readers {
            // One of them may be in these tables, and reading a hole on a full tmpfs raises SIGBUS.
            rows().zip(sides).for_each(|(row, old)| row.sides.store(old, Release));
        } else {
            Side::ALL
                .into_iter()
                .for_each(|side| _ = platform.release(self.side_table(side).rows(piece.clone())));
        }
        let released = platform.release(self.layout().data_of(piece.clone()));
        if released {
            rows().for_each(|row| row.dirty.store(0, Relaxed));
            let age = if self.is_whole_piece(&piece) { Age::Clean } else { Age::Shared };
            piece.filter(|_| !has_readers).for_each(|unit| self.set_age(Unit(unit), age));
        }
        released
    }

    /// Whether `units` are all that the heap has of their aligned piece.
    pub fn is_whole_piece(&self, units: &Range<u32>) -> bool {
        let heap = &self.layout().units;
        let is_edge =
            |unit: u32| unit.trailing_zeros() >= PIECE_ORDER || unit == heap.start || unit == heap.end;
        is_edge(units.start) && (is_edge(units.end) || units.end == self.below_frontier().end)
    }

    /// Whether any page of `units` after the first `pages` is backed.
    pub fn has_tail(&self, units: &Range<u32>, pages: u32) -> bool {
        self.tail(units, pages).next().is_some()
    }

    /// Each unit with backed pages after the first `pages` of `units`, and how many it keeps.
    fn tail(&self, units: &Range<u32>, pages: u32) -> impl Iterator<Item = (Unit, u32)> {
        let (start, end) = (units.start, units.end.min(self.below_frontier().end));
        let kept = move |unit: u32| pages.saturating_sub((unit - start) * UNIT_PAGES);
        (start + pages / UNIT_PAGES..end)
            .map(move |unit| (Unit(unit), kept(unit)))
            .filter(|&(unit, kept)| self.record(unit).backed > kept)
    }

    /// Returns those pages to the system. The caller holds the header of the block at `units`.
    pub fn release_tail(&self, units: &Range<u32>, pages: u32) {
        // The header names a cached block's new pages before they are backed.
        self.limit_reserved(Unit(units.start), pages);
        for (unit, kept) in self.tail(units, pages) {
            let row = self.units.row(unit.0);
            // Release: ordered before the system call, as in `release_units`.
            row.backed.store(kept as u8, Release);
            // A larger page of the machine's may keep part of the range, so only a whole unit is zero.
            if self.store.platform().release(self.pages_of(unit, kept..UNIT_PAGES)) && kept == 0 {
                row.dirty.store(0, Relaxed);
            }
        }
    }
}
