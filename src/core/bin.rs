//! A bin: the cached blocks of one order in one seat, as a stack of offsets.
//!
//! The bins lie one after another in the seat's words. A bin's *top* is the index of its newest
//! word: at its class's floor the bin is empty, at the ceiling full. Everything here is Relaxed,
//! because the bins pass between threads with the seat's presence and claim.

use std::ops::Range;

use super::geometry::MIN_ORDER;
use crate::shape::bin_slots;
use crate::sync::Ordering::{Relaxed, Release};
use crate::sync::{AtomicU8, AtomicU64, Place};

/// A seat starts with the tops, one word for each order from 0 to 64. The bins follow this word.
const FIRST_FLOOR: u64 = 73;

/// The top of an empty bin of `order`.
pub const fn floor_of(order: u32) -> u64 {
    let (mut floor, mut below) = (FIRST_FLOOR, MIN_ORDER);
    while below < order {
        floor += bin_slots(below) as u64;
        below += 1;
    }
    floor
}

/// A bin that the caller may change: it is in the seat, or holds it. Others may only count and read.
#[derive(Clone, Copy)]
pub struct Bin {
    seat: Place,
    top: Place,
    floor: u64,
    ceiling: u64,
}

impl Bin {
    /// # Safety
    /// `seat` is a seat in a region that outlives the bin, `order` is at most 64, and `ceiling` is
    /// at most `floor_of(order + 1)`. Unless only `pop` is called, `floor` is at most `ceiling`.
    #[inline(always)]
    pub unsafe fn new(seat: Place, order: usize, floor: u64, ceiling: u64) -> Self {
        // SAFETY: inside the seat, by this function's contract.
        Self { seat, top: unsafe { seat.ahead(8 * order as u64) }, floor, ceiling }
    }

    #[inline(always)]
    fn top(&self) -> &AtomicU64 {
        // SAFETY: inside the seat, by the contract of `new`.
        unsafe { self.top.u64(0) }
    }

    /// # Safety
    /// `index` is at most the ceiling.
    #[inline(always)]
    unsafe fn word(&self, index: u64) -> &AtomicU64 {
        // SAFETY: inside the seat, by this function's contract and that of `new`.
        unsafe { self.seat.u64(8 * index) }
    }

    /// The most that it holds; 0 if the order is not cached.
    #[inline(always)]
    pub fn limit(&self) -> u32 {
        (self.ceiling - self.floor) as u32
    }

    /// A seat that was never used has tops of 0, which count as empty.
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
    /// The caller's thread took this seat, which set the top of every bin with room, and is in it.
    /// The floor of a bin without room is `u64::MAX`.
    #[inline(always)]
    pub unsafe fn pop<T>(&self, accept: impl FnOnce(u64) -> Option<T>) -> Option<(u64, T)> {
        let top = self.top().load(Relaxed);
        if top <= self.floor {
            return None;
        }
        // SAFETY: since the seat was taken, nothing has moved the top past the ceiling.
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
