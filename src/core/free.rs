//! Freeing: into the thread's cache if possible, else into a span or the tree.

use super::Core;
use super::cache::{Caller, ThreadCache};
use super::error::Error;
use super::format::Process;
use super::platform::Platform;

impl<P: Platform> Core<P> {
    /// Puts a small, plain, live block into the calling thread's cache. False for a full bin, and
    /// for any other offset.
    #[inline(always)]
    pub fn free_cached(&self, cache: ThreadCache, offset: u64) -> bool {
        self.caches.free_cached(cache, offset)
    }

    /// The same for a block that is too large for the fast path.
    #[inline(always)]
    pub fn free_large_cached(&self, cache: ThreadCache, offset: u64) -> bool {
        self.caches.free_large_cached(cache, offset)
    }

    pub fn free(&self, caller: Caller, offset: u64) -> Result<(), Error> {
        let live = self.spans().locate(offset).map_err(|error| self.explain_miss(offset, error))?;
        if live.owned {
            self.owners().begin_release(caller.process, live, |_| true)?;
        }
        self.caches.discard(caller, live);
        Ok(())
    }

    /// A small shared value lies inside its control block, which its user does not know.
    #[cold]
    pub(super) fn explain_miss(&self, offset: u64, error: Error) -> Error {
        let is_shared = self.spans().block_around(offset).is_some_and(|live| self.owners().is_shared(live));
        if is_shared { Error::Shared } else { error }
    }

    /// Makes a block of `me` plain. Returns whether it was owned.
    pub fn disown(&self, me: Process, offset: u64) -> Result<bool, Error> {
        self.owners().disown(me, offset)
    }

    #[inline]
    pub fn is_owned(&self, offset: u64) -> Result<bool, Error> {
        self.spans().locate(offset).map(|live| live.owned)
    }

    /// The start of the live block that contains `offset`.
    #[inline]
    pub fn block_around(&self, offset: u64) -> Option<u64> {
        self.spans().block_around(offset).map(|live| live.offset)
    }

    /// The bytes of the live block at `offset` that are safe to touch.
    #[inline]
    pub fn usable_size(&self, offset: u64) -> Result<u64, Error> {
        self.spans().locate(offset).map(|live| live.usable)
    }
}
