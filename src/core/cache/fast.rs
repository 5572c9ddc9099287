//! The fast paths: a block out of, or into, the calling thread's cache.
//!
//! Up to 32 KiB they make no read-modify-write, and write only the cache and the block's mark. Larger
//! blocks are also counted against the allowance, and told their usable length. None touches the
//! block itself. Anything unusual makes them decline, and `allocate` or `discard` takes over.
//!
//! A block has the cache's colour for longer than it is in a bin. So a kill here can lose it, with a
//! mark that says whose it was, but never leaves a live block cached.

use super::Caches;
use super::bin::Cache;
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
    /// `class` has a fast path, or is `Class::NONE`.
    #[inline(always)]
    pub unsafe fn pop(
        &self,
        cache: ThreadCache,
        class: Class,
        prepare: impl FnOnce(u64) -> Option<u8>,
    ) -> Option<u64> {
        // SAFETY: such a class is in range, and only blocks enter the bins of a cache that is open.
        let marked =
            |offset| Some((unsafe { self.spans.marks().small_unchecked(offset, class) }, prepare(offset)?));
        // SAFETY: as above.
        cache.inside(|| unsafe { pop(cache, class, marked) })
    }

    /// Pops a block that has no fast path, for a plain request. It tries each class in turn, with the
    /// usable pages that a large block of it would get.
    #[inline(always)]
    pub fn pop_large(&self, handle: ThreadCache, classes: impl Iterator<Item = (Class, u32)>) -> Option<u64> {
        handle.inside(|| {
            // SAFETY: the thread is in its cache.
            let cache = unsafe { Cache::entered(handle) };
            classes.filter(|(class, _)| class.is_cached()).find_map(|(class, pages)| {
                let marked = |offset| {
                    let is_ready = class.is_span() || self.spans.reuse_backed(offset, class, pages);
                    is_ready.then(|| (self.spans.marks().of(offset, class), live_mark(offset, false)))
                };
                // SAFETY: a class that is cached is in range.
                unsafe { pop(handle, class, marked) }.inspect(|_| cache.note_taken(class))
            })
        })
    }

    /// Puts a small, plain, live block into the calling thread's cache. False for a full bin, and
    /// for any other offset.
    #[inline(always)]
    pub fn free_cached(&self, cache: ThreadCache, offset: u64) -> bool {
        let Some(class) = self.spans.marks().known_class(offset) else { return false };
        // SAFETY: the offset is below the frontier.
        let mark = unsafe { self.spans.marks().small_unchecked(offset, class) };
        // Relaxed: the caller ordered the allocation before this call.
        // SAFETY: only a valid class leads to a mark that is not zero.
        mark.load(Relaxed) == live_mark(offset, false)
            && cache.inside(|| unsafe { push(cache, class, offset, mark) }.then_some(())).is_some()
    }

    /// The same for a block that has no fast path, if the allowance has room for it.
    #[inline(always)]
    pub fn free_large_cached(&self, handle: ThreadCache, offset: u64) -> bool {
        let Some((class, mark)) = self.spans.plain_large(offset) else { return false };
        let keep = || {
            // SAFETY: the thread is in its cache.
            let cache = unsafe { Cache::entered(handle) };
            // SAFETY: the same, and `plain_large` gives a valid class.
            let is_kept = self.has_allowance(cache, class) && unsafe { push(handle, class, offset, mark) };
            is_kept.then(|| cache.note_kept(class))
        };
        handle.inside(keep).is_some()
    }
}

/// Takes the newest block of a bin, if `marked` gives its mark and a value for it.
///
/// # Safety
/// The calling thread is in `cache`, and `class` is below `CLASSES`.
#[inline(always)]
unsafe fn pop<'a>(
    cache: ThreadCache,
    class: Class,
    marked: impl FnOnce(u64) -> Option<(&'a AtomicU8, u8)>,
) -> Option<u64> {
    // SAFETY: by this function's contract.
    let [top, floor, _] = unsafe { cache.bounds(class) };
    let above = top.load(Relaxed);
    if above <= floor.load(Relaxed) {
        return None;
    }
    // SAFETY: opening a cache resets its bounds, and nothing moves them out of the row.
    let offset = unsafe { cache.slot(above - 1) }.load(Relaxed);
    let (mark, value) = marked(offset)?;
    top.store(above - 1, Relaxed);
    // Release: keeps the mark after the pop, and publishes what `marked` wrote to `live`.
    mark.store(value, Release);
    Some(offset)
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
