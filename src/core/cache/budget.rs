//! How much a cache may hold: its *allowance*. All caches together hold at most `cache_budget` bytes.
//!
//! Half of the budget is divided among all rows, so that any thread can have a small cache at once.
//! The other half goes to those that ask, up to an equal share for each open cache. The sum is never
//! stored: each cache writes its own allowance and adds up the others', so a kill cannot skew it.

use super::Caches;
use super::bin::Cache;
use crate::core::platform::Platform;
use crate::shape;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::fence;

impl<P: Platform> Caches<P> {
    pub(super) fn capacity(&self) -> u64 {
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
    pub(super) fn ask_for(&self, cache: Cache, bytes: u64) -> u64 {
        let (old, common) = (self.allowance(cache.index), shape::cache_budget(self.capacity()) / 2);
        if bytes <= old || old >= shape::cache_limit(self.capacity()) {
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

    /// Whether a thread of this process was refused a larger allowance since `take_starved` last returned true.
    #[inline(always)]
    pub fn is_starved(&self) -> bool {
        // Relaxed, here and below: a private hint.
        self.starved.load(Relaxed)
    }

    pub fn take_starved(&self) -> bool {
        self.is_starved() && self.starved.swap(false, Relaxed)
    }
}
