//! The allocator proper: atomics over a region, with no system call of its own.
//!
//! Memory passes through three tiers. The *buddy tree* hands out aligned runs of 64 KiB units. A
//! *span* is one unit cut into equal small blocks under a bitmap. A *seat* is one thread's cache
//! of blocks, kept inside the heap where others can take it back. Beside them, a *mark* byte per
//! block says whether a caller holds it.
//!
//! Three rules explain most of the code.
//!
//! 1. **State is the truth; stacks are the index.** Node words and unit headers say what is free.
//!    The tagged stacks only say where to look, so a request scans the state before it fails.
//! 2. **A step loses rather than duplicates.** A block leaves one tier before it enters the next.
//!    Whoever is stopped in between hides what it carries and nothing else; if it is killed, the
//!    audit finds those blocks, because no tier accounts for them.
//! 3. **Every operation is visible while it runs**, as a busy seat or a count in its process
//!    record. That is how stealing and the audit tell a block in transit from a lost one.
//!
//! Nothing here allocates or panics, except that `census` and `check` collect into vectors.

mod allocate;
mod audit;
mod backing;
mod bin;
mod buddy;
mod census;
mod check;
mod error;
mod fast;
mod free;
mod geometry;
mod layout;
mod node;
mod owned;
mod process;
mod reap;
mod scarce;
mod seat;
mod span;
mod stack;
mod steal;
mod trim;
mod unit;

use std::ops::Range;
use std::sync::atomic as private;

pub use allocate::Request;
pub use census::{Area, Block, OrderStats, ProcessStats, Stats};
pub use check::Damage;
pub use error::Error;
pub use geometry::{Geometry, MAX_CAPACITY, MIN_ORDER, Placement};
pub use layout::{Layout, header};
pub use process::{Identity, Patience, Process};
pub use reap::Recovery;
pub use seat::Seat;
pub use steal::Reach;

use crate::sync::{AtomicU64, Region};
use fast::Classes;

/// What the core needs from the operating system. Ranges are positions in the heap's file.
pub trait Platform {
    /// Makes `range` safe to touch. Returns whether that took a system call.
    fn reserve(&self, range: Range<u64>) -> Result<bool, Error>;
    /// Whether reserving `bytes` more could succeed. A guess, to refuse hopeless requests early.
    fn has_room(&self, bytes: u64) -> bool;
    /// Whether anything may be released now.
    fn may_release(&self) -> bool;
    /// Announces a reader of side tables that holds none of their units, until the result is dropped.
    fn begin_reading(&self) -> impl Sized;
    /// Whether any process has announced a reader. A reader that this misses sees all earlier writes.
    fn has_readers(&self) -> bool;
    /// Gives the whole pages in `range` back to the system. True if they now read as zero.
    fn release(&self, range: Range<u64>) -> bool;
    /// Fills `range`, which lies in a block that the caller holds, with zeros.
    fn zero(&self, range: Range<u64>);
    /// Acts as a full fence in every thread within `reach`. False if it could not.
    fn heavy_fence(&self, reach: Reach) -> bool;
    /// False only if the process is certain never to run again.
    fn is_alive(&self, identity: Identity) -> bool;
    /// Lets others run. False once `attempt` attempts have been long enough.
    fn pause(&self, attempt: u32) -> bool;
}

/// Who is calling: a joined process, and the thread's seat if it has one.
#[derive(Clone, Copy)]
pub struct Caller {
    pub process: Process,
    pub seat: Option<Seat>,
}

/// One process's view of a heap. All that is shared lives in `region`.
pub struct Core<P> {
    region: Region,
    layout: Layout,
    classes: Classes,
    /// Per order, the release epoch at which a scan of the state last found nothing.
    barren: [private::AtomicU64; 64],
    /// Whether the heap took memory from the system since this process last looked for the dead.
    grew: private::AtomicBool,
    platform: P,
}

impl<P: Platform> Core<P> {
    /// `region` must span `layout.data` bytes, which the fast paths do not check again.
    ///
    /// # Safety
    /// As above, and nothing but the core writes to the region.
    pub unsafe fn new(region: Region, layout: Layout, platform: P) -> Self {
        Self {
            classes: Classes::new(&region, &layout),
            region,
            layout,
            barren: [const { private::AtomicU64::new(0) }; 64],
            grew: private::AtomicBool::new(false),
            platform,
        }
    }

    /// Turns zeroed metadata into an empty heap. Any number of processes may run this at once, or
    /// again later: no step changes a word that has left zero.
    pub fn format(&self, process: Process) -> Result<(), Error> {
        self.counted(process, || self.plant_tree())
    }

    #[inline(always)]
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[inline(always)]
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// The word at one of the positions in [`header`].
    pub fn word(&self, at: u64) -> &AtomicU64 {
        self.region.u64(at)
    }
}
