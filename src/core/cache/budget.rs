//! How large a bin may grow. All caches together hold at most `cache_budget` bytes.
//!
//! Half of the budget is divided among all rows, so that any thread can have a small cache at once.
//! The other half goes to those that ask, up to an equal share for each open cache. The sum is never
//! stored: each cache writes its own allowance and adds up the others', so a kill cannot skew it.
//!
//! A bin starts with no slot, and doubles each time that it runs full or empty. When slots or bytes
//! run out, it takes them from a bin that has been quiet or is far larger.

use super::Caches;
use super::bin::{Bin, Cache};
use crate::core::format::{Class, Process};
use crate::core::platform::Platform;
use crate::shape::{self, FIRST_SLOTS, UNIT_ORDER};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU8, fence};

/// In a bin's count of misses: it has missed since the cache last looked for a quiet bin. The other
/// bits count down the misses until it tries to grow again.
const RECENT: u8 = 0x80;
const PATIENCE: u8 = 63;

impl<P: Platform> Caches<P> {
    fn capacity(&self) -> u64 {
        self.store().layout().geometry.capacity
    }

    /// The allowance that every open cache has.
    pub(super) fn base_allowance(&self) -> u64 {
        let share = shape::cache_budget(self.capacity()) / 2 / u64::from(self.store().layout().cache_count());
        share.clamp(1, shape::cache_limit(self.capacity()))
    }

    /// Relaxed: a fence or the cache's state orders it wherever that matters.
    #[inline]
    pub fn allowance(&self, index: u32) -> u64 {
        self.allowances.row(index).load(Relaxed).into()
    }

    pub(super) fn set_allowance(&self, cache: Cache, bytes: u64) {
        // Relaxed: see `allowance`.
        self.allowances.row(cache.index).store(bytes as u32, Relaxed);
    }

    /// The most that one cache may have now, and how much of the common half is given out.
    fn shares(&self) -> (u64, u64) {
        let base = self.base_allowance();
        let open = (0..self.used()).map(|index| self.allowance(index)).filter(|&bytes| bytes != 0);
        let (count, given) =
            open.fold((0, 0), |(count, given), bytes| (count + 1, given + bytes.saturating_sub(base)));
        let fair = base + shape::cache_budget(self.capacity()) / 2 / u64::max(count, 1);
        (fair.min(shape::cache_limit(self.capacity())), given)
    }

    /// Whether the cache has more than twice its share, since others have come.
    pub(super) fn is_greedy(&self, cache: Cache) -> bool {
        let own = self.allowance(cache.index);
        own > self.base_allowance() && own > 2 * self.shares().0
    }

    /// Raises the cache's allowance towards `bytes`, and returns it.
    fn ask_for(&self, cache: Cache, bytes: u64) -> u64 {
        let (old, common) = (self.allowance(cache.index), shape::cache_budget(self.capacity()) / 2);
        if bytes <= old {
            return old;
        }
        let (fair, given) = self.shares();
        let new = bytes.max(2 * old).min(fair).min(old + common.saturating_sub(given));
        if new < bytes.min(shape::cache_limit(self.capacity())) {
            // Relaxed: a private hint.
            self.starved.store(true, Relaxed);
        }
        if new <= old {
            return old;
        }
        self.set_allowance(cache, new);
        // Pairs with itself: of two caches that raise their allowances, one sees both.
        fence(SeqCst);
        if self.shares().1 > common {
            self.set_allowance(cache, old);
        }
        self.allowance(cache.index)
    }

    /// Whether a thread of this process was refused a larger allowance since this last returned true.
    #[inline]
    pub fn take_starved(&self) -> bool {
        // Relaxed: a private hint.
        self.starved.load(Relaxed) && self.starved.swap(false, Relaxed)
    }

    /// Notes that a bin ran full or empty, and lets it grow if it may. Returns the bin as it is then.
    #[inline]
    pub(super) fn after_miss(&self, me: Process, cache: Cache, bin: Bin) -> Bin {
        // Relaxed: as everything in a cache.
        let patience = misses(cache, bin.class).load(Relaxed) & !RECENT;
        let patience =
            if patience > 0 || self.grow(me, cache, bin) { patience.saturating_sub(1) } else { PATIENCE };
        misses(cache, bin.class).store(RECENT | patience, Relaxed);
        cache.bin(bin.class)
    }

    #[cold]
    fn grow(&self, me: Process, cache: Cache, bin: Bin) -> bool {
        let (class, size, old) = (bin.class, bin.class.size(), bin.capacity());
        // A bin has at most a quarter of a cache, and few of the blocks that take a good part of a span.
        let most = shape::cache_limit(self.capacity()) / 4 / size;
        let most = most.min(if size << 4 >= 1 << UNIT_ORDER { 64 } else { 2048 }) as u32;
        let first = FIRST_SLOTS.min(class.blocks().div_ceil(4));
        let wanted = (2 * old).max(first).min(most).saturating_sub(old);
        if wanted == 0 {
            return false;
        }
        let allowance = self.ask_for(cache, cache.capacity() + u64::from(wanted) * size);
        let affordable = || (allowance.saturating_sub(cache.capacity()) / size).min(wanted.into()) as u32;
        if affordable() < wanted {
            self.shrink_another(me, cache, bin, |bin| u64::from(bin.capacity()) * bin.class.size());
        } else if cache.spare_slots() < wanted {
            self.shrink_another(me, cache, bin, |bin| bin.capacity().into());
        }
        let more = affordable().min(cache.spare_slots());
        if more > 0 {
            cache.resize(cache.bin(class), old + more);
        }
        more == wanted
    }

    /// Halves the heaviest bin that has been quiet, or is more than twice as heavy as `own`.
    fn shrink_another(&self, me: Process, cache: Cache, own: Bin, weight: impl Fn(Bin) -> u64) {
        let has_missed = |bin: &Bin| {
            // Relaxed: as everything in a cache.
            let old = misses(cache, bin.class).load(Relaxed);
            misses(cache, bin.class).store(old & !RECENT, Relaxed);
            old & RECENT != 0
        };
        let others = cache.bins().filter(|bin| bin.class != own.class);
        let spared = others.filter(|bin| !has_missed(bin) || weight(*bin) > 2 * weight(own));
        if let Some(bin) = spared.max_by_key(|&bin| weight(bin)) {
            self.spill(me, bin, bin.capacity() / 2);
            cache.resize(bin, bin.capacity() / 2);
        }
    }
}

fn misses<'a>(cache: Cache, class: Class) -> &'a AtomicU8 {
    crate::core::format::clamped(&cache.handle.row().misses, class.0.into())
}
