//! A heap: a segment and the core, joined.

mod assemble;
mod attachment;
mod background;
mod blocks;
mod exit;
mod grow;
mod join;
mod latency;
mod maintenance;
mod open;
mod options;
mod purge;
mod quarantine;
mod refusal;
mod startup;
mod tables;
mod tracking;
mod upgrade;
mod warmup;

use std::fmt;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

pub use blocks::reallocate_or_free;
pub use exit::note_exit;
pub use options::{Creation, Options};
pub use refusal::Refusal;
pub use tracking::{Frame, Site, name_sites};

use crate::Offset;
use crate::core::{Core, Fit, Geometry};
use crate::segment::{Segment, Ticker};
use attachment::Attached;
pub(crate) use attachment::FastPath;
pub(crate) use background::View;
use quarantine::Quarantine;

/// A heap that any number of threads and processes use at once.
///
/// Allocating, freeing and resizing take no lock, never wait, and work in a signal handler and in
/// a forked child. Dropping the heap detaches from it and frees the blocks that this handle owns;
/// all other blocks, and the file, stay.
///
/// ```
/// let heap = shm_alloc::Options::new().size(16 << 20).anonymous()?;
/// let block = heap.allocate(100)?;
/// assert_eq!(heap.usable_size(block)?, 128);
/// // SAFETY: the block is live, and this is its last use.
/// unsafe {
///     heap.pointer(block).write_bytes(7, 100);
///     heap.free(block)?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Heap {
    /// The address of offset 0.
    base: NonNull<u8>,
    attachment: Attached,
    /// The thread that returns free pages, if there is one.
    purger: Mutex<Option<Ticker>>,
    /// Only under a memory checker.
    quarantine: Option<Quarantine>,
    /// Whether a container has had memory from this handle. Relaxed: whoever passes that memory on orders it.
    pub(crate) serves_containers: AtomicBool,
    writable: bool,
    created: bool,
}

// SAFETY: `base` is only an address in the mapping, which the heap owns; all else is `Send`.
unsafe impl Send for Heap {}
// SAFETY: as for `Send`; shared methods reach the mapping through atomics.
unsafe impl Sync for Heap {}

impl Heap {
    /// The default [`Options`], with which to open a heap.
    pub fn options() -> Options {
        Options::new()
    }

    /// The address of offset 0 in this process.
    #[inline]
    pub fn base(&self) -> NonNull<u8> {
        self.base
    }

    /// The address of `offset` in this process. It may be used while a live block lies there.
    #[inline]
    pub fn pointer(&self, offset: Offset) -> *mut u8 {
        self.base.as_ptr().wrapping_add(offset.get() as usize)
    }

    /// The offset of an address in this heap. For any other address, calls refuse the result.
    #[inline]
    pub fn offset_of<T: ?Sized>(&self, pointer: *const T) -> Offset {
        Offset::new(pointer.addr().wrapping_sub(self.base.addr().get()) as u64)
    }

    /// The whole address range that the heap takes. It starts with metadata, below [`base`](Self::base).
    pub fn mapping(&self) -> NonNull<[u8]> {
        let mapping = &self.segment().mapping;
        NonNull::slice_from_raw_parts(mapping.start(), mapping.len())
    }

    /// The size asked for at creation.
    pub fn capacity(&self) -> u64 {
        self.core().layout().geometry.capacity
    }

    /// The size of the smallest block. Smaller requests take this much.
    pub fn min_alloc(&self) -> usize {
        1 << self.core().layout().geometry.min_order
    }

    /// The largest request that the heap accepts under this handle's fit.
    pub fn max_alloc(&self) -> usize {
        self.core().max_alloc() as usize
    }

    /// Whether this handle records where its blocks are made, as `SHM_TRACK=1` asks. See [`sites`](Self::sites).
    pub fn is_tracking(&self) -> bool {
        self.core().tracker.is_some()
    }

    /// How this handle's requests are rounded up.
    pub fn fit(&self) -> Fit {
        self.core().fit()
    }

    /// Whether opening created the heap. Of processes that race to create one, exactly one did.
    pub fn created(&self) -> bool {
        self.created
    }

    /// The descriptor of the heap's file or memfd, to pass to another process for
    /// [`Options::open_fd`]. `None` for memory that has no file.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.segment().fd()
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.core().layout().geometry
    }

    #[inline(always)]
    pub(crate) fn core(&self) -> &Core<Segment> {
        self.attachment.kept()
    }

    pub(crate) fn segment(&self) -> &Segment {
        self.core().platform()
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Heap")
            .field("base", &self.base)
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
