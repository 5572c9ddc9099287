//! This process's record in a heap, and its threads' caches.
//!
//! A forked child finds all of it wiped, and joins on its first call, which may be in a signal
//! handler. So joining takes no lock and no private memory.

use std::sync::atomic::Ordering::Relaxed;

use super::Heap;
use super::join::{Membership, PROBES_PER_JOIN};
use crate::Offset;
use crate::core::{Caller, Error, Process, ThreadCache};
use crate::segment::{ThreadTable, Zeroable};
use crate::sync::Place;

/// A thread without a cache counts its calls in its entry, and tries again after this many. Every
/// cache's address is larger.
const CALLS_PER_TRY: u64 = 4096;

#[repr(C)]
pub struct Attachment {
    /// Each thread's cache.
    threads: ThreadTable,
    membership: Membership,
}

// SAFETY: every field is made of atomic integers, for which zero is valid.
unsafe impl Zeroable for Attachment {}

/// A heap and the calling thread's cache in it: all that the fast paths need.
#[derive(Clone, Copy)]
pub struct FastPath<'a> {
    pub heap: &'a Heap,
    cache: ThreadCache,
}

impl<'a> FastPath<'a> {
    /// The calling thread's cache, if it can be found in a few instructions.
    ///
    /// # Safety
    /// `threads` is empty, or is the table of the heap that `heap` returns.
    #[inline(always)]
    pub unsafe fn find(threads: &ThreadTable, heap: impl FnOnce() -> &'a Heap) -> Option<Self> {
        let bits = threads.quick()?;
        // SAFETY: `Heap::find_cache` publishes only entries that hold the thread's cache in that heap.
        let cache = unsafe { ThreadCache::from_place(Place::from_bits(bits)) };
        Some(Self { heap: heap(), cache })
    }

    #[inline(always)]
    pub fn allocate(self, size: usize) -> Option<Offset> {
        self.heap.core.allocate_cached(self.cache, size as u64).map(Offset::new)
    }

    /// # Safety
    /// As for [`Heap::free`].
    #[inline(always)]
    pub unsafe fn free(self, offset: Offset) -> bool {
        self.heap.core.free_cached(self.cache, offset.get())
    }
}

impl Heap {
    #[inline(always)]
    pub(crate) fn threads(&self) -> &ThreadTable {
        &self.attachment.threads
    }

    #[inline(always)]
    pub(super) fn fast_path(&self) -> Option<FastPath<'_>> {
        // SAFETY: the table is this heap's.
        unsafe { FastPath::find(self.threads(), || self) }
    }

    /// The calling process and thread, joined and given a cache if need be.
    #[inline]
    pub(crate) fn caller(&self) -> Result<Caller, Error> {
        let process = self.process()?;
        Ok(Caller {
            process,
            cache: self.fast_path().map(|fast| fast.cache).or_else(|| self.find_cache(process)),
        })
    }

    /// As `caller`, for work that would only give a new cache back.
    pub(super) fn caller_as_is(&self) -> Result<Caller, Error> {
        Ok(Caller { process: self.process()?, cache: self.fast_path().map(|fast| fast.cache) })
    }

    /// The calling process, joined if need be.
    #[inline]
    pub(crate) fn process(&self) -> Result<Process, Error> {
        self.attachment.membership.process(&self.core).map_or_else(|| self.join(), Ok)
    }

    #[cold]
    fn join(&self) -> Result<Process, Error> {
        if !self.writable {
            return Err(Error::ReadOnly);
        }
        self.attachment.membership.join(&self.core)
    }

    #[cold]
    fn find_cache(&self, process: Process) -> Option<ThreadCache> {
        let entry = self.attachment.threads.entry()?;
        let value = entry.value.load(Relaxed);
        if value >= CALLS_PER_TRY {
            // SAFETY: only the code below stores a value this large.
            return Some(unsafe { ThreadCache::from_place(Place::from_bits(value)) });
        }
        // Fails only if a signal handler has been here since, and has done the rest.
        entry.value.compare_exchange(value, (value + 1) % CALLS_PER_TRY, Relaxed, Relaxed).ok()?;
        if value != 0 || !self.attachment.membership.accepts_fences() {
            return None;
        }
        let cache = self.core.acquire_cache(process).or_else(|| {
            self.core.reaper().reap_some(process, 4 * PROBES_PER_JOIN);
            self.core.acquire_cache(process)
        })?;
        entry.value.store(cache.place().to_bits(), Relaxed);
        entry.publish();
        Some(cache)
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        self.attachment.membership.leave(&self.core);
    }
}
