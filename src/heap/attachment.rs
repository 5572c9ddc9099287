//! This process's record in a heap, and its threads' caches.
//!
//! A forked child finds all of it wiped, and joins on its first call, which may be in a signal
//! handler. So joining takes no lock and no private memory.
//!
//! A thread finds its cache through its slot, a number that it has in every heap of the process.
//! It starts with neither, and works on the shared tiers until `Warmup` says that it has made enough
//! calls. A cache stays with the process until that leaves. A finished thread's cache passes to the
//! next thread that needs one, so a process has no more caches than it has had threads at one time.

use std::mem::offset_of;
use std::ptr::NonNull;

use super::Heap;
use super::exit::Farewell;
use super::join::{Membership, PROBES_PER_JOIN};
use super::warmup::Warmup;
use crate::Offset;
use crate::core::{Caller, Context, Core, Error, Process, ThreadCache};
use crate::segment::{
    ForkWiped, Loan, Segment, SlotValues, Zeroable, callers, register_for_fences, this_thread,
};
use crate::sync::Place;

#[repr(C)]
pub struct Attachment {
    pub(super) membership: Membership,
    warmup: Warmup,
    farewell: Farewell,
    /// For each slot, the address of a cache.
    caches: SlotValues,
}

// SAFETY: every field is made of atomic integers, for which zero is valid.
unsafe impl Zeroable for Attachment {}

/// The attachment and the core, which has several KiB. In pages of their own they leave a `Heap` small enough
/// for any stack, need no allocator, and stay in place for the background threads.
pub type Attached = ForkWiped<Attachment, Core<Segment>>;

/// A heap and the calling thread's cache in it: all that the fast paths need.
#[derive(Clone, Copy)]
pub struct FastPath<'a> {
    pub heap: &'a Heap,
    core: &'a Core<Segment>,
    cache: ThreadCache,
}

impl<'a> FastPath<'a> {
    /// The calling thread's cache, if it has one.
    ///
    /// # Safety
    /// `caches` points to an empty table, or is the `thread_caches` of the heap that `heap` returns.
    #[inline(always)]
    pub unsafe fn find(caches: *const SlotValues, heap: impl FnOnce() -> &'a Heap) -> Option<Self> {
        // SAFETY: by this function's contract.
        let bits = unsafe { &*caches }.get(this_thread::slot()?)?;
        // SAFETY: `Heap::find_cache` stores only caches of that heap, and the slot is this thread's.
        let cache = unsafe { ThreadCache::from_place(Place::from_bits(bits)) };
        // SAFETY: the table is not empty, so it is a field of the heap's attachment.
        let core = unsafe {
            let attachment = caches.byte_sub(offset_of!(Attachment, caches)).cast::<Attachment>();
            Attached::kept_beside(NonNull::new_unchecked(attachment.cast_mut()))
        };
        Some(Self { heap: heap(), core, cache })
    }

    #[inline(always)]
    pub fn allocate(self, size: usize) -> Option<Offset> {
        self.core.allocate_cached(self.cache, size as u64).map(Offset::new)
    }

    /// # Safety
    /// As for [`Heap::free`].
    #[inline(always)]
    pub unsafe fn free(self, offset: Offset) -> bool {
        self.core.free_cached(self.cache, offset.get())
    }

    #[inline(always)]
    pub fn allocate_large(self, size: usize) -> Option<Offset> {
        self.core.allocate_large_cached(self.cache, size as u64).map(Offset::new)
    }

    /// # Safety
    /// As for [`Heap::free`].
    #[inline(always)]
    pub unsafe fn free_large(self, offset: Offset) -> bool {
        self.core.free_large_cached(self.cache, offset.get())
    }
}

impl Heap {
    #[inline(always)]
    pub(crate) fn thread_caches(&self) -> *const SlotValues {
        // SAFETY: a field of the attachment, which lives as long as the heap.
        unsafe { &raw const (*self.attachment.address().as_ptr()).caches }
    }

    #[inline(always)]
    pub(super) fn fast_path(&self) -> Option<FastPath<'_>> {
        // SAFETY: the caches are this heap's.
        unsafe { FastPath::find(self.thread_caches(), || self) }
    }

    /// The calling process and thread, joined if need be. The call counts towards getting a cache.
    #[inline(always)]
    pub(crate) fn caller(&self) -> Result<Caller, Error> {
        let process = self.process()?;
        Ok(Caller {
            process,
            cache: self.fast_path().map(|fast| fast.cache).or_else(|| self.find_cache(process)),
        })
    }

    #[inline(always)]
    pub(crate) fn context(&self) -> Result<Context<'_, Segment>, Error> {
        Ok(Context { core: self.core(), caller: self.caller()? })
    }

    /// As `caller`, for work that would only give a new cache back.
    pub(super) fn caller_as_is(&self) -> Result<Caller, Error> {
        Ok(Caller { process: self.process()?, cache: self.fast_path().map(|fast| fast.cache) })
    }

    /// The calling process, joined if need be.
    #[inline]
    pub(crate) fn process(&self) -> Result<Process, Error> {
        self.attachment.membership.process(self.core()).map_or_else(|| self.join(), Ok)
    }

    pub(crate) fn lend_life(&self) -> Option<Loan> {
        self.attachment.membership.liveness_lock.lend()
    }

    #[cold]
    fn join(&self) -> Result<Process, Error> {
        if !self.writable {
            return Err(Error::ReadOnly);
        }
        register_for_fences();
        let (process, processes) = (self.attachment.membership.join(self.core())?, self.core().processes());
        if !self.is_private() {
            processes.set_name(process, callers::own_name());
            // SAFETY: neither moves with the heap, and dropping that withdraws it.
            unsafe {
                self.attachment.farewell.prepare(processes.exit_word(process), processes.life(process).0)
            };
        }
        Ok(process)
    }

    /// Counts a call of a thread that has no cache, and gets it one when that is due.
    #[cold]
    fn find_cache(&self, process: Process) -> Option<ThreadCache> {
        let (Attachment { warmup, caches, .. }, thread) = (&*self.attachment, this_thread::id());
        self.catch_up();
        if self.quarantine.is_some() || self.is_tracking() || !warmup.count_call(thread) {
            return None;
        }
        let acquire = || self.acquire_cache(process).map(|cache| cache.place().to_bits());
        let bits =
            this_thread::claim_slot().and_then(|slot| caches.get_or_fill(&this_thread::TABLE, slot, acquire));
        if bits.is_none() {
            warmup.back_off(thread);
        }
        // SAFETY: each value comes from `acquire`, and this one is now in this thread's slot alone.
        bits.map(|bits| unsafe { ThreadCache::from_place(Place::from_bits(bits)) })
    }

    fn acquire_cache(&self, process: Process) -> Option<ThreadCache> {
        self.core().acquire_cache(process).or_else(|| {
            self.core().reaper().reap_some(process, 4 * PROBES_PER_JOIN);
            self.core().acquire_cache(process)
        })
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        self.attachment.farewell.withdraw();
        self.end_threads();
        self.lift_quarantine();
        self.attachment.membership.leave(self.core());
    }
}
