//! Allocating and freeing when the fast paths decline: moving blocks between bins and spans.

use super::bin::{Bin, Cache};
use super::fast::push;
use super::{Caches, Caller};
use crate::core::error::Error;
use crate::core::format::{Class, LINE, Process};
use crate::core::platform::Platform;
use crate::core::spans::{Live, Source};
use crate::core::tree::Search;
use crate::shape::{BATCH_BLOCKS, UNIT_ORDER};
use crate::sync::Ordering::{Relaxed, Release};

/// What to allocate.
#[derive(Clone, Copy)]
pub struct Order {
    pub class: Class,
    /// The usable pages of a large block, and whether they must be zero.
    pub pages: u32,
    pub zeroed: bool,
}

/// The blocks that a bin takes or gives at a time. Half of it leaves equal room for a run of
/// allocations and a run of frees, and more than a unit of them saves no update.
fn batch(bin: Bin) -> u32 {
    let per_unit = ((1 << UNIT_ORDER) / bin.class.size().min(1 << UNIT_ORDER) as u32).min(BATCH_BLOCKS);
    bin.capacity().div_ceil(2).min(per_unit)
}

impl<P: Platform> Caches<P> {
    /// Runs `work` as a visible call: in the caller's cache if that may serve `class`, else counted.
    #[inline(always)]
    fn operate<T>(&self, caller: Caller, class: Class, work: impl FnOnce(Option<Cache>) -> T) -> T {
        let handle = caller.cache.filter(|&handle| class.is_cached() && self.enter(caller.process, handle));
        let Some(handle) = handle else { return self.processes.counted(caller.process, || work(None)) };
        let result = work(Some(self.resolve(handle)));
        handle.exit();
        result
    }

    /// One try at a block. `mark` gets its offset and returns its mark.
    #[inline]
    pub fn allocate(
        &self,
        caller: Caller,
        order: Order,
        search: Search,
        mark: impl Fn(u64) -> Result<u8, Error>,
    ) -> Result<u64, Error> {
        let (me, class) = (caller.process, order.class);
        self.operate(caller, class, |cache| {
            let cached = match cache {
                Some(cache) if class.is_span() => self.pop_or_refill(me, cache, class, search)?,
                Some(cache) => cache.bin(class).pop(),
                None => None,
            };
            if let Some(offset) = cached {
                let ready = match class.is_span() {
                    true => Ok(true),
                    false => self.spans.reuse_large(offset, class, order.pages, order.zeroed),
                };
                match ready.and_then(|ready| ready.then(|| mark(offset)).transpose()) {
                    Ok(Some(mark)) => {
                        // Release: as in `pop`.
                        self.spans.marks().of(offset, class).store(mark, Release);
                        return Ok(offset);
                    }
                    unfit => {
                        self.spans.give(me, class, [offset].into_iter());
                        unfit?;
                    }
                }
            }
            match class.is_span() {
                true => self.take_one(me, class, Source::Shard(cache.map_or(0, Cache::shard), search), mark),
                false => self.spans.take_large(me, (class, order.pages), order.zeroed, search, mark),
            }
        })
    }

    /// A small block straight from a span. The call is counted, or in a cache.
    pub fn take_one(
        &self,
        me: Process,
        class: Class,
        source: Source,
        mark: impl Fn(u64) -> Result<u8, Error>,
    ) -> Result<u64, Error> {
        let mut block = 0;
        self.spans.take_small(me, class, 1, source, |offset, _| {
            block = offset;
            mark(offset)
        })?;
        Ok(block)
    }

    /// `None` if the bin has no slot.
    fn pop_or_refill(
        &self,
        me: Process,
        cache: Cache,
        class: Class,
        search: Search,
    ) -> Result<Option<u64>, Error> {
        let mut bin = cache.bin(class);
        if bin.len() == 0 {
            bin = self.after_miss(me, cache, bin);
            if bin.capacity() > 0 {
                self.refill(me, cache, bin, search)?;
            }
        }
        Ok(bin.pop())
    }

    /// Fills an empty bin with a batch, the lowest address on top.
    #[inline(never)]
    fn refill(&self, me: Process, cache: Cache, bin: Bin, search: Search) -> Result<(), Error> {
        let (colour, prefetch) = (cache.colour(), self.store().prefetcher());
        let source = Source::Shard(cache.shard(), search);
        let taken = self.spans.take_small(me, bin.class, batch(bin), source, move |offset, left| {
            // The misses of a batch overlap. The caller's first stores would take them in turn.
            prefetch(offset);
            // Relaxed: as everything in a bin.
            bin.slot(left).store(offset, Relaxed);
            Ok(colour)
        })?;
        if taken.count < taken.planned {
            let blocks = bin.blocks(taken.planned - taken.count..taken.planned);
            (0..).zip(blocks).for_each(|(index, offset)| bin.slot(index).store(offset, Relaxed));
        }
        bin.set_len(taken.count);
        Ok(())
    }

    /// Frees a block that is the caller's to free.
    #[inline]
    pub fn discard(&self, caller: Caller, Live { offset, class, .. }: Live) {
        let (me, mark) = (caller.process, self.spans.marks().of(offset, class));
        self.operate(caller, class, |cache| {
            // SAFETY: the thread is in its cache, and a live block's class is valid.
            let push = |cache: Cache| unsafe { push(cache.handle, class, offset, mark) };
            if !cache.is_some_and(|cache| push(cache) || self.make_room(me, cache, class) && push(cache)) {
                self.spans.give(me, class, [offset].into_iter());
            }
        });
    }

    /// Grows a full bin, or spills its top. False if it has no slot.
    #[inline(never)]
    fn make_room(&self, me: Process, cache: Cache, class: Class) -> bool {
        let bin = self.after_miss(me, cache, cache.bin(class));
        if bin.capacity() == 0 || bin.len() < bin.capacity() {
            return bin.capacity() > 0;
        }
        let (keep, top) = (bin.capacity() - batch(bin), bin.capacity() - 1);
        // Relaxed: as everything in a bin.
        let [first, last] = [keep, top].map(|slot| bin.slot(slot).load(Relaxed));
        self.spill(me, bin, keep);

        // A caller that frees neighbours in order is likely to go on, and to read each block first.
        // So prefetch as many again, past the one that it is freeing.
        let length = u64::from(top - keep) * class.size();
        if last.wrapping_sub(first) == length {
            let next = last.wrapping_add(2 * class.size());
            let end = next.wrapping_add(length).min(last | ((1 << UNIT_ORDER) - 1));
            (next..end).step_by(LINE.max(class.size()) as usize).for_each(self.store().prefetcher());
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

    /// Empties the bins of the caller's cache, and leaves it open.
    pub fn flush(&self, caller: Caller) {
        if let Some(handle) = caller.cache.filter(|handle| handle.enter()) {
            self.resolve(handle).bins().for_each(|bin| self.spill(caller.process, bin, 0));
            handle.exit();
        }
    }
}
