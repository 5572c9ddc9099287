//! What every entry point needs: the heap of an address, C's way to fail, and C's argument types.

use std::ffi::{CStr, OsStr, c_char};
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use shm_alloc::ffi::report_error_text;
use shm_alloc::{Error, Heap, Offset};

use crate::handle::Handle;

/// Runs `call` on the heap that `address` lies in and on its offset there, and reports its failure.
#[inline]
pub fn with_heap_of<A, T>(
    address: *const A,
    call: impl FnOnce(&'static Heap, Offset) -> Result<T, Error>,
) -> Option<T> {
    Handle::around(address.addr()).with(|heap| call(heap, heap.offset_of(address)))
}

/// As `with_heap_of`, for a `T` that the program has placed in a block.
///
/// # Safety
/// If `address` is aligned and lies in the heap, a `T` is there for the length of the call.
#[inline]
pub unsafe fn with_placed<T, R>(
    address: *const T,
    call: impl FnOnce(&'static Heap, &T) -> Result<R, Error>,
) -> Option<R> {
    with_heap_of(address, |heap, offset| {
        let end = heap.mapping().cast::<u8>().addr().get() + heap.mapping().len();
        if !address.is_aligned()
            || offset.is_null()
            || offset.get() >= (end - heap.base().addr().get()) as u64
        {
            return Err(Error::Foreign);
        }
        // SAFETY: by this function's contract and the test above.
        call(heap, unsafe { &*address })
    })
}

/// `None` for a negative number.
pub fn timeout(nanoseconds: i64) -> Option<Duration> {
    nanoseconds.try_into().ok().map(Duration::from_nanos)
}

/// Reports a failure, and gives C's false.
pub fn fail(errno: i32, cause: impl Display) -> bool {
    report_error_text(errno, &cause.to_string());
    false
}

/// # Safety
/// `path` is null or a C string that outlives `'a`.
pub unsafe fn to_path<'a>(path: *const c_char) -> Option<&'a Path> {
    // SAFETY: by this function's contract.
    (!path.is_null()).then(|| Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes())))
}

/// Fills the caller's struct of `size` bytes, which an older or newer header may have declared
/// shorter or longer than `T`. Fields that this version does not know become zero.
///
/// # Safety
/// `out` is null or points to `size` writable bytes, and `T` has no padding.
pub unsafe fn fill<T>(out: *mut T, size: usize, value: &T) {
    if !out.is_null() {
        // SAFETY: by this function's contract, and no more is read than `value` has.
        unsafe {
            out.cast::<u8>().write_bytes(0, size);
            out.cast::<u8>()
                .copy_from_nonoverlapping(std::ptr::from_ref(value).cast(), size.min(size_of::<T>()));
        }
    }
}
