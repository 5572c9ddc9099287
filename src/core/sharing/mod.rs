//! Blocks that several processes read: protecting them, handing them over, and counting their holders.
//!
//! At every moment exactly one party answers for a block, so a kill neither loses it nor frees it twice:
//!
//! ```text
//! a process      the block is owned
//! a structure    a word in the heap leads to it
//! a row          it is an *item* there, retired or on its way between the other two
//! ```
//!
//! A *row* has hazards, which name the blocks that callers are reading, and items. A caller that
//! changes a structure *leases* a row and makes its compare-and-swap through it (`exchange`), so that
//! others can tell after a kill whether that happened. A retired item is disposed of once no hazard
//! names it (`flush`). For a shared value, what changes hands is one *link* to it (`shared`).
//!
//! Nothing here allocates, since a request that is short of memory must be able to lease every row.

mod bundle;
mod exchange;
mod flush;
mod hazard;
mod inspect;
mod item;
mod lease;
mod resolve;
mod shared;

use std::ops::Range;

use crate::core::cache::{Caches, Caller};
use crate::core::error::Error;
use crate::core::format::{HazardRow, Table};
use crate::core::owners::Owners;
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::HAZARD_ROW_ORDER;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Relaxed, SeqCst};

pub use exchange::{Change, Encoding, Stamps};
pub use hazard::{Hazard, Parked};
pub use inspect::Named;
pub use item::Thing;
pub use lease::Lease;
pub use shared::{CONTROL_BYTES, Control, HOLDERS_BYTES, MAX_PARTS, bundle_bytes};

/// The rows.
pub struct HazardTable(Table<HazardRow>);

impl HazardTable {
    /// # Safety
    /// The result is used only while `store` lives.
    pub unsafe fn new<P: Platform>(store: &Store<P>) -> Self {
        // SAFETY: a table of the layout, whose store the caller keeps.
        Self(unsafe { store.table(store.layout().hazard_rows.bytes()) })
    }
}

/// The rows, with the tiers whose blocks they name.
pub struct Sharing<'a, P> {
    table: &'a HazardTable,
    caches: &'a Caches<P>,
    owners: Owners<'a, P>,
}

impl<P> Clone for Sharing<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Sharing<'_, P> {}

impl<'a, P: Platform> Sharing<'a, P> {
    #[inline(always)]
    pub fn new(table: &'a HazardTable, caches: &'a Caches<P>, owners: Owners<'a, P>) -> Self {
        Self { table, caches, owners }
    }

    #[inline(always)]
    pub fn owners(&self) -> Owners<'a, P> {
        self.owners
    }

    #[inline(always)]
    fn store(&self) -> &'a Store<P> {
        self.caches.spans().store()
    }

    #[inline(always)]
    fn row(&self, index: u32) -> &'a HazardRow {
        self.table.0.row(index)
    }

    /// The word at an offset of the data.
    #[inline(always)]
    pub fn word(&self, offset: u64) -> &'a AtomicU64 {
        self.store().platform().word(self.store().layout().data.wrapping_add(offset))
    }

    /// The count of rows that were ever used.
    #[inline]
    pub fn used(&self) -> u32 {
        // SeqCst: pairs with `add_row`. A scan that follows a hazard's publication covers its row.
        self.store().header().hazard_rows.load(SeqCst).min(self.store().layout().hazard_rows.count().into())
            as u32
    }

    /// As `used`, but with the rows that the heap had before it was enlarged, which can be a few more than it has now.
    #[inline]
    pub fn ever_used(&self) -> u32 {
        // SeqCst: as above.
        self.store().header().hazard_rows.load(SeqCst).min(1 << HAZARD_ROW_ORDER) as u32
    }

    /// Puts as many rows to use in this new heap as `old` has, since a map keeps its totals by row.
    pub fn import(&self, old: Sharing<'_, P>) -> Result<(), Error> {
        // Relaxed: nobody else has the heap.
        self.store().header().hazard_rows.store(old.ever_used().into(), Relaxed);
        self.store().reserve(self.backed_bytes())
    }

    fn rows(&self) -> impl Iterator<Item = (u32, &'a HazardRow)> + use<'a, P> {
        let this = *self;
        (0..self.used()).map(move |index| (index, this.row(index)))
    }

    /// The file positions of those rows.
    pub fn backed_bytes(&self) -> Range<u64> {
        self.store().layout().hazard_rows.rows(0..self.used())
    }

    /// Puts one more row to use, and returns its index.
    #[cold]
    fn add_row(&self) -> Result<u32, Error> {
        let rows = self.store().layout().hazard_rows;
        loop {
            let used = self.used();
            if used == rows.count() {
                return Err(Error::TooManyGuards);
            }
            self.store().reserve(rows.rows(used..used + 1))?;
            // SeqCst: see `used`.
            let count = &self.store().header().hazard_rows;
            if count.compare_exchange(used.into(), u64::from(used) + 1, SeqCst, Relaxed).is_ok() {
                return Ok(used);
            }
        }
    }

    /// The row that the caller tries first. Each cache gets one to itself while they last.
    #[inline(always)]
    fn home(&self, caller: Caller) -> Result<u32, Error> {
        match caller.cache.map(|cache| cache.hazard_row()) {
            Some(Some(index)) => Ok(index),
            _ => self.find_home(caller),
        }
    }

    #[cold]
    fn find_home(&self, caller: Caller) -> Result<u32, Error> {
        let used = self.used();
        let common = || u32::from(caller.process.id()) % used;
        let Some(cache) = caller.cache else { return if used == 0 { self.add_row() } else { Ok(common()) } };
        let index = self.add_row().or_else(|error| if used == 0 { Err(error) } else { Ok(common()) })?;
        cache.set_hazard_row(index);
        Ok(index)
    }

    /// Offers the caller's own row to `take`, then the others, then new ones.
    #[inline(always)]
    fn first_row<T>(&self, caller: Caller, mut take: impl FnMut(u32) -> Option<T>) -> Result<T, Error> {
        self.caches.processes().note_owner(caller.process);
        let home = self.home(caller)?;
        take(home).map_or_else(|| self.other_row(home, &mut take), Ok)
    }

    #[cold]
    fn other_row<T>(&self, home: u32, take: &mut impl FnMut(u32) -> Option<T>) -> Result<T, Error> {
        // From the last down, where the rows that were added for this reason lie.
        if let Some(taken) = (0..self.used()).rev().filter(|&index| index != home).find_map(&mut *take) {
            return Ok(taken);
        }
        loop {
            if let Some(taken) = take(self.add_row()?) {
                return Ok(taken);
            }
        }
    }
}
