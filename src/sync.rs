//! The core's only view of memory: atomics at byte positions of a region.
//!
//! The models replace this module with one built on loom's atomics, and the crash-point tests with
//! one that counts writes, so both run the shipped core.

use std::ptr::NonNull;
use std::sync::atomic::compiler_fence;
pub use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering, fence};

/// The cheap half of an asymmetric fence. Another thread's `Platform::heavy_fence` turns it into a
/// full one.
#[inline(always)]
pub fn light_fence() {
    // Pairs with the membarrier in `heavy_fence`, which orders the processor.
    compiler_fence(Ordering::SeqCst);
}

/// Hides from the compiler where `value` came from, at no cost.
#[inline(always)]
#[allow(unused_mut)]
pub fn opaque(mut value: usize) -> usize {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: no instruction at all.
    unsafe {
        std::arch::asm!("/* {0} */", inout(reg) value, options(pure, nomem, nostack, preserves_flags));
    }
    value
}

/// Asks the processor for the cache line of `word`, and the one after it, which are about to be read.
#[inline(always)]
pub fn prefetch_pair(_word: &AtomicU64) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no other effect, and never faults.
    unsafe {
        std::arch::asm!("prefetcht0 [{0}]", "prefetcht0 [{0} + 64]", in(reg) _word, options(readonly, nostack, preserves_flags));
    }
}

/// A position in a region, resolved ahead of time for the fast paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(NonNull<u8>);

// SAFETY: a place hands out nothing but atomics.
unsafe impl Send for Place {}
// SAFETY: as for `Send`.
unsafe impl Sync for Place {}

/// The metadata of one heap.
pub struct Region {
    start: Place,
    /// The position of the last word, which no table uses.
    last: u64,
}

impl Place {
    /// The `T` that starts `distance` bytes further on.
    ///
    /// # Safety
    /// `T` consists of atomics, it is aligned and inside the region, and the region outlives `'a`.
    #[inline(always)]
    pub unsafe fn get<'a, T>(self, distance: u64) -> &'a T {
        // SAFETY: by this function's contract; every bit pattern is a valid integer.
        unsafe { self.add(distance).0.cast().as_ref() }
    }

    /// The `len` values of `T` that start `distance` bytes further on.
    ///
    /// # Safety
    /// As for `get`, for each of them.
    #[inline(always)]
    pub unsafe fn slice<'a, T>(self, distance: u64, len: usize) -> &'a [T] {
        // SAFETY: by this function's contract.
        unsafe { NonNull::slice_from_raw_parts(self.add(distance).0.cast(), len).as_ref() }
    }

    /// The place `distance` bytes further on.
    ///
    /// # Safety
    /// That is inside the region.
    #[inline(always)]
    pub unsafe fn add(self, distance: u64) -> Self {
        // SAFETY: by this function's contract.
        Self(unsafe { self.0.add(distance as usize) })
    }

    /// The address, which is above the first page.
    pub fn to_bits(self) -> u64 {
        self.0.expose_provenance().get() as u64
    }

    /// # Safety
    /// `bits` came from `to_bits`.
    #[inline(always)]
    pub unsafe fn from_bits(bits: u64) -> Self {
        // SAFETY: a place is never null.
        Self(unsafe { NonNull::new_unchecked(std::ptr::with_exposed_provenance_mut(bits as usize)) })
    }
}

impl Region {
    /// # Safety
    /// `start` is 8-aligned, `len` is at least 8, and the range stays mapped and is accessed only
    /// atomically for as long as the region is used.
    pub unsafe fn new(start: NonNull<u8>, len: u64) -> Self {
        Self { start: Place(start), last: (len - 8) & !7 }
    }

    /// The word at `at`. A position that a damaged file led outside the region yields the unused
    /// last word instead of a fault.
    #[inline(always)]
    pub fn u64(&self, at: u64) -> &AtomicU64 {
        // SAFETY: this makes `at` aligned and inside the region.
        unsafe { self.start.get(at.min(self.last) & !7) }
    }

    /// Keeps an index that a damaged file led out of range within a table that ends at `last`.
    #[inline(always)]
    pub fn clamp(index: u64, last: u64) -> u64 {
        index.min(last)
    }

    pub fn place(&self, at: u64) -> Place {
        // SAFETY: bounded here.
        Place(unsafe { self.start.0.add(at.min(self.last) as usize) })
    }

    /// A function that asks the processor for a cache line, by its distance from `start`, because it
    /// is about to be used. Any distance will do: a prefetch has no other effect and never faults.
    #[inline(always)]
    pub fn prefetcher(&self, start: u64) -> impl Fn(u64) {
        let start = self.start.to_bits().wrapping_add(start);
        move |distance: u64| {
            let _address = start.wrapping_add(distance);
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            unsafe {
                std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nomem, nostack, preserves_flags));
            }
        }
    }

    /// The inverse of `place`.
    pub fn position(&self, place: Place) -> u64 {
        place.0.addr().get().wrapping_sub(self.start.0.addr().get()) as u64
    }
}
