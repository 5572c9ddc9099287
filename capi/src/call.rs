//! What every entry point needs: the process-wide heap, C's way to fail, and C's argument types.

use std::ffi::{CStr, OsStr, c_char};
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use shm_alloc::ffi::{report_error, report_error_text, report_refusal};
use shm_alloc::{Error, Heap, Offset};

/// Runs `call` on the process-wide heap, and reports its failure.
pub fn with_heap<T>(call: impl FnOnce(&'static Heap) -> Result<T, Error>) -> Option<T> {
    Heap::global().ok_or(Error::NotInitialized).and_then(call).map_err(report_error).ok()
}

/// As `with_heap`, for a call on something at `address`. It also gets the offset.
#[inline]
pub fn with_heap_of<A, T>(
    address: *const A,
    call: impl FnOnce(&'static Heap, Offset) -> Result<T, Error>,
) -> Option<T> {
    with_heap(|heap| call(heap, heap.offset_of(address)))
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

/// Runs `call` on a handle in private memory, which is good only while its heap is open.
pub fn with_handle<H, T>(handle: Option<&H>, call: impl FnOnce(&H) -> Result<T, Error>) -> Option<T> {
    with_heap(|_| call(handle.ok_or(Error::Foreign)?))
}

/// Drops a handle. One that has outlived the heap is leaked.
pub fn close_handle<H>(handle: Option<Box<H>>) {
    if Heap::global().is_none() {
        std::mem::forget(handle);
    }
}

/// `None` for a negative number.
pub fn timeout(nanoseconds: i64) -> Option<Duration> {
    nanoseconds.try_into().ok().map(Duration::from_nanos)
}

/// As `with_heap`, for a call that asks for `size` bytes.
pub fn asking<T>(size: usize, call: impl FnOnce(&'static Heap) -> Result<T, Error>) -> Option<T> {
    Heap::global()
        .ok_or(Error::NotInitialized)
        .and_then(call)
        .map_err(|error| report_refusal(error, size))
        .ok()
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
