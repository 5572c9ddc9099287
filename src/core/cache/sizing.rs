//! How a cache shares its slots and its allowance among its bins.
//!
//! A bin starts with no slot, and doubles each time that it *misses*: runs full or empty. Once slots
//! or bytes have run out and the misses go on, all bins are halved, so those that miss most grow back.
//! And when a thread's live memory grows, the bins that it has not used meanwhile are emptied, so their
//! memory serves before the heap takes more.
//!
//! A bin with a fast path counts against the allowance as if it were full, since the fast path counts
//! nothing. The others count the blocks that they hold. Everything here is Relaxed, as in `bin`.

use super::Caches;
use super::bin::{Bin, Cache};
use crate::core::format::{Class, Process, clamped};
use crate::core::platform::Platform;
use crate::shape::{self, FIRST_SLOTS, SCAVENGE_BYTES, UNIT_ORDER};
use crate::sync::AtomicU8;
use crate::sync::Ordering::Relaxed;

/// A miss adds this to the pressure, divided by the slots of its bin.
const MISS: u32 = 256;

/// The pressure at which the bins are halved. Growing them back then costs a few hundredths of what
/// the misses did.
const PRESSURE_LIMIT: u32 = 128 * MISS;

/// In place of 1 for a bin that was used lately: that use was a request which it could not serve.
const WANTED: u8 = 2;

/// The growth of live memory between two looks for idle bins.
const AGE_BYTES: u64 = 4 * SCAVENGE_BYTES;

impl Cache {
    #[inline]
    fn committed(self) -> u64 {
        self.handle.row().committed.load(Relaxed)
    }

    /// Adds to the bytes that count against the allowance, or takes from them.
    #[inline]
    fn commit(self, bytes: i64) {
        self.handle.row().committed.store(self.committed().wrapping_add_signed(bytes), Relaxed);
    }

    #[inline]
    fn recent<'a>(self, class: Class) -> &'a AtomicU8 {
        clamped(&self.handle.row().recent, class.0.into())
    }

    /// Notes a use of a bin, which drew `bytes` from the spans, or freed as many if they are negative.
    #[inline]
    pub(super) fn note_use(self, class: Class, bytes: i64) {
        let drawn = &self.handle.row().drawn;
        drawn.store((i64::from(drawn.load(Relaxed)) + bytes).max(0) as u32, Relaxed);
        self.recent(class).store(1, Relaxed);
    }

    /// Notes that a request has found nothing in a bin that has no fast path.
    #[inline]
    pub(super) fn note_wanted(self, class: Class) {
        self.note_use(class, class.size() as i64);
        self.recent(class).store(WANTED, Relaxed);
    }

    /// Whether such a bin should keep a block. A thread that only receives them would keep its senders
    /// from using again the memory that is still in the processors' caches.
    #[inline]
    pub(super) fn wants(self, class: Class) -> bool {
        self.bin(class).capacity() > 0 || self.recent(class).load(Relaxed) == WANTED
    }

    /// Notes that a block has left a bin that has no fast path.
    #[inline(always)]
    pub(super) fn note_taken(self, class: Class) {
        self.recent(class).store(1, Relaxed);
        self.commit(-(class.size() as i64));
    }

    /// Notes that one has entered it.
    #[inline(always)]
    pub(super) fn note_kept(self, class: Class) {
        self.note_use(class, -(class.size() as i64));
        self.commit(class.size() as i64);
    }

    /// Takes all slots from the bins, with any blocks in them.
    pub(super) fn reset(self) {
        self.shrink(|_| 0);
        self.handle.row().committed.store(0, Relaxed);
        self.handle.row().pressure.store(0, Relaxed);
    }
}

impl<P: Platform> Caches<P> {
    /// Lets a bin that has missed grow if it may, and returns whether it has. The bins may move.
    #[inline(always)]
    pub(super) fn after_miss(&self, me: Process, cache: Cache, class: Class) -> bool {
        let bin = cache.bin(class);
        if bin.capacity() >= self.most_slots(class) {
            return false;
        }
        let has_grown = cache.spare_slots() > 0 && self.grow(cache, bin);
        if !has_grown {
            self.press(me, cache, bin.capacity());
        }
        has_grown
    }

    /// Whether the allowance has room for one more block in a bin that has no fast path.
    #[inline(always)]
    pub(super) fn has_allowance(&self, cache: Cache, class: Class) -> bool {
        cache.committed().saturating_add(class.size()) <= self.allowance(cache.index)
    }

    /// The same, after asking for more if need be.
    pub(super) fn may_keep(&self, me: Process, cache: Cache, class: Class) -> bool {
        self.seek_allowance(cache, cache.committed().saturating_add(class.size()));
        let fits = self.has_allowance(cache, class);
        if !fits {
            self.press(me, cache, FIRST_SLOTS);
        }
        fits
    }

    /// Asking reads every cache's allowance, so a cache that has been refused waits until it is halved.
    fn seek_allowance(&self, cache: Cache, bytes: u64) -> u64 {
        match cache.handle.row().pressure.load(Relaxed) {
            0 => self.ask_for(cache, bytes),
            _ => self.allowance(cache.index),
        }
    }

    /// The most slots for a bin.
    #[inline(always)]
    fn most_slots(&self, class: Class) -> u32 {
        let limit = shape::cache_limit(self.capacity());
        let (bytes, slots) =
            if class.has_fast_path() { ((limit / 4).min(8 << UNIT_ORDER), 2048) } else { (limit, 32) };
        (bytes as u32 / class.size() as u32).min(slots)
    }

    #[inline(never)]
    fn grow(&self, cache: Cache, bin: Bin) -> bool {
        let (class, size, old) = (bin.class, bin.class.size(), bin.capacity());
        let first = if class.has_fast_path() { class.blocks().div_ceil(4) } else { FIRST_SLOTS };
        let wanted = (2 * old).max(first.min(FIRST_SLOTS)).min(self.most_slots(class)).saturating_sub(old);
        let mut more = wanted.min(cache.spare_slots());
        if more > 0 && class.has_fast_path() {
            let allowance =
                self.seek_allowance(cache, cache.committed().saturating_add(u64::from(more) * size));
            more = (allowance.saturating_sub(cache.committed()) / size).min(more.into()) as u32;
            cache.commit((u64::from(more) * size) as i64);
        }
        if more > 0 {
            cache.extend(bin, more);
        }
        more > 0
    }

    /// Counts a miss for lack of room in a bin of `slots` slots, and halves the bins if that is due.
    #[inline(always)]
    fn press(&self, me: Process, cache: Cache, slots: u32) {
        let pressure = &cache.handle.row().pressure;
        let sum = pressure.load(Relaxed).saturating_add(MISS.div_ceil(slots + 1));
        pressure.store(if sum < PRESSURE_LIMIT { sum } else { 0 }, Relaxed);
        if sum >= PRESSURE_LIMIT {
            self.halve(me, cache);
        }
    }

    #[cold]
    fn halve(&self, me: Process, cache: Cache) {
        let is_large = |bin: &Bin| !bin.class.has_fast_path();
        cache.bins().filter(is_large).for_each(|bin| self.spill(me, bin, bin.len() / 2));
        self.shrink(me, cache, |bin| (bin.capacity() / 2).max(if is_large(&bin) { FIRST_SLOTS } else { 0 }));
    }

    /// Empties the idle bins, if that is due. The bins may move.
    #[inline]
    pub(super) fn age(&self, me: Process, cache: Cache) {
        if u64::from(cache.handle.row().drawn.load(Relaxed)) >= AGE_BYTES {
            self.empty_idle_bins(me, cache);
        }
    }

    #[cold]
    fn empty_idle_bins(&self, me: Process, cache: Cache) {
        let is_recent = |bin: Bin| cache.recent(bin.class).load(Relaxed) != 0;
        if !cache.bins().all(is_recent) {
            self.shrink(me, cache, |bin| if is_recent(bin) { bin.capacity() } else { 0 });
        }
        cache.bins().for_each(|bin| cache.recent(bin.class).store(0, Relaxed));
        cache.handle.row().drawn.store(0, Relaxed);
    }

    /// Leaves each bin the slots that `keep` returns for it, and gives back the blocks beyond them.
    #[cold]
    pub(super) fn shrink(&self, me: Process, cache: Cache, keep: impl Fn(Bin) -> u32) {
        cache.bins().for_each(|bin| self.spill(me, bin, keep(bin)));
        cache.shrink(keep);
        let counted = |bin: Bin| if bin.class.has_fast_path() { bin.capacity() } else { bin.len() };
        let bytes = cache.bins().map(|bin| u64::from(counted(bin)) * bin.class.size()).sum();
        cache.handle.row().committed.store(bytes, Relaxed);
    }
}
