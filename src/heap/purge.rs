//! Returning free pages to the system from a thread, so that it happens in a process that is idle.

use std::io;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use super::Heap;
use super::background::View;
use crate::core::Platform;
use crate::segment::{Backing, Work};
use crate::shape::IDLE_MS;

struct Purger {
    view: View,
    milliseconds: u64,
}

impl Work for Purger {
    fn period(&self) -> Option<Duration> {
        Some(Duration::from_millis(self.milliseconds))
    }

    fn round(&self) {
        // A forked child that has made no call stays unattached. And where another process has
        // prefaulted the heap, taking its idle caches would gain nothing and slow it down.
        if let Some(me) = self.view.process().filter(|_| self.view.core().platform().may_release()) {
            self.view.core().purge(me, self.milliseconds);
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
            // SAFETY: only the thread uses the view.
            let view = unsafe { self.view() };
            self.start_thread(c"shm_alloc purge", Arc::new(Purger { view, milliseconds }))
        };
        let new = delay.filter(|_| may_purge).map(start).transpose()?;
        // The old thread is waited for outside the lock.
        let old = std::mem::replace(&mut *self.purger.lock().unwrap_or_else(PoisonError::into_inner), new);
        drop(old);
        Ok(())
    }
}
