//! Returning free pages to the system from a thread, so that it happens in a process that is idle.

use std::io;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::PoisonError;
use std::time::Duration;

use super::Heap;
use super::join::Membership;
use crate::core::{Core, Platform};
use crate::segment::{Backing, Segment, Ticker};
use crate::shape::IDLE_MS;
use crate::sync::Region;

/// What the thread needs of a heap. A `Heap` may move, so it has a view of its own.
struct Purger {
    /// It borrows the heap's mapping and descriptor.
    core: ManuallyDrop<Core<Segment>>,
    /// It lies in pages of the heap's, which do not move.
    membership: NonNull<Membership>,
    milliseconds: u64,
}

// SAFETY: it is two shared views of a `Heap`, which is `Sync`.
unsafe impl Send for Purger {}
// SAFETY: as for `Send`.
unsafe impl Sync for Purger {}

impl Purger {
    /// # Safety
    /// The result is not used once `heap` is being dropped.
    unsafe fn new(heap: &Heap, milliseconds: u64) -> Self {
        let (segment, layout) = (heap.segment(), heap.core.layout().clone());
        // SAFETY: the same region as the heap's core has, which outlives this one by the contract.
        // The alias is never dropped.
        let core = unsafe {
            Core::new(Region::new(segment.mapping.start(), layout.data), layout, heap.fit(), segment.alias())
        };
        Self {
            core: ManuallyDrop::new(core),
            membership: NonNull::from(&heap.attachment.membership),
            milliseconds,
        }
    }

    fn purge(&self) {
        // SAFETY: by the contract of `new`.
        let membership = unsafe { self.membership.as_ref() };
        // A forked child that has made no call stays unattached. And where another process has
        // prefaulted the heap, taking its idle caches would gain nothing and slow it down.
        if let Some(me) = membership.process(&self.core).filter(|_| self.core.platform().may_release()) {
            self.core.purge(me, self.milliseconds);
        }
    }
}

impl Heap {
    /// Has a thread return to the system the pages that have stayed free for about `delay`, whichever
    /// process freed them. That takes up to two delays, or three for blocks in an idle thread's
    /// cache. A delay under 20 ms counts as that, and `None` ends the thread.
    ///
    /// The thread blocks all signals, and ends with this handle. A forked child gets one of its own.
    /// Starting it calls the program's allocator. No thread is started for a heap that is read-only,
    /// prefaulted by this handle or in supplied memory.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// heap.set_purge_delay(Some(std::time::Duration::from_secs(10)))?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_purge_delay(&self, delay: Option<Duration>) -> io::Result<()> {
        let segment = self.segment();
        let may_purge =
            self.writable && !segment.is_prefaulted() && !matches!(segment.backing, Backing::Foreign);
        let start = |delay: Duration| {
            let milliseconds = u64::try_from(delay.as_millis()).unwrap_or(u64::MAX).max(IDLE_MS);
            // SAFETY: dropping the heap first calls `stop_purging`, which ends the thread.
            let purger = unsafe { Purger::new(self, milliseconds) };
            Ticker::start(c"shm_alloc purge", Duration::from_millis(milliseconds), move || purger.purge())
        };
        let new = delay.filter(|_| may_purge).map(start).transpose()?;
        // The old thread is waited for outside the lock.
        let old = std::mem::replace(&mut *self.purger.lock().unwrap_or_else(PoisonError::into_inner), new);
        drop(old);
        Ok(())
    }

    /// Waits for a purge that is under way.
    pub(super) fn stop_purging(&mut self) {
        *self.purger.get_mut().unwrap_or_else(PoisonError::into_inner) = None;
    }
}
