//! The allocator proper: atomics over a region, with no system call of its own.
//!
//! It is a stack of tiers. Each is a type that owns its tables and uses only those below it.
//!
//! ```text
//! Core        the files of this folder: wiring, size classes, and the policy for a shortage
//! inspect     census and check; it only reads
//! recovery    cleaning up after the dead, the audit
//! sharing     hazards, exchanges that survive a kill, shared values
//! owners      blocks that are tied to a process
//! cache       each thread's bins, the fast paths, taking them back
//! processes   who is attached, and who is in the middle of a call
//! spans       small and large blocks, and the marks that say who has each
//! tree        runs of 64 KiB units, and their backing
//! intents     what the calls in flight are working on
//! store       the mapping and the platform
//! format      the declaration of each table, and the tagged stack
//! ```
//!
//! Three rules explain most of the code.
//!
//! 1. **Nodes and marks are the truth; stacks and counts are the index.** The index is exact while no
//!    call is changing it, so a request reads the truth only beside a stopped call or after a kill.
//! 2. **A step loses rather than duplicates.** A block leaves one tier before it enters the next.
//!    Whoever is stopped in between hides what it carries and nothing else.
//! 3. **What is in hand says whose it is:** units by an intent, a span by the holder in its header,
//!    a cached block by the colour in its mark. So what a killed call had is known without waiting
//!    for any other.
//!
//! Nothing here allocates or panics, except that `census` and `check` collect into vectors.

mod allocate;
mod bundles;
mod cache;
mod context;
mod error;
pub mod format;
mod free;
mod grow;
mod in_place;
mod inspect;
mod intents;
mod out_of_memory;
mod owners;
mod platform;
mod processes;
mod recovery;
mod request;
mod resize;
pub mod sharing;
mod sizes;
mod spans;
mod store;
mod tree;
mod trim;
mod upgrade;
mod values;

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic as private;

use crate::shape::ROOTS_BYTES;
use crate::sync::Ordering::Acquire;
use crate::sync::Region;
use cache::Caches;
use format::Header;
use in_place::build_in_place;
use inspect::Inspector;
use owners::{OwnerTable, Owners};
use processes::Processes;
use recovery::Reaper;
use sharing::{HazardTable, Sharing};
use sizes::Sizes;
use spans::Spans;
use store::Store;
use tree::{Backing, Tree};

pub use cache::{Caller, ThreadCache};
pub use context::Context;
pub use error::Error;
pub use format::{Fit, Geometry, Layout, MAX_CAPACITY, MIN_ORDER, Placement, Process, header};
pub use inspect::{Area, Block, Damage, OrderStats, ProcessStats, Stats};
pub use platform::{Identity, Platform, Reach};
pub use processes::{Life, Name};
pub use recovery::{Recovery, Wait};
pub use request::Request;
pub use values::{Held, LEAST_BODY, Link};

/// One process's view of a heap. All that is shared lives in the region.
pub struct Core<P> {
    sizes: Sizes,
    caches: Caches<P>,
    owners: OwnerTable,
    hazards: HazardTable,
    /// The fingerprint of the trimmers that this process last waited for in vain.
    stopped_trimmers: private::AtomicU64,
    /// What learns of each block that does not come from a cache.
    pub tracker: Option<fn(&Self, u64)>,
}

impl<P: Platform> Core<P> {
    /// Makes a core in `place`, which does not drop it.
    ///
    /// # Safety
    /// `region` spans `layout.data` bytes, which the fast paths do not check again, and stays mapped
    /// while the core lives. Nothing but the core writes to it.
    pub unsafe fn build(
        place: &mut MaybeUninit<Self>,
        region: Region,
        layout: Layout,
        fit: Fit,
        platform: P,
    ) -> &mut Self {
        let sizes = Sizes::new(layout.geometry, fit);
        // SAFETY: by this function's contract.
        let store = unsafe { Store::new(region, layout, platform) };
        // SAFETY: kept beside the caches, which hold the store.
        let (owners, hazards) = unsafe { (OwnerTable::new(&store), HazardTable::new(&store)) };
        let (stopped_trimmers, tracker) = (private::AtomicU64::new(0), None);
        let caches = |place| Caches::build(place, Tree::new(store));
        build_in_place!(place, caches: caches, sizes, owners, hazards, stopped_trimmers, tracker)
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

    pub fn fit(&self) -> Fit {
        self.sizes.fit()
    }

    /// The largest request that this opener's fit accepts.
    pub fn max_alloc(&self) -> u64 {
        self.sizes.max_alloc()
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

    #[inline(always)]
    pub fn sharing(&self) -> Sharing<'_, P> {
        Sharing::new(&self.hazards, &self.caches, self.owners())
    }

    pub fn reaper(&self) -> Reaper<'_, P> {
        Reaper::new(&self.caches, self.sharing())
    }

    pub fn inspect(&self) -> Inspector<'_, P> {
        Inspector::new(&self.caches, self.sharing(), &self.sizes)
    }

    /// A cache for one thread of `process`, if one is to be had.
    pub fn acquire_cache(&self, process: Process) -> Option<ThreadCache> {
        self.caches.acquire(process)
    }

    /// Reserves again all that is recorded as backed. A copy of a file has holes where the
    /// original had reserved pages of zeros.
    pub fn back_again(&self) -> Result<(), Error> {
        self.for_each_backed(|range| self.store().reserve(range))
    }

    /// Visits all that is recorded as backed, each range before anything in it is read.
    pub fn for_each_backed(&self, visit: impl Fn(Range<u64>) -> Result<(), Error>) -> Result<(), Error> {
        let layout = self.layout();
        visit(layout.processes.rows(0..self.processes().used()))?;
        visit(layout.intents.rows(0..self.spans().tree().intents().used()))?;
        self.caches.rows(0..self.caches.used()).into_iter().try_for_each(&visit)?;
        // Acquire: pairs with the Release of whoever backed the roots.
        if self.store().header().roots_backed.load(Acquire) != 0 {
            visit(layout.roots..layout.roots + ROOTS_BYTES)?;
        }
        visit(self.sharing().backed_bytes())?;
        self.backing().for_each_backed(&visit)?;
        self.spans().backed_bytes().try_for_each(visit)
    }
}
