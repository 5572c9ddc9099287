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
        impl Region {
            pub fn $int(&self, at: u64) -> &$atomic {
                assert!(at.is_multiple_of(size_of::<$int>() as u64), "position {at} is not aligned");
                // SAFETY: aligned, and `place` tests the bound.
                unsafe { self.place(at).get(0) }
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
    /// The `T` that starts `distance` bytes further on.
    ///
    /// # Safety
    /// `T` consists of atomics, it is aligned and inside the region, and the region outlives `'a`.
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
    pub unsafe fn add(self, distance: u64) -> Self {
        // SAFETY: by this function's contract.
        Self(unsafe { self.0.add(distance as usize) })
    }
}

impl Region {
    pub fn new(start: NonNull<u8>, len: u64) -> Self {
        Self { start: Place(start), len }
    }

    /// No heap here is damaged, so a position out of bounds is a fault of the code.
    pub fn place(&self, at: u64) -> Place {
        assert!(at < self.len, "position {at} is outside the region");
        // SAFETY: tested above.
        unsafe { self.start.add(at) }
    }

    /// Likewise for an index into a table.
    pub fn clamp(index: u64, last: u64) -> u64 {
        assert!(index <= last, "index {index} is outside its table");
        index
    }

    pub fn prefetcher(&self, _start: u64) -> impl Fn(u64) {
        |_| {}
    }

    pub fn position(&self, place: Place) -> u64 {
        (place.0.addr().get() - self.start.0.addr().get()) as u64
    }
}
