//! The fast paths: a small block out of, or into, the calling thread's cache.
//!
//! They make no read-modify-write, write only the cache and the block's mark, and never touch the
//! block itself. Anything unusual makes them decline, and `allocate` or `free` takes over.
//!
//! A block has the cache's colour for longer than it is in a bin. So a kill here can lose it, with a
//! mark that says whose it was, but never leaves a live block cached.

use super::Caches;
use super::thread_cache::ThreadCache;
use crate::core::format::Class;
use crate::core::platform::Platform;
use crate::core::spans::live_mark;
use crate::sync::AtomicU8;
use crate::sync::Ordering::{Relaxed, Release};

impl<P: Platform> Caches<P> {
    /// Pops a small block and gives it the mark that `prepare` returns for its offset. For `None`,
    /// the block stays cached.
    ///
    /// # Safety
    /// `class` is that of a span, or `Class::NONE`.
    #[inline(always)]
    pub unsafe fn pop(
        &self,
        cache: ThreadCache,
        class: Class,
        prepare: impl FnOnce(u64) -> Option<u8>,
    ) -> Option<u64> {
        if !cache.enter() {
            return None;
        }
        // SAFETY: such a class is in range.
        let [top, floor, _] = unsafe { cache.bounds(class) };
        let above = top.load(Relaxed);
        let popped = (above > floor.load(Relaxed)).then(|| {
            // SAFETY: opening a cache resets its bounds, and nothing moves them out of the row.
            let offset = unsafe { cache.slot(above - 1) }.load(Relaxed);
            let mark = prepare(offset)?;
            top.store(above - 1, Relaxed);
            // SAFETY: only blocks enter the bins of a cache that is open.
            // Release: keeps the mark after the pop, and publishes what `prepare` wrote to `live`.
            unsafe { self.spans.marks().small_unchecked(offset, class) }.store(mark, Release);
            Some(offset)
        });
        cache.exit();
        popped?
    }

    /// Puts a small, plain, live block into the calling thread's cache. False for a full bin, and
    /// for any other offset.
    #[inline(always)]
    pub fn free_cached(&self, cache: ThreadCache, offset: u64) -> bool {
        let Some(class) = self.spans.marks().known_class(offset) else { return false };
        // SAFETY: the offset is below the frontier.
        let mark = unsafe { self.spans.marks().small_unchecked(offset, class) };
        // Relaxed: the caller ordered the allocation before this call.
        if mark.load(Relaxed) != live_mark(offset, false) || !cache.enter() {
            return false;
        }
        // SAFETY: only the class of a span leads to a mark that is not zero.
        let pushed = unsafe { push(cache, class, offset, mark) };
        cache.exit();
        pushed
    }
}

/// Caches a block that is the caller's to free, if its bin has room.
///
/// # Safety
/// The calling thread is in `cache`, and `class` is valid.
#[inline(always)]
pub(super) unsafe fn push(cache: ThreadCache, class: Class, offset: u64, mark: &AtomicU8) -> bool {
    // SAFETY: a valid class is in range.
    let [top, _, ceiling] = unsafe { cache.bounds(class) };
    let index = top.load(Relaxed);
    if index >= ceiling.load(Relaxed) {
        return false;
    }
    // Release: a kill after this finds the thread inside.
    mark.store(cache.row().colour.load(Relaxed), Release);
    // SAFETY: opening a cache resets its bounds, and nothing moves them out of the row.
    unsafe { cache.slot(index) }.store(offset, Relaxed);
    // Release: as in `Bin::set_len`.
    top.store(index + 1, Release);
    true
}
