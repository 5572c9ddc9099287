//! Bins: the cached blocks of each size class, as stacks of offsets.
//!
//! The bins lie one after another in a cache's slots, in the order of their classes, and grow and
//! shrink by moving those above them. Everything here is Relaxed, because the bins pass between
//! threads with the busy flag and the state. A store has Release where a kill must not see it early.

use std::mem::offset_of;
use std::ops::Range;

use super::thread_cache::ThreadCache;
use crate::core::format::{BinRow, CLASSES, CacheRow, Class, Row};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64};

impl ThreadCache {
    /// # Safety
    /// The cache has more than `index` slots.
    #[inline(always)]
    pub(super) unsafe fn slot<'a>(self, index: u32) -> &'a AtomicU64 {
        // SAFETY: inside the row, by this function's contract.
        unsafe { self.place().get(CacheRow::BYTES + 8 * u64::from(index)) }
    }

    /// The top, floor and ceiling of a bin.
    ///
    /// # Safety
    /// `class` is below `CLASSES`.
    #[inline(always)]
    pub(super) unsafe fn bounds<'a>(self, class: Class) -> [&'a AtomicU32; 3] {
        let start = offset_of!(CacheRow, bins) + usize::from(class.0) * size_of::<BinRow>();
        // SAFETY: by this function's contract, the bin and the one after it are in the row.
        let [own, next]: &[BinRow; 2] = unsafe { self.place().get(start as u64) };
        [&own.top, &own.floor, &next.floor]
    }
}

/// A cache with its place in the table. Whoever changes its bins is inside it, or holds it.
#[derive(Clone, Copy)]
pub struct Cache {
    pub handle: ThreadCache,
    pub index: u32,
    slots: u32,
}

impl Cache {
    /// # Safety
    /// The row of `handle` is `bytes` long.
    #[inline]
    pub(super) unsafe fn new(handle: ThreadCache, index: u32, bytes: u64) -> Self {
        Self { handle, index, slots: ((bytes - CacheRow::BYTES) / 8) as u32 }
    }

    /// Notes the cache's place and size in its row, for `entered`.
    pub(super) fn describe(self) {
        self.handle.row().index.store(self.index, Relaxed);
        self.handle.row().slots.store(self.slots, Relaxed);
    }

    /// # Safety
    /// The calling thread is in the cache, which it opened itself or has from a thread that did.
    #[inline(always)]
    pub(super) unsafe fn entered(handle: ThreadCache) -> Self {
        Self { handle, index: handle.row().index.load(Relaxed), slots: handle.row().slots.load(Relaxed) }
    }

    /// The bounds are clamped, so a damaged bin stays inside the row.
    #[inline]
    pub fn bin(self, class: Class) -> Bin {
        let class = Class(class.0.min(CLASSES as u8 - 1));
        // SAFETY: bounded above.
        let [_, floor, ceiling] = unsafe { self.handle.bounds(class) };
        let ceiling = ceiling.load(Relaxed).min(self.slots);
        Bin { cache: self.handle, class, floor: floor.load(Relaxed).min(ceiling), ceiling }
    }

    /// The bins that have slots.
    pub fn bins(self) -> impl DoubleEndedIterator<Item = Bin> {
        (0..CLASSES as u8).map(move |class| self.bin(Class(class))).filter(|bin| bin.capacity() > 0)
    }

    pub(super) fn spare_slots(self) -> u32 {
        self.slots.saturating_sub(self.handle.row().bins[CLASSES].floor.load(Relaxed))
    }

    /// Whether the bins mean nothing, because their mover is not done or was killed.
    pub fn is_moving(self) -> bool {
        // Acquire: keeps a checker's reads of the bins in order with this one.
        self.handle.row().moving.load(Acquire) != 0
    }

    /// Whether every bin lies inside the row, and has its top inside itself.
    pub fn are_bins_sound(self) -> bool {
        let bounds = self.handle.row().bins.iter().flat_map(|bin| [&bin.floor, &bin.top]);
        // Acquire: as in `is_moving`.
        self.is_moving() || bounds.map(|bound| bound.load(Acquire)).chain([self.slots]).is_sorted()
    }

    /// Runs `work`, which stores with Release. After a kill in it, the bins count as empty.
    fn moving(self, work: impl FnOnce(&CacheRow)) {
        let row = self.handle.row();
        row.moving.store(1, Relaxed);
        work(row);
        row.moving.store(0, Release);
    }

    /// Gives a bin `more` slots, which are spare.
    pub(super) fn extend(self, bin: Bin, more: u32) {
        self.moving(|row| {
            let end = self.slots - self.spare_slots().max(more).min(self.slots);
            for index in (bin.ceiling..end).rev() {
                // SAFETY: `end + more` is within the slots.
                unsafe {
                    self.handle.slot(index + more).store(self.handle.slot(index).load(Relaxed), Release)
                };
            }
            for above in &row.bins[usize::from(bin.class.0) + 1..] {
                above.floor.store(above.floor.load(Relaxed).wrapping_add(more), Release);
                above.top.store(above.top.load(Relaxed).wrapping_add(more), Release);
            }
        });
    }

    /// Leaves each bin the slots that `keep` returns for it, which are no more than it has. Blocks that
    /// lie beyond them are forgotten.
    pub(super) fn shrink(self, keep: impl Fn(Bin) -> u32) {
        self.moving(|row| {
            let mut floor = 0;
            for (class, bounds) in (0..=CLASSES as u8).zip(&row.bins) {
                let old = (usize::from(class) < CLASSES).then(|| self.bin(Class(class)));
                let slots =
                    old.filter(|old| old.capacity() > 0).map_or(0, |old| keep(old).min(old.capacity()));
                let slots = slots.min(self.slots - floor);
                let len = old.map_or(0, |old| old.len().min(slots));
                for (index, offset) in (floor..).zip(old.iter().flat_map(|old| old.blocks(0..len))) {
                    // SAFETY: `floor + slots` is within the slots.
                    unsafe { self.handle.slot(index) }.store(offset, Release);
                }
                for (bound, new) in [(&bounds.floor, floor), (&bounds.top, floor + len)] {
                    if bound.load(Relaxed) != new {
                        bound.store(new, Release);
                    }
                }
                floor += slots;
            }
        });
    }
}

/// One bin. It is valid until the cache's bins move.
#[derive(Clone, Copy)]
pub struct Bin {
    cache: ThreadCache,
    pub class: Class,
    floor: u32,
    ceiling: u32,
}

impl Bin {
    #[inline]
    fn top<'a>(self) -> &'a AtomicU32 {
        // SAFETY: `Cache::bin` bounded the class.
        unsafe { self.cache.bounds(self.class)[0] }
    }

    #[inline]
    pub fn capacity(self) -> u32 {
        self.ceiling - self.floor
    }

    #[inline]
    pub fn len(self) -> u32 {
        self.top().load(Relaxed).min(self.ceiling).saturating_sub(self.floor)
    }

    #[inline]
    pub(super) fn set_len(self, len: u32) {
        // Release: whatever a kill interrupts, the top covers only blocks that are cached.
        self.top().store((self.floor + len).min(self.ceiling), Release);
    }

    /// Its slots from the bottom up, which `set_len` may have yet to cover.
    #[inline(always)]
    pub(super) fn slots<'a>(self) -> &'a [AtomicU64] {
        // SAFETY: `Cache::bin` bounded the floor and the ceiling by the slots of the row.
        unsafe {
            self.cache.place().slice(CacheRow::BYTES + 8 * u64::from(self.floor), self.capacity() as usize)
        }
    }

    /// The blocks in `slots`, counted from the bottom.
    #[inline(always)]
    pub fn blocks(self, slots: Range<u32>) -> impl Iterator<Item = u64> {
        let slots = self.slots().get(slots.start as usize..slots.end as usize).unwrap_or_default();
        slots.iter().map(|slot| slot.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn pop(self) -> Option<u64> {
        let rest = self.len().checked_sub(1)?;
        let offset = self.slots().get(rest as usize)?.load(Relaxed);
        self.set_len(rest);
        Some(offset)
    }
}
