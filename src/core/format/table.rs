//! Typed access to the tables in a heap's file.

use std::marker::PhantomData;
use std::ops::Range;

use crate::sync::{AtomicU16, AtomicU32, AtomicU64, Place, Region};

/// A type that can lie in the file.
///
/// # Safety
/// It consists of atomic integers, with an alignment of at most 8. `BYTES` is at least its size and
/// a multiple of its alignment.
pub unsafe trait Row: Sized {
    /// The distance from one row to the next.
    const BYTES: u64 = size_of::<Self>() as u64;
}

// SAFETY: an atomic integer.
unsafe impl Row for AtomicU16 {}
// SAFETY: an atomic integer.
unsafe impl Row for AtomicU32 {}
// SAFETY: an atomic integer.
unsafe impl Row for AtomicU64 {}

/// Rows of `T` in a mapped heap. An index that a damaged file led out of range yields the last row
/// instead of a fault.
pub struct Table<T> {
    start: Place,
    last: u64,
    rows: PhantomData<T>,
}

impl<T: Row> Table<T> {
    /// # Safety
    /// `bytes` starts on a multiple of 8 and lies in `region`, as does its first row even if it is
    /// empty. The region stays mapped while the table is used.
    pub unsafe fn new(region: &Region, bytes: Range<u64>) -> Self {
        let last = ((bytes.end - bytes.start) / T::BYTES).saturating_sub(1);
        Self { start: region.place(bytes.start), last, rows: PhantomData }
    }

    /// Where the row at `index` starts.
    pub fn place(&self, index: impl Into<u64>) -> Place {
        // SAFETY: the clamped row is inside the region, by the contract of `new`.
        unsafe { self.start.add(Region::clamp(index.into(), self.last) * T::BYTES) }
    }

    #[inline(always)]
    pub fn first(&self) -> &T {
        // SAFETY: as in `row`.
        unsafe { self.start.get(0) }
    }

    #[inline(always)]
    pub fn row(&self, index: impl Into<u64>) -> &T {
        // SAFETY: a whole, aligned row of atomics, which stays mapped by the contract of `new`.
        unsafe { self.place(index).get(0) }
    }
}

/// An element of an array in a row, clamped as the rows of a table are.
#[inline(always)]
pub fn clamped<T, const N: usize>(array: &[T; N], index: u32) -> &T {
    &array[Region::clamp(index.into(), N as u64 - 1) as usize]
}
