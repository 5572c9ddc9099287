//! Moving blocks between a bin and the spans, a batch at a time.

use super::Caches;
use super::bin::{Bin, Cache};
use crate::core::error::Error;
use crate::core::format::{Class, LINE, Process};
use crate::core::platform::Platform;
use crate::core::spans::Source;
use crate::core::tree::Search;
use crate::shape::{BATCH_BLOCKS, UNIT_ORDER};
use crate::sync::Ordering::Relaxed;

/// The blocks that a bin takes or gives at a time. Half of it leaves equal room for a run of
/// allocations and a run of frees, and more than a span of them saves no update.
fn batch(bin: Bin) -> u32 {
    bin.capacity().div_ceil(2).min(bin.class.blocks()).min(BATCH_BLOCKS)
}

impl<P: Platform> Caches<P> {
    /// A block of a class that has a fast path. `None` if its bin has no slot.
    #[inline(never)]
    pub(super) fn pop_or_refill(
        &self,
        me: Process,
        cache: Cache,
        class: Class,
        search: Search,
    ) -> Result<Option<u64>, Error> {
        if let Some(offset) = cache.bin(class).pop() {
            return Ok(Some(offset));
        }
        self.age(me, cache);
        self.after_miss(me, cache, class);
        let bin = cache.bin(class);
        let count = if bin.capacity() > 0 { self.refill(me, cache, bin, search)? } else { 1 };
        cache.note_use(class, (u64::from(count) * class.size()) as i64);
        Ok(bin.pop())
    }

    /// Fills an empty bin with a batch, the lowest address on top, and returns its length.
    #[inline(always)]
    fn refill(&self, me: Process, cache: Cache, bin: Bin, search: Search) -> Result<u32, Error> {
        let (colour, prefetch, slots) = (cache.colour(), self.store().prefetcher(), bin.slots());
        let source = Source::Shard(cache.shard(), search);
        let taken = self.spans.take_small(me, bin.class, batch(bin), source, move |offset, left| {
            // The misses of a batch overlap. The caller's first stores would take them in turn.
            prefetch(offset);
            // SAFETY: fewer than a batch are left, and the bin has slots for one.
            // Relaxed: as everything in a bin.
            unsafe { slots.get_unchecked(left as usize) }.store(offset, Relaxed);
            Ok(colour)
        })?;
        if taken.count < taken.planned {
            let blocks = bin.blocks(taken.planned - taken.count..taken.planned);
            slots.iter().zip(blocks).for_each(|(slot, offset)| slot.store(offset, Relaxed));
        }
        bin.set_len(taken.count);
        Ok(taken.count)
    }

    /// Grows a full bin that has a fast path, or spills its top. False if it has no slot.
    #[inline(never)]
    pub(super) fn make_room(&self, me: Process, cache: Cache, class: Class) -> bool {
        self.after_miss(me, cache, class);
        let bin = cache.bin(class);
        if bin.capacity() == 0 || bin.len() < bin.capacity() {
            cache.note_use(class, -(class.size() as i64));
            return bin.capacity() > 0;
        }
        let (count, top) = (batch(bin), bin.capacity());
        cache.note_use(class, -((u64::from(count) * class.size()) as i64));
        let ends = bin.blocks(top - count..top).next().zip(bin.blocks(top - 1..top).next());
        self.spill(me, bin, top - count);

        // A caller that frees neighbours in order is likely to go on, and to read each block first.
        // So prefetch as many again, past the one that it is freeing.
        let length = u64::from(count - 1) * class.size();
        if let Some((_, last)) = ends.filter(|&(first, last)| last.wrapping_sub(first) == length) {
            let (prefetch, step) = (self.store().prefetcher(), LINE.max(class.size()));
            let mut next = last.wrapping_add(2 * class.size());
            let end = next.wrapping_add(length).min(last | ((1 << UNIT_ORDER) - 1));
            while next < end {
                prefetch(next);
                next += step;
            }
        }
        true
    }

    /// Returns all but `keep` blocks of a bin to their spans.
    pub(super) fn spill(&self, me: Process, bin: Bin, keep: u32) {
        let len = bin.len();
        if len > keep {
            bin.set_len(keep);
            self.spans.give(me, bin.class, bin.blocks(keep..len));
        }
    }
}
