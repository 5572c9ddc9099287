//! Freeing: into the thread's cache if possible, else into a span or the tree.

use super::Core;
use super::cache::{Caller, ThreadCache};
use super::error::Error;
use super::platform::Platform;

impl<P: Platform> Core<P> {
    /// Puts a plain live block into the calling thread's cache. False if `free` must take over.
    #[inline(always)]
    pub fn free_cached(&self, cache: ThreadCache, offset: u64) -> bool {
        self.caches.free_cached(cache, offset)
    }

    pub fn free(&self, caller: Caller, offset: u64) -> Result<(), Error> {
        let live = self.spans().locate(offset)?;
        if live.owned {
            self.owners().begin_release(caller.process, live, |_| true)?;
        }
        let (order, mark) = (live.order as usize, self.spans().marks().mark(offset, live.order));
        if !(live.owned
            && caller.cache.is_some_and(|cache| self.caches.push_cached(cache, offset, order, mark)))
        {
            self.caches.discard(caller, live);
        }
        Ok(())
    }
}
