//! `mm_*`. An `MM *` is a boxed pool, of which each forked child has a copy at the same address.

use std::ffi::{c_char, c_int};
use std::io::Write;
use std::ptr::{NonNull, null_mut};

use libc::{gid_t, mode_t, uid_t};

use super::{optional_text, set_lock, set_permission};
use crate::area::MAX_SIZE;
use crate::error::{self, reported};
use crate::pool::Pool;

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_create(size: usize, file: *const c_char) -> *mut Pool {
    // SAFETY: the caller passes null or a C string.
    reported(Pool::new(size, unsafe { optional_text(file) })).map(Box::new).map_or(null_mut(), Box::into_raw)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_destroy(pool: *mut Pool) {
    if !pool.is_null() {
        // SAFETY: it came from `mm_create`, and this process is done with it.
        drop(unsafe { Box::from_raw(pool) });
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_reset(pool: Option<&Pool>) {
    if let Some(pool) = pool {
        // SAFETY: the caller gives up every block.
        unsafe { pool.reset() }
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_permission(pool: Option<&Pool>, mode: mode_t, owner: uid_t, group: gid_t) -> c_int {
    set_permission(pool.map(Pool::lock), mode, owner, group)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_lock(pool: Option<&Pool>, mode: c_int) -> c_int {
    set_lock(pool.map(Pool::lock), Some(mode))
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_unlock(pool: Option<&Pool>) -> c_int {
    set_lock(pool.map(Pool::lock), None)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_malloc(pool: Option<&Pool>, size: usize) -> Option<NonNull<u8>> {
    reported(pool.filter(|_| size != 0)?.allocate(size, false))
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_calloc(pool: Option<&Pool>, number: usize, size: usize) -> Option<NonNull<u8>> {
    let size = number.saturating_mul(size);
    reported(pool.filter(|_| size != 0)?.allocate(size, true))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_strdup(pool: Option<&Pool>, text: *const c_char) -> Option<NonNull<u8>> {
    // SAFETY: the caller passes null or a C string.
    let bytes = unsafe { optional_text(text) }?.to_bytes_with_nul();
    let copy = mm_malloc(pool, bytes.len())?;
    // SAFETY: the block is new and that long.
    unsafe { copy.as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    Some(copy)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_realloc(pool: Option<&Pool>, block: *mut u8, size: usize) -> Option<NonNull<u8>> {
    match NonNull::new(block) {
        // SAFETY: the caller gives up the block.
        Some(block) => reported(unsafe { pool.filter(|_| size != 0)?.resize(block, size) }),
        None => mm_malloc(pool, size),
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_free(pool: Option<&Pool>, block: *mut u8) {
    if let Some(pool) = pool.filter(|_| !block.is_null()) {
        // SAFETY: the caller gives up the block.
        reported(unsafe { pool.free(block) });
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_sizeof(pool: Option<&Pool>, block: *const u8) -> usize {
    pool.filter(|_| !block.is_null()).and_then(|pool| reported(pool.size_of(block))).unwrap_or(usize::MAX)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_available(pool: Option<&Pool>) -> usize {
    pool.map_or(0, Pool::available)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_maxsize() -> usize {
    MAX_SIZE
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_error() -> *mut c_char {
    error::get()
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_display_info(pool: Option<&Pool>) {
    if let Some(pool) = pool {
        let _ = std::io::stderr().write_all(pool.describe().as_bytes());
    }
}
