//! A bin: the cached blocks of one order in one cache, as a stack of offsets.
//!
//! The bins lie one after another in the cache's words. A bin's *top* is the index of its newest
//! word: at its class's floor the bin is empty, at the ceiling full. Everything here is Relaxed,
//! because the bins pass between threads with the cache's busy flag and state.

use std::mem::offset_of;
use std::ops::Range;

use super::thread_cache::ThreadCache;
use crate::core::format::{CacheRow, Layout, MIN_ORDER, ORDERS, floor_of};
use crate::core::spans::per_order;
use crate::shape::{self, UNIT_ORDER};
use crate::sync::Ordering::{Relaxed, Release};
use crate::sync::{AtomicU8, AtomicU64, Place};

/// A bin that the caller may change: it is in the cache, or holds it. Others may only count and read.
#[derive(Clone, Copy)]
pub struct Bin {
    cache: Place,
    top: Place,
    floor: u64,
    ceiling: u64,
}

impl Bin {
    /// # Safety
    /// `cache` is a cache in a region that outlives the bin, `order` is at most 64, and `ceiling` is
    /// at most `floor_of(order + 1)`. Unless only `pop` is called, `floor` is at most `ceiling`.
    #[inline(always)]
    pub unsafe fn new(cache: Place, order: usize, floor: u64, ceiling: u64) -> Self {
        // SAFETY: inside the cache, by this function's contract.
        let top = unsafe { cache.ahead((offset_of!(CacheRow, tops) + 8 * order) as u64) };
        Self { cache, top, floor, ceiling }
    }

    #[inline(always)]
    pub fn top(&self) -> &AtomicU64 {
        // SAFETY: inside the cache, by the contract of `new`.
        unsafe { self.top.get(0) }
    }

    /// # Safety
    /// `index` is at most the ceiling.
    #[inline(always)]
    unsafe fn word(&self, index: u64) -> &AtomicU64 {
        // SAFETY: inside the cache, by this function's contract and that of `new`.
        unsafe { self.cache.get(8 * index) }
    }

    /// The most that it holds; 0 if the order is not cached.
    #[inline(always)]
    pub fn limit(&self) -> u32 {
        (self.ceiling - self.floor) as u32
    }

    /// A cache that was never used has tops of 0, which count as empty.
    #[inline]
    pub fn len(&self) -> u32 {
        self.top().load(Relaxed).min(self.ceiling).saturating_sub(self.floor) as u32
    }

    pub fn is_sound(&self) -> bool {
        let top = self.top().load(Relaxed);
        top == 0 || (self.floor..=self.ceiling).contains(&top)
    }

    #[inline]
    pub fn set_len(&self, len: u32) {
        // Release: whatever a kill interrupts, the top covers only blocks that are cached.
        self.top().store((self.floor + u64::from(len)).min(self.ceiling), Release);
    }

    /// The word of the block at `index` from the bottom, which `set_len` may have yet to cover.
    #[inline(always)]
    pub fn slot(&self, index: u32) -> &AtomicU64 {
        // SAFETY: bounded here.
        unsafe { self.word((self.floor + 1 + u64::from(index)).min(self.ceiling)) }
    }

    /// The blocks in `slots`, counted from the bottom.
    #[inline(always)]
    pub fn blocks(self, slots: Range<u32>) -> impl Iterator<Item = u64> {
        let below = |slot: u32| (self.floor + u64::from(slot)).min(self.ceiling);
        // SAFETY: bounded once, above.
        (below(slots.start)..below(slots.end)).map(move |index| unsafe { self.word(index + 1) }.load(Relaxed))
    }

    /// Pops the newest block, if `accept` returns something for it.
    ///
    /// # Safety
    /// The caller's thread took this cache, which set the top of every bin with room, and is in it.
    /// The floor of a bin without room is `u64::MAX`.
    #[inline(always)]
    pub unsafe fn pop<T>(&self, accept: impl FnOnce(u64) -> Option<T>) -> Option<(u64, T)> {
        let top = self.top().load(Relaxed);
        if top <= self.floor {
            return None;
        }
        // SAFETY: since the cache was taken, nothing has moved the top past the ceiling.
        let offset = unsafe { self.word(top) }.load(Relaxed);
        let accepted = accept(offset)?;
        self.top().store(top - 1, Relaxed);
        Some((offset, accepted))
    }

    /// `pop` with every bound tested.
    pub fn take(&self) -> Option<u64> {
        let rest = self.len().checked_sub(1)?;
        let offset = self.slot(rest).load(Relaxed);
        self.set_len(rest);
        Some(offset)
    }

    /// If there is room, stores 0 in the block's `mark` and adds the block.
    #[inline(always)]
    pub fn push(&self, offset: u64, mark: &AtomicU8) -> bool {
        let top = self.top().load(Relaxed);
        if top >= self.ceiling {
            return false;
        }
        mark.store(0, Relaxed);
        // SAFETY: tested above.
        unsafe { self.word(top + 1) }.store(offset, Relaxed);
        // Release: as in `set_len`.
        self.top().store(top + 1, Release);
        true
    }
}

/// Where each order's bin starts and ends in this heap. It is private to the process.
pub struct BinBounds {
    /// The smallest block's size, less one.
    pub min_mask: u64,
    /// The floor of a bin of small blocks; for other orders, a top that no bin reaches.
    pub small_floors: [u64; ORDERS],
    floors: [u64; ORDERS],
    pub ceilings: [u64; ORDERS],
}

impl BinBounds {
    pub fn new(layout: &Layout) -> Self {
        let geometry = &layout.geometry;
        let is_small = |order: u32| (MIN_ORDER..UNIT_ORDER).contains(&order);
        let limit = |order: u32| match (geometry.min_order..=geometry.max_order).contains(&order) {
            true => (shape::bin_bytes(geometry.capacity) >> order).min(shape::bin_slots(order).into()),
            false => 0,
        };
        let floor = |order: u32| if limit(order) > 0 { floor_of(order) } else { 0 };
        Self {
            min_mask: layout.min_mask,
            small_floors: per_order(|order| {
                if is_small(order) && limit(order) > 0 { floor(order) } else { u64::MAX }
            }),
            floors: per_order(floor),
            ceilings: per_order(|order| floor(order) + limit(order)),
        }
    }

    #[inline(always)]
    pub fn bin(&self, cache: ThreadCache, order: u32) -> Bin {
        let order = order as usize % 64;
        // SAFETY: the ceilings are built from `floor_of`.
        unsafe { Bin::new(cache.place(), order, self.floors[order], self.ceilings[order]) }
    }
}
