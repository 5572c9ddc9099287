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

/// The metadata of one heap.
pub struct Region {
    start: NonNull<u8>,
    /// The position of the last word, which no table uses.
    last: u64,
}

// SAFETY: a region hands out nothing but atomics.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

macro_rules! accessors {
    ($($checked:ident, $unchecked:ident: $atomic:ty;)*) => {$(
        /// The atomic at `at`. A position that a damaged file led outside the region yields the
        /// unused last word instead of a fault.
        #[inline(always)]
        pub fn $checked(&self, at: u64) -> &$atomic {
            let at = at.min(self.last) & !(size_of::<$atomic>() as u64 - 1);
            // SAFETY: the line above made `at` aligned and inside the region.
            unsafe { self.$unchecked(at) }
        }

        /// The atomic at `at`.
        ///
        /// # Safety
        /// `at` is inside the region and aligned for the type.
        #[inline(always)]
        pub unsafe fn $unchecked(&self, at: u64) -> &$atomic {
            // SAFETY: in bounds and aligned by this function's contract; mapped for as long as
            // `self` by that of `new`; every bit pattern is a valid integer.
            unsafe { self.start.add(at as usize).cast().as_ref() }
        }
    )*};
}

impl Region {
    /// # Safety
    /// `start` is 8-aligned, `len` is at least 8, and the range stays mapped and is accessed only
    /// atomically for as long as the region is used.
    pub unsafe fn new(start: NonNull<u8>, len: u64) -> Self {
        Self { start, last: (len - 8) & !7 }
    }

    accessors! {
        u8, u8_unchecked: AtomicU8;
        u16, u16_unchecked: AtomicU16;
        u32, u32_unchecked: AtomicU32;
        u64, u64_unchecked: AtomicU64;
    }
}
