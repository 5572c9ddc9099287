//! The slow paths: moving blocks between a thread's bins and the spans or the tree.

use super::bin::{Bin, BinBounds};
use super::thread_cache::ThreadCache;
use super::{Caches, Caller};
use crate::core::error::Error;
use crate::core::format::{CacheRow, LINE, Row, Unit};
use crate::core::platform::Platform;
use crate::core::spans::{Affinity, Live, SpanStash};
use crate::core::tree::Search;
use crate::shape::{SHARDS, UNIT_ORDER};
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU8, AtomicU32};

/// A thread keeps the spans that it has emptied in its bin of whole units.
#[derive(Clone, Copy)]
struct EmptySpans<'a> {
    bounds: &'a BinBounds,
    cache: &'a ThreadCache,
}

impl EmptySpans<'_> {
    fn bin(&self) -> Bin {
        self.bounds.bin(*self.cache, UNIT_ORDER)
    }
}

impl SpanStash for EmptySpans<'_> {
    fn spans_made(&self) -> &AtomicU32 {
        &self.cache.row().spans_made
    }

    fn take(&self) -> Option<u64> {
        self.bin().take()
    }

    fn is_full(&self) -> bool {
        self.bin().len() == self.bin().limit()
    }

    fn put(&self, offset: u64, mark: &AtomicU8) -> bool {
        self.bin().push(offset, mark)
    }
}

impl<P: Platform> Caches<P> {
    /// Where a caller that is in `cache` looks for spans.
    fn affinity<'a>(&'a self, cache: &'a Option<ThreadCache>) -> Affinity<'a, EmptySpans<'a>> {
        let Some(cache) = cache else { return Affinity::shared(self.store().header()) };
        let shard = (self.store().region().position(cache.place()) / CacheRow::BYTES) as u32 % SHARDS;
        Affinity {
            currents: &cache.row().current_spans,
            shard,
            stash: Some(EmptySpans { bounds: &self.bounds, cache }),
        }
    }

    /// An unmarked small block: from the bin, which is refilled if it is empty, or else from a span.
    pub fn obtain_small(&self, cache: Option<ThreadCache>, order: u32, search: Search) -> Result<u64, Error> {
        let affinity = self.affinity(&cache);
        let Some(bin) = cache.map(|cache| self.bin(cache, order)).filter(|bin| bin.limit() > 0) else {
            let mut block = 0;
            self.spans.take_small(affinity, order, 1, search, |offset, _| block = offset)?;
            return Ok(block);
        };
        if bin.len() == 0 {
            // Half a bin leaves equal room for a run of allocations and a run of frees. The
            // lowest address goes on top.
            let most = bin.limit().div_ceil(2);
            let data = self.store().prefetcher();
            bin.set_len(self.spans.take_small(affinity, order, most, search, move |offset, left| {
                // The misses of a batch overlap. The caller's first stores would take them in turn.
                data(offset);
                bin.slot(left).store(offset, Relaxed)
            })?);
        }
        bin.take().ok_or(Error::Damaged)
    }

    /// An unmarked large block, with its first `pages` pages backed and, if asked, zero.
    pub fn obtain_large(
        &self,
        cache: Option<ThreadCache>,
        order: u32,
        pages: u32,
        zeroed: bool,
        search: Search,
    ) -> Result<u64, Error> {
        let Some(offset) = cache.and_then(|cache| self.bin(cache, order).take()) else {
            return self.spans.take_large(order, pages, zeroed, search);
        };
        let (backing, unit) = (self.spans.backing(), Unit::of(offset));
        if zeroed || backing.usable_pages(unit) < pages {
            backing.back_block(unit, pages, zeroed).inspect_err(|_| self.give_back(cache, order, offset))?;
        }
        Ok(offset)
    }

    /// Returns one unmarked block to the tier below, past the bins.
    pub fn give_back(&self, cache: Option<ThreadCache>, order: u32, offset: u64) {
        self.spans.give(self.affinity(&cache), order, [offset].into_iter());
    }

    /// Frees a block that is the caller's to free.
    #[inline(never)]
    pub fn discard(&self, caller: Caller, Live { offset, order, .. }: Live) {
        let mark = self.spans.marks().mark(offset, order);
        self.operate(caller, |cache| {
            match cache.map(|cache| (cache, self.bin(cache, order))).filter(|(_, bin)| bin.limit() > 0) {
                Some((cache, bin)) => {
                    if bin.len() == bin.limit() {
                        self.make_room(cache, bin, order);
                    }
                    bin.push(offset, mark);
                }
                None => {
                    // Relaxed: the Release in `give` keeps it first.
                    mark.store(0, Relaxed);
                    self.give_back(cache, order, offset);
                }
            }
        });
    }

    /// Spills the top of a full bin.
    fn make_room(&self, cache: ThreadCache, bin: Bin, order: u32) {
        let top = bin.limit() - 1;
        // A large block goes back singly: a batch of them saves no update.
        let keep = if order < UNIT_ORDER { bin.limit() / 2 } else { top };
        // Relaxed: as everything in a bin.
        let [first, last] = [keep, top].map(|slot| bin.slot(slot).load(Relaxed));
        self.spill(self.affinity(&Some(cache)), bin, order, keep);

        // A caller that frees neighbours in order is likely to go on, and to read each block first.
        // So prefetch as many again, up to the end of the span, past the one that it is freeing.
        let length = u64::from(top - keep) << order;
        if last.wrapping_sub(first) == length {
            let next = last.wrapping_add(2 << order);
            let end = next.wrapping_add(length).min(last | ((1 << UNIT_ORDER) - 1));
            (next..end).step_by(LINE.max(1 << order) as usize).for_each(self.store().prefetcher());
        }
    }

    /// Returns all but `keep` blocks of a bin to the tier below.
    fn spill(&self, affinity: Affinity<'_, EmptySpans<'_>>, bin: Bin, order: u32, keep: u32) {
        let len = bin.len();
        if len > keep {
            bin.set_len(keep);
            self.spans.give(affinity, order, bin.blocks(keep..len));
        }
    }

    /// Returns all that a held cache has to the tier below.
    pub(super) fn flush(&self, cache: ThreadCache) {
        let held = Some(cache);
        // Nothing may go back into the bins.
        let affinity = Affinity { stash: None, ..self.affinity(&held) };
        for (order, bin) in self.bins(cache) {
            self.spill(affinity, bin, order, 0);
        }
        self.spans.abandon_currents(affinity);
    }
}
