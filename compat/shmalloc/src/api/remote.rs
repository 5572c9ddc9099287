//! From a symmetric address and a PE to a pointer in this process.

use std::ffi::c_int;
use std::ptr;

use crate::failure::misuse;
use crate::pe::Pe;

/// The `count` elements that `pe` has in the place of those at `local`, for writing.
#[inline]
pub fn target<T>(local: *const T, count: usize, pe: c_int) -> *mut T {
    let len = count.saturating_mul(size_of::<T>());
    Pe::get()
        .space
        .locate(local.cast(), len, pe as usize)
        .unwrap_or_else(|| refuse(local.cast(), len, pe))
        .cast()
}

/// As [`target`], for reading.
#[inline]
pub fn source<T>(local: *const T, count: usize, pe: c_int) -> *mut T {
    let len = count.saturating_mul(size_of::<T>());
    let found = Pe::get().space.locate_source(local.cast(), len, pe as usize);
    found.unwrap_or_else(|| refuse(local.cast(), len, pe)).cast()
}

#[cold]
fn refuse(local: *const u8, len: usize, pe: c_int) -> ! {
    let (me, pes) = (Pe::get().me(), Pe::get().meeting.job.pes());
    if pe as usize >= pes {
        misuse(format_args!("PE {me}: there is no PE {pe} in a job of {pes}"));
    }
    misuse(format_args!(
        "PE {me}: the {len} bytes at {local:p} are not in the symmetric heap or a global variable"
    ))
}

export!(["shmem_ptr"] (local: *const u8, pe: c_int) -> *mut u8 {
    Pe::get().space.locate_source(local, 1, pe as usize).unwrap_or(ptr::null_mut())
});

export!(["shmem_addr_accessible"] (local: *const u8, pe: c_int) -> c_int {
    Pe::get().space.locate_source(local, 1, pe as usize).is_some().into()
});
