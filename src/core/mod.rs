//! The allocator proper: atomics over a region, with no system call of its own.
//!
//! It is a stack of tiers. Each is a type that owns its tables and uses only those below it.
//!
//! ```text
//! Core        the files of this folder: wiring, and the policy for a shortage
//! inspect     census and check; it only reads
//! recovery    owned blocks, cleaning up after the dead, the audit
//! cache       each thread's bins, the fast paths, stealing
//! processes   who is attached, and who is in the middle of a call
//! spans       small blocks under a bitmap, and the marks that say what is live
//! tree        aligned runs of 64 KiB units, and their backing
//! store       the mapping and the platform
//! format      the declaration of each table, and the tagged stack
//! ```
//!
//! Three rules explain most of the code.
//!
//! 1. **State is the truth; stacks are the index.** Node words and unit headers say what is free.
//!    The tagged stacks only say where to look, so a request scans the state before it fails.
//! 2. **A step loses rather than duplicates.** A block leaves one tier before it enters the next.
//!    Whoever is stopped in between hides what it carries and nothing else; if it is killed, the
//!    audit finds those blocks, because no tier accounts for them.
//! 3. **Every operation is visible while it runs**, as a busy cache or a count in its process
//!    record. That is how stealing and the audit tell a block in transit from a lost one.
//!
//! Nothing here allocates or panics, except that `census` and `check` collect into vectors.

mod allocate;
mod cache;
mod error;
pub mod format;
mod free;
mod inspect;
mod out_of_memory;
mod platform;
mod processes;
mod recovery;
mod request;
mod spans;
mod store;
mod tree;
mod trim;

use std::ops::Range;
use std::sync::atomic as private;

use crate::shape::ROOTS_BYTES;
use crate::sync::Ordering::Acquire;
use crate::sync::Region;
use cache::Caches;
use format::Header;
use inspect::Inspector;
use processes::Processes;
use recovery::{OwnerTable, Owners, Reaper};
use spans::Spans;
use store::Store;
use tree::{Backing, Tree};

pub use cache::{Caller, ThreadCache};
pub use error::Error;
pub use format::{Geometry, Layout, MAX_CAPACITY, MIN_ORDER, Placement, header};
pub use inspect::{Area, Block, Damage, OrderStats, ProcessStats, Stats};
pub use platform::{Identity, Platform, Reach};
pub use processes::{Process, Wait};
pub use recovery::Recovery;
pub use request::Request;

/// One process's view of a heap. All that is shared lives in the region.
pub struct Core<P> {
    caches: Caches<P>,
    owners: OwnerTable,
    /// Per order, the release epoch at which a scan of the state last found nothing.
    failed_at: [private::AtomicU64; 64],
}

impl<P: Platform> Core<P> {
    /// # Safety
    /// `region` spans `layout.data` bytes, which the fast paths do not check again, and stays mapped
    /// while the core lives. Nothing but the core writes to it.
    pub unsafe fn new(region: Region, layout: Layout, platform: P) -> Self {
        // SAFETY: by this function's contract.
        let store = unsafe { Store::new(region, layout, platform) };
        Self {
            // SAFETY: kept beside the caches, which hold the store.
            owners: unsafe { OwnerTable::new(&store) },
            caches: Caches::new(Spans::new(Tree::new(store))),
            failed_at: [const { private::AtomicU64::new(0) }; 64],
        }
    }

    /// Turns zeroed metadata into an empty heap. Any number of processes may run this at once, or
    /// again later: no step changes a word that has left zero.
    pub fn format(&self, process: Process) -> Result<(), Error> {
        self.processes().counted(process, || self.spans().tree().initialize())
    }

    #[inline(always)]
    pub fn layout(&self) -> &Layout {
        self.store().layout()
    }

    #[inline(always)]
    pub fn platform(&self) -> &P {
        self.store().platform()
    }

    #[inline(always)]
    pub fn header(&self) -> &Header {
        self.store().header()
    }

    #[inline(always)]
    fn store(&self) -> &Store<P> {
        self.spans().store()
    }

    #[inline(always)]
    pub fn backing(&self) -> &Backing<P> {
        self.spans().backing()
    }

    #[inline(always)]
    fn spans(&self) -> &Spans<P> {
        self.caches.spans()
    }

    #[inline(always)]
    pub fn processes(&self) -> &Processes {
        self.caches.processes()
    }

    #[inline(always)]
    fn owners(&self) -> Owners<'_, P> {
        Owners::new(&self.owners, &self.caches)
    }

    pub fn reaper(&self) -> Reaper<'_, P> {
        Reaper::new(&self.caches, self.owners())
    }

    pub fn inspect(&self) -> Inspector<'_, P> {
        Inspector::new(&self.caches, self.owners())
    }

    /// A cache for one thread of `process`, if one is to be had.
    pub fn acquire_cache(&self, process: Process) -> Option<ThreadCache> {
        self.caches.acquire_cache(process)
    }

    /// Reserves again all that is recorded as backed. A copy of a file has holes where the
    /// original had reserved pages of zeros.
    pub fn back_again(&self) -> Result<(), Error> {
        self.for_each_backed(|range| self.store().reserve(range))
    }

    /// Visits all that is recorded as backed, each range before anything in it is read.
    pub fn for_each_backed(&self, visit: impl Fn(Range<u64>) -> Result<(), Error>) -> Result<(), Error> {
        let layout = self.layout();
        visit(layout.processes.rows(0..self.processes().processes_used()))?;
        visit(layout.caches.rows(0..self.caches.caches_used()))?;
        // Acquire: pairs with the Release of whoever backed the roots.
        if self.store().header().roots_backed.load(Acquire) != 0 {
            visit(layout.roots..layout.roots + ROOTS_BYTES)?;
        }
        self.backing().for_each_backed(visit)
    }
}
