//! Freeing a block once the threads of this process have stopped reading it.
//!
//! crossbeam-epoch runs a deferred function at any later time: after the heap is closed, or in a
//! forked child as well as in the parent. So the function never touches the heap. It moves the block
//! to a private list of *ripe* ones, and calls that do borrow the heap free those. Meanwhile the
//! process owns the block, so closing the heap or dying frees what never ripened.

use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{fmt, io};

use crossbeam_epoch::Guard;

use crate::generation::generation;
use crate::{Error, Heap, Offset};

/// A block that waits, and the generation of the process that alone may free it.
struct Retired {
    offset: Offset,
    generation: u64,
    next: *mut Retired,
}

/// Blocks that no thread reads any more. It has no lock, which a fork could leave held, and no
/// single pop, so it has no ABA problem.
#[derive(Default)]
struct Ripe(AtomicPtr<Retired>);

impl Ripe {
    fn push(&self, offset: Offset, generation: u64) {
        let node = Box::into_raw(Box::new(Retired { offset, generation, next: null_mut() }));
        // Release: passes the node, and the readers' last accesses, to the Acquire in `drain`.
        let _ = self.0.fetch_update(Release, Relaxed, |top| {
            // SAFETY: the node is this thread's until the exchange succeeds.
            unsafe { (*node).next = top };
            Some(node)
        });
    }

    fn drain(&self, mut visit: impl FnMut(&Retired)) {
        // Relaxed: it only spares the exchange. Acquire: pairs with the Release in `push`.
        let mut next = if self.0.load(Relaxed).is_null() { return } else { self.0.swap(null_mut(), Acquire) };
        while !next.is_null() {
            // SAFETY: `push` boxed the node, and the swap gave the whole list to this thread.
            let node = unsafe { Box::from_raw(next) };
            visit(&node);
            next = node.next;
        }
    }
}

impl Drop for Ripe {
    fn drop(&mut self) {
        self.drain(|_| {});
    }
}

/// Frees blocks once no thread of this process can still be reading them, for lock-free structures
/// whose readers pin a [`crossbeam_epoch`] guard. **It does not cover readers in other processes.**
///
/// A waiting block is [owned](Heap::allocate_owned) by this process, so it is freed at the latest
/// when the heap is closed or the process has died. A forked child leaves its parent's alone.
/// These calls allocate private memory, so they are not for signal handlers.
///
/// ```
/// use shm_alloc::{AtomicOffset, DeferredFree, Options};
/// use std::sync::atomic::Ordering::AcqRel;
/// let heap = Options::new().anonymous()?;
/// let deferred = DeferredFree::new(&heap)?;
/// let current = AtomicOffset::new(heap.allocate(64)?);
///
/// let guard = crossbeam_epoch::pin();
/// let old = current.swap(heap.allocate(64)?, AcqRel);
/// // SAFETY: the block is unlinked, and its readers pin the same collector.
/// unsafe { deferred.free(old, &guard) }?;
/// drop(guard);
///
/// while deferred.collect() == 0 {
///     crossbeam_epoch::pin().flush();
/// }
/// assert_eq!(heap.stats().live_blocks, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct DeferredFree<'heap> {
    heap: &'heap Heap,
    ripe: Arc<Ripe>,
}

impl<'heap> DeferredFree<'heap> {
    /// Serves `heap`, for any number of threads. It fails only if a page cannot be mapped.
    pub fn new(heap: &'heap Heap) -> io::Result<Self> {
        // Only the first call can fail.
        generation().map_err(io::Error::other)?;
        Ok(Self { heap, ripe: Arc::default() })
    }

    /// Frees a block after every thread that is pinned now has unpinned: in a later call of this
    /// method or of [`collect`](Self::collect). Null is ignored, and a bad offset is refused at once.
    ///
    /// # Safety
    /// If a live block starts at `offset`, nothing else frees it, and from now on it is used only
    /// through this heap handle, by threads of this process, under guards of `guard`'s collector
    /// that are pinned already.
    pub unsafe fn free(&self, offset: Offset, guard: &Guard) -> Result<(), Error> {
        if !offset.is_null() {
            // SAFETY: closing the handle, or the death of the process, ends every use that remains.
            unsafe { self.heap.adopt(offset) }?;
            let (ripe, generation) = (Arc::clone(&self.ripe), generation()?);
            guard.defer(move || ripe.push(offset, generation));
        }
        self.collect();
        Ok(())
    }

    /// Frees the blocks whose wait is over, and counts them. Dropping `self` does so too. A wait
    /// ends as threads pin and unpin, which [`Guard::flush`] hastens.
    pub fn collect(&self) -> usize {
        let (own, mut freed) = (generation(), 0);
        self.ripe.drain(|block| {
            // SAFETY: this process gave the block to `free`, and its readers have unpinned.
            freed +=
                usize::from(own == Ok(block.generation) && unsafe { self.heap.free(block.offset) }.is_ok());
        });
        freed
    }
}

impl Drop for DeferredFree<'_> {
    fn drop(&mut self) {
        self.collect();
    }
}

impl fmt::Debug for DeferredFree<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeferredFree").field("heap", self.heap).finish_non_exhaustive()
    }
}
