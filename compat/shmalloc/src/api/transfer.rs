//! Put and get.

use std::ffi::c_int;

use super::remote::{source, target};

/// # Safety
/// `from` holds `count` elements.
#[inline]
pub unsafe fn put<T>(to: *mut T, from: *const T, count: usize, pe: c_int) {
    if count > 0 {
        // SAFETY: `target` has checked the other side.
        unsafe { copy(target(to, count, pe), from, count) }
    }
}

/// # Safety
/// `to` holds `count` elements.
#[inline]
pub unsafe fn get<T>(to: *mut T, from: *const T, count: usize, pe: c_int) {
    if count > 0 {
        // SAFETY: `source` has checked the other side.
        unsafe { copy(to, source(from, count, pe), count) }
    }
}

/// # Safety
/// Both sides hold `count` elements. They need not be aligned.
#[inline]
pub unsafe fn copy<T>(to: *mut T, from: *const T, count: usize) {
    // SAFETY: by this function's contract.
    unsafe { to.cast::<u8>().copy_from(from.cast(), count * size_of::<T>()) }
}

/// The first of `count` elements that lie `stride` apart, upwards or downwards, on another PE.
fn strided_on<T>(
    first: *const T,
    stride: isize,
    count: usize,
    locate: impl Fn(*const T, usize) -> *mut T,
) -> *mut T {
    let reach = count.saturating_sub(1).saturating_mul(stride.unsigned_abs());
    let below = if stride < 0 { reach } else { 0 };
    locate(first.wrapping_sub(below), reach.saturating_add(1)).wrapping_add(below)
}

/// # Safety
/// Both sides hold `count` elements at their strides.
pub unsafe fn copy_strided<T>(to: *mut T, from: *const T, strides: [isize; 2], count: usize) {
    // SAFETY: by this function's contract.
    unsafe {
        if strides == [1, 1] {
            return copy(to, from, count);
        }
        for index in 0..count as isize {
            copy(to.offset(index * strides[0]), from.offset(index * strides[1]), 1);
        }
    }
}

/// # Safety
/// `from` holds `count` elements at its stride.
pub unsafe fn put_strided<T>(to: *mut T, from: *const T, strides: [isize; 2], count: usize, pe: c_int) {
    if count > 0 {
        let to = strided_on(to, strides[0], count, |lowest, reach| target(lowest, reach, pe));
        // SAFETY: the other side is checked.
        unsafe { copy_strided(to, from, strides, count) }
    }
}

/// # Safety
/// `to` holds `count` elements at its stride.
pub unsafe fn get_strided<T>(to: *mut T, from: *const T, strides: [isize; 2], count: usize, pe: c_int) {
    if count > 0 {
        let from = strided_on(from, strides[1], count, |lowest, reach| source(lowest, reach, pe));
        // SAFETY: the other side is checked.
        unsafe { copy_strided(to, from, strides, count) }
    }
}
