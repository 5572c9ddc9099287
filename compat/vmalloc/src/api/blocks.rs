//! Allocating, resizing and freeing. The forms that end in `_at` are those of `-DVMFL`.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::null;

use super::regions::vmclose;
use super::status;
use crate::abi::{MTBEST, RSCOPY, RSMOVE, RSZERO};
use crate::lifecycle;
use crate::line::Site;
use crate::region::Region;
use crate::standard::heap_discipline;

#[unsafe(no_mangle)]
extern "C" fn vmalloc(region: Option<&Region>, size: usize) -> usize {
    vmalign(region, size, 0)
}

#[unsafe(no_mangle)]
extern "C" fn vmalign(region: Option<&Region>, size: usize, align: usize) -> usize {
    // SAFETY: there is no file name.
    unsafe { _vm_align_at(region, size, align, null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _vm_align_at(
    region: Option<&Region>,
    size: usize,
    align: usize,
    file: *const c_char,
    line: c_int,
) -> usize {
    // SAFETY: by the contract of the interface.
    region.and_then(|region| region.allocate(size, align, unsafe { Site::new(file, line) })).unwrap_or(0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmresize(region: Option<&Region>, address: usize, size: usize, how: c_int) -> usize {
    // SAFETY: there is no file name.
    unsafe { _vm_resize_at(region, address, size, how, null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _vm_resize_at(
    region: Option<&Region>,
    address: usize,
    size: usize,
    how: c_int,
    file: *const c_char,
    line: c_int,
) -> usize {
    // SAFETY: by the contract of the interface.
    region.and_then(|region| region.resize(address, size, how, unsafe { Site::new(file, line) })).unwrap_or(0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmfree(region: Option<&Region>, address: usize) -> c_int {
    // SAFETY: there is no file name.
    unsafe { _vm_release_at(region, address, null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _vm_release_at(
    region: Option<&Region>,
    address: usize,
    file: *const c_char,
    line: c_int,
) -> c_int {
    // SAFETY: by the contract of the interface.
    status(region.is_some_and(|region| region.free(address, unsafe { Site::new(file, line) })))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmstrdup(region: Option<&Region>, text: *const c_char) -> usize {
    // SAFETY: by the contract of the interface.
    unsafe { _vm_strdup_at(region, text, null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _vm_strdup_at(
    region: Option<&Region>,
    text: *const c_char,
    file: *const c_char,
    line: c_int,
) -> usize {
    if text.is_null() {
        return 0;
    }
    // SAFETY: by the contract of the interface; the copy goes to a new block of its length.
    unsafe {
        let len = CStr::from_ptr(text).count_bytes() + 1;
        let copy = _vm_align_at(region, len, 0, file, line);
        if copy != 0 {
            (copy as *mut c_char).copy_from_nonoverlapping(text, len);
        }
        copy
    }
}

/// The size for `vmnewof` and `vmoldof`. An overflow gives one that no region grants.
#[unsafe(no_mangle)]
extern "C" fn _vm_array_size(count: usize, each: usize, extra: usize) -> usize {
    count.saturating_mul(each).saturating_add(extra)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmgetmem(region: *const Region, address: usize, size: usize) -> usize {
    // SAFETY: by the contract of the interface; the discipline is static.
    unsafe {
        match (region.is_null(), address, size) {
            (true, 0, 0) => lifecycle::open(heap_discipline(), MTBEST, 0).map_or(0, |region| region as usize),
            (false, 0, 0) => {
                vmclose(region);
                0
            }
            _ => vmresize(region.as_ref(), address, size, RSMOVE | RSCOPY | RSZERO),
        }
    }
}
