//! Bins: the cached blocks of each size class, as stacks of offsets.
//!
//! The bins lie one after another in a cache's slots, in the order of their classes, and grow and
//! shrink by moving those above them. Everything here is Relaxed, because the bins pass between
//! threads with the busy flag and the state. A store has Release where a kill must not see it early.

use std::ops::Range;

use super::thread_cache::ThreadCache;
use crate::core::format::{CLASSES, CacheRow, Class, Row};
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
        let (row, class) = (self.row(), usize::from(class.0));
        // SAFETY: by this function's contract.
        unsafe {
            [
                row.tops.get_unchecked(class),
                row.floors.get_unchecked(class),
                row.floors.get_unchecked(class + 1),
            ]
        }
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
        self.slots.saturating_sub(self.handle.row().floors[CLASSES].load(Relaxed))
    }

    /// The bytes that the bins hold when all are full.
    pub(super) fn capacity(self) -> u64 {
        self.handle.row().capacity.load(Relaxed)
    }

    /// Whether the bins mean nothing, because their mover is not done or was killed.
    pub fn is_moving(self) -> bool {
        // Acquire: keeps a checker's reads of the bins in order with this one.
        self.handle.row().moving.load(Acquire) != 0
    }

    /// Whether every bin lies inside the row, and has its top inside itself.
    pub fn are_bins_sound(self) -> bool {
        let row = self.handle.row();
        let bounds = row
            .floors
            .iter()
            .zip(&row.tops)
            .flat_map(|(floor, top)| [floor, top])
            .chain(&row.floors[CLASSES..]);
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

    /// Gives a bin `capacity` slots, which are to be had and enough for its blocks.
    pub(super) fn resize(self, bin: Bin, capacity: u32) {
        let (class, shift) = (usize::from(bin.class.0), capacity.wrapping_sub(bin.capacity()));
        let grows = capacity > bin.capacity();
        self.moving(|row| {
            let carry = |above: Bin| {
                let carry = |index: u32| {
                    let to = (above.floor + index).wrapping_add(shift).min(self.slots - 1);
                    // SAFETY: bounded above.
                    unsafe { self.handle.slot(to) }.store(above.slot(index).load(Relaxed), Release);
                };
                if grows { (0..above.len()).rev().for_each(carry) } else { (0..above.len()).for_each(carry) }
            };
            let above = (class + 1..CLASSES).map(|class| self.bin(Class(class as u8)));
            if grows {
                above.rev().for_each(carry)
            } else {
                above.for_each(carry)
            }
            for bound in row.floors[class + 1..].iter().chain(&row.tops[class + 1..]) {
                bound.store(bound.load(Relaxed).wrapping_add(shift), Release);
            }
            let bytes = |slots: u32| u64::from(slots) * bin.class.size();
            row.capacity
                .store(self.capacity().saturating_sub(bytes(bin.capacity())) + bytes(capacity), Release);
        });
    }

    /// Takes all slots from the bins, with any blocks in them.
    pub(super) fn reset(self) {
        self.moving(|row| {
            for bound in row.floors.iter().chain(&row.tops).filter(|bound| bound.load(Relaxed) != 0) {
                bound.store(0, Release);
            }
            for misses in row.misses.iter().filter(|misses| misses.load(Relaxed) != 0) {
                misses.store(0, Release);
            }
            row.capacity.store(0, Release);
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

    /// The slot at `index` from the bottom, which `set_len` may have yet to cover.
    #[inline(always)]
    pub(super) fn slot<'a>(self, index: u32) -> &'a AtomicU64 {
        // SAFETY: below the ceiling or slot 0, and every cache has some.
        unsafe { self.cache.slot((self.floor + index).min(self.ceiling.saturating_sub(1))) }
    }

    /// The blocks in `slots`, counted from the bottom.
    #[inline(always)]
    pub fn blocks(self, slots: Range<u32>) -> impl Iterator<Item = u64> {
        let at = |slot: u32| (self.floor + slot).min(self.ceiling);
        // SAFETY: bounded once, above.
        (at(slots.start)..at(slots.end)).map(move |index| unsafe { self.cache.slot(index) }.load(Relaxed))
    }

    #[inline]
    pub(super) fn pop(self) -> Option<u64> {
        let rest = self.len().checked_sub(1)?;
        let offset = self.slot(rest).load(Relaxed);
        self.set_len(rest);
        Some(offset)
    }
}
