//! Allocating: from the thread's cache if possible, else from a span or the tree.

use super::Core;
use super::cache::{Caller, ThreadCache};
use super::error::Error;
use super::format::{Process, Unit};
use super::platform::Platform;
use super::request::Request;
use super::spans::live_mark;
use super::tree::{Search, Side};
use crate::sync::Ordering::Relaxed;

impl<P: Platform> Core<P> {
    /// A small block from the calling thread's cache.
    #[inline(always)]
    pub fn allocate_cached(&self, cache: ThreadCache, size: u64) -> Option<u64> {
        // SAFETY: `small` gives the class of a span, or none.
        unsafe { self.caches.pop(cache, self.sizes.small(size)?, |offset| Some(live_mark(offset, false))) }
    }

    /// The same for a block that is too large for the fast path.
    #[inline(always)]
    pub fn allocate_large_cached(&self, cache: ThreadCache, size: u64) -> Option<u64> {
        self.caches.pop_large(cache, self.sizes.large(size)?.map(|class| (class, self.pages(class, size))))
    }

    /// As `allocate_cached`, for an owned block, if its unit has a table of owners.
    #[inline]
    pub fn allocate_owned_cached(&self, me: Process, cache: ThreadCache, size: u64) -> Option<u64> {
        // SAFETY: as above.
        unsafe {
            self.caches.pop(cache, self.sizes.small(size)?, |offset| self.owners().name_owner(me, offset))
        }
    }

    #[inline]
    pub fn allocate(&self, caller: Caller, request: Request) -> Result<u64, Error> {
        let class = self.sizes.class_under(self.sizes.fit_for(request.tight), request.size, request.align);
        let class = class.inspect_err(|_| self.count_refusal())?;
        let offset = match self.attempt(caller, class, &request, Search::Quick) {
            Err(error @ (Error::OutOfMemory | Error::NoSpace)) => self
                .allocate_in_shortage(caller, class, &request, error)
                .inspect_err(|_| self.count_refusal()),
            result => result,
        }?;
        self.tracker.inspect(|track| track(self, offset));
        self.note_frontier();
        // A cache sees to itself when the heap grows for blocks that pass through it.
        self.after_growth(Caller { cache: caller.cache.filter(|_| !class.is_cached()), ..caller });
        Ok(offset)
    }

    #[cold]
    pub(super) fn count_refusal(&self) {
        // Relaxed: it is only shown.
        self.header().refusals.fetch_add(1, Relaxed);
    }

    /// Marks a new block of the caller's as tracked, which it stays until it is freed. Returns its room.
    pub fn track(&self, offset: u64) -> Option<u64> {
        self.spans().locate(offset).ok().map(|live| (self.owners().track(live), live.size).1)
    }

    /// The room of the block at `offset`, if that is tracked.
    pub fn tracked_size(&self, offset: u64) -> Option<u64> {
        self.spans().locate(offset).ok().filter(|live| live.tracked).map(|live| live.size)
    }

    /// An owned block with a tight fit, which is what structures in the heap are made of.
    #[inline]
    pub fn allocate_node(&self, caller: Caller, size: u64, align: u64) -> Result<u64, Error> {
        let class = self
            .sizes
            .class_under(self.sizes.fit_for(true), size, align)
            .inspect_err(|_| self.count_refusal())?;
        let name_owner = |offset| self.owners().name_owner(caller.process, offset);
        let cache = caller.cache.filter(|_| class.has_fast_path());
        // SAFETY: the class has a fast path.
        let cached = cache.and_then(|cache| unsafe { self.caches.pop(cache, class, name_owner) });
        cached.map_or_else(
            || self.allocate(caller, Request { size, align, zeroed: false, owned: true, tight: true }),
            Ok,
        )
    }

    #[inline(always)]
    pub fn note_frontier(&self) {
        self.platform().note_used(self.layout().data + Unit(self.backing().below_frontier().end).offset());
    }

    /// Growing took system calls anyway, so a few more look for memory to use first next time: that
    /// of a dead process, of the caller's own cache, and of caches whose threads are idle or finished.
    #[inline(always)]
    pub(super) fn after_growth(&self, caller: Caller) {
        if self.store().has_grown() || self.backing().has_grown() || self.caches.is_starved() {
            self.look_for_idle_memory(caller);
        }
    }

    #[cold]
    fn look_for_idle_memory(&self, caller: Caller) {
        let (me, has_grown) = (caller.process, self.backing().take_growth());
        if self.store().take_growth() {
            self.reaper().reap_some(me, 1);
        }
        if has_grown {
            self.caches.flush(caller);
            if self.reaper().is_index_incomplete() {
                self.reaper().audit(me);
            }
        }
        if (self.caches.take_starved() || has_grown) && !self.platform().is_prefaulted() {
            self.caches.scavenge(me, |other| _ = self.reaper().reap(me, other));
        }
    }

    /// Makes `me` the owner of a live block, plain or owned.
    pub fn adopt(&self, me: Process, offset: u64) -> Result<(), Error> {
        let live = self.spans().locate(offset)?;
        // Finding space may clean up after the dead, which is no danger to a plain block.
        if !live.owned {
            let caller = Caller { process: me, cache: None };
            self.with_space(caller, || self.backing().back_side(Unit::of(offset), Side::Owners))?;
        }
        self.owners().adopt(me, live)
    }
}
