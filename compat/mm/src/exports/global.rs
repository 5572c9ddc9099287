//! `MM_*`: the `mm_*` functions on one process-wide pool.

use std::ffi::{c_char, c_int};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use libc::{gid_t, mode_t, uid_t};

use super::standard::*;
use crate::pool::Pool;

/// Release where it is set and Acquire where it is read, to pass the pool between threads.
static POOL: AtomicPtr<Pool> = AtomicPtr::new(null_mut());

#[inline(always)]
fn pool() -> Option<&'static Pool> {
    // SAFETY: it lives until `MM_destroy`, whose caller vouches that no other call is running.
    unsafe { POOL.load(Acquire).as_ref() }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn MM_create(size: usize, file: *const c_char) -> c_int {
    if pool().is_some() {
        return 0;
    }
    // SAFETY: the caller passes null or a C string.
    let new = unsafe { mm_create(size, file) };
    if POOL.compare_exchange(null_mut(), new, AcqRel, Acquire).is_err() {
        // SAFETY: nobody else has seen it.
        unsafe { mm_destroy(new) };
        return 0;
    }
    (!new.is_null()).into()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn MM_destroy() {
    // SAFETY: this process is done with the pool.
    unsafe { mm_destroy(POOL.swap(null_mut(), AcqRel)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn MM_reset() {
    // SAFETY: the caller gives up every block.
    unsafe { mm_reset(pool()) }
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_permission(mode: mode_t, owner: uid_t, group: gid_t) -> c_int {
    mm_permission(pool(), mode, owner, group)
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_lock(mode: c_int) -> c_int {
    mm_lock(pool(), mode)
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_unlock() -> c_int {
    mm_unlock(pool())
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_malloc(size: usize) -> Option<NonNull<u8>> {
    mm_malloc(pool(), size)
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_calloc(number: usize, size: usize) -> Option<NonNull<u8>> {
    mm_calloc(pool(), number, size)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn MM_strdup(text: *const c_char) -> Option<NonNull<u8>> {
    // SAFETY: the caller passes null or a C string.
    unsafe { mm_strdup(pool(), text) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn MM_realloc(block: *mut u8, size: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller gives up the block.
    unsafe { mm_realloc(pool(), block, size) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn MM_free(block: *mut u8) {
    // SAFETY: the caller gives up the block.
    unsafe { mm_free(pool(), block) }
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_sizeof(block: *const u8) -> usize {
    mm_sizeof(pool(), block)
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_available() -> usize {
    pool().map_or(usize::MAX, Pool::available)
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_maxsize() -> usize {
    mm_maxsize()
}

#[unsafe(no_mangle)]
pub extern "C" fn MM_error() -> *mut c_char {
    mm_error()
}
