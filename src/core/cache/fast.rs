//! The fast paths: a block out of, or into, the calling thread's cache.
//!
//! They make no read-modify-write, write only the cache and the block's mark, and never touch the
//! block itself. Anything unusual makes them decline, and `allocate` or `free` takes over.

use super::Caches;
use super::bin::Bin;
use super::thread_cache::ThreadCache;
use crate::core::platform::Platform;
use crate::core::spans::order_index;
use crate::sync::AtomicU8;
use crate::sync::Ordering::{Relaxed, Release};

impl<P: Platform> Caches<P> {
    /// A small block from the calling thread's cache.
    #[inline(always)]
    pub fn allocate_cached(&self, cache: ThreadCache, size: u64) -> Option<u64> {
        self.pop_cached(cache, size, |_, order| Some(order as u8))
    }

    /// Pops a small block and gives it the mark that `prepare` returns for its offset and order.
    /// For `None`, the block stays cached.
    #[inline(always)]
    pub fn pop_cached(
        &self,
        cache: ThreadCache,
        size: u64,
        prepare: impl FnOnce(u64, u32) -> Option<u8>,
    ) -> Option<u64> {
        let bounds = &self.bounds;
        // SAFETY: the mask is at least 15, so the value is not 0.
        let last = unsafe { std::num::NonZeroU64::new_unchecked(size.wrapping_sub(1) | bounds.min_mask) };
        let order = order_index(last.ilog2() as usize + 1);
        if !cache.enter() {
            return None;
        }
        // SAFETY: the order is at most 64, `pop` needs no ceiling, and this thread is in its cache.
        let bin = unsafe { Bin::new(cache.place(), order, bounds.small_floors[order], 0) };
        // SAFETY: as above.
        let popped = unsafe { bin.pop(|offset| prepare(offset, order as u32)) };
        if let Some((offset, mark)) = popped {
            // SAFETY: only blocks enter the bin of a cache that is in use.
            // Release: keeps the mark after the pop, so a kill never leaves a live block cached,
            // and publishes what `prepare` wrote to `live`.
            unsafe { self.spans.marks().mark_unchecked(offset, order) }.store(mark, Release);
        }
        cache.exit();
        popped.map(|(offset, _)| offset)
    }

    /// Puts a plain live block into the calling thread's cache. False for a full bin, and for any
    /// other offset.
    #[inline(always)]
    pub fn free_cached(&self, cache: ThreadCache, offset: u64) -> bool {
        let Some(order) = self.spans.marks().known_order(offset) else { return false };
        if !self.spans.marks().is_aligned(offset, order) {
            return false;
        }
        // SAFETY: the offset is below the frontier.
        let mark = unsafe { self.spans.marks().mark_unchecked(offset, order) };
        // Relaxed: the caller ordered the allocation before this call. A free unit passes this
        // test with order 0, but that order's bin has no room.
        mark.load(Relaxed) == order as u8 && self.push_cached(cache, offset, order, mark)
    }

    /// Caches a block that is the caller's to free, if its cache is open and has room.
    #[inline(always)]
    pub fn push_cached(&self, cache: ThreadCache, offset: u64, order: usize, mark: &AtomicU8) -> bool {
        if !cache.enter() {
            return false;
        }
        let ceiling = self.bounds.ceilings[order];
        // SAFETY: the order indexed the ceilings, which are built from `floor_of`.
        let pushed = unsafe { Bin::new(cache.place(), order, 0, ceiling) }.push(offset, mark);
        cache.exit();
        pushed
    }
}
