//! `mm_core_*`.

use std::ffi::{c_char, c_int, c_void};

use libc::{gid_t, mode_t, uid_t};

use super::{optional_text, set_lock, set_permission};
use crate::area::{Area, MAX_SIZE};
use crate::error::reported;

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_core_create(size: usize, file: *const c_char) -> *mut c_void {
    // SAFETY: the caller passes null or a C string.
    reported(Area::new(size, unsafe { optional_text(file) })).map(Area::into_memory).unwrap_or_default()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_core_delete(core: *mut c_void) {
    // SAFETY: the caller passes null or a core that this process is done with. Each process drops a
    // copy, which closes its own descriptor and mapping and leaves the shared bytes alone.
    drop(unsafe { Area::at(core).map(|area| std::ptr::read(area)) });
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_core_permission(
    core: *mut c_void,
    mode: mode_t,
    owner: uid_t,
    group: gid_t,
) -> c_int {
    // SAFETY: the caller passes null or a core.
    set_permission(unsafe { Area::at(core) }.map(|area| &area.lock), mode, owner, group)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_core_lock(core: *const c_void, mode: c_int) -> c_int {
    // SAFETY: the caller passes null or a core.
    set_lock(unsafe { Area::at(core) }.map(|area| &area.lock), Some(mode))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_core_unlock(core: *const c_void) -> c_int {
    // SAFETY: the caller passes null or a core.
    set_lock(unsafe { Area::at(core) }.map(|area| &area.lock), None)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_core_size(core: *const c_void) -> usize {
    // SAFETY: the caller passes null or a core.
    unsafe { Area::at(core) }.map_or(0, |area| area.size)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_core_maxsegsize() -> usize {
    MAX_SIZE
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_core_align2page(size: usize) -> usize {
    size.checked_next_multiple_of(rustix::param::page_size()).unwrap_or(0)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_core_align2word(size: usize) -> usize {
    size.checked_next_multiple_of(size_of::<usize>()).unwrap_or(0)
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_core_align2click(size: usize) -> usize {
    mm_core_align2word(size)
}
