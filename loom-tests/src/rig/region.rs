//! The regions of `src/sync.rs`, which fail a test where the shipped ones clamp.

use std::ptr::NonNull;

use super::sync::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(NonNull<u8>);

pub struct Region {
    start: Place,
    len: u64,
}

macro_rules! accessors {
    ($($int:ident: $atomic:ident;)*) => {$(
        impl Place {
            /// # Safety
            /// That is inside the region and aligned for the type, and the region outlives `'a`.
            pub unsafe fn $int<'a>(self, distance: u64) -> &'a $atomic {
                // SAFETY: by this function's contract.
                unsafe { self.ahead(distance).0.cast().as_ref() }
            }
        }

        impl Region {
            pub fn $int(&self, at: u64) -> &$atomic {
                assert!(at.is_multiple_of(size_of::<$int>() as u64), "position {at} is not aligned");
                // SAFETY: aligned, and `place` tests the bound.
                unsafe { self.place(at).$int(0) }
            }
        }
    )*};
}

accessors! {
    u8: AtomicU8;
    u16: AtomicU16;
    u32: AtomicU32;
    u64: AtomicU64;
}

impl Place {
    /// # Safety
    /// That is inside the region.
    pub unsafe fn ahead(self, distance: u64) -> Self {
        // SAFETY: by this function's contract.
        Self(unsafe { self.0.add(distance as usize) })
    }
}

impl Region {
    pub(super) fn new(start: NonNull<u8>, len: u64) -> Self {
        Self { start: Place(start), len }
    }

    /// No heap here is damaged, so a position out of bounds is a fault of the code.
    pub fn place(&self, at: u64) -> Place {
        assert!(at < self.len, "position {at} is outside the region");
        // SAFETY: tested above.
        unsafe { self.start.ahead(at) }
    }

    pub fn prefetcher(&self, _start: u64) -> impl Fn(u64) {
        |_| {}
    }

    pub fn position(&self, place: Place) -> u64 {
        (place.0.addr().get() - self.start.0.addr().get()) as u64
    }
}
