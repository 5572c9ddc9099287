//! `mm_lib_*` and `mm_version`.

use std::ffi::{CStr, c_char, c_int, c_uint};

use super::optional_text;
use crate::error;

#[repr(C)]
pub struct Version {
    hex: c_int,
    spellings: [*const c_char; 7],
}

// SAFETY: the pointers are to constants.
unsafe impl Sync for Version {}

/// The release whose interface this is, in the forms that programs print and parse.
#[unsafe(no_mangle)]
pub static mm_version: Version = Version {
    hex: 0x104202,
    spellings: [
        c"1.4.2".as_ptr(),
        c"1.4.2 (15-Aug-2006)".as_ptr(),
        c"This is OSSP mm, Version 1.4.2 (15-Aug-2006)".as_ptr(),
        c"OSSP mm 1.4.2 (15-Aug-2006)".as_ptr(),
        c"OSSP mm/1.4.2".as_ptr(),
        c"@(#)OSSP mm 1.4.2 (15-Aug-2006)".as_ptr(),
        c"$Id: OSSP mm 1.4.2 (15-Aug-2006) $".as_ptr(),
    ],
};

#[unsafe(no_mangle)]
pub extern "C" fn mm_lib_version() -> c_int {
    mm_version.hex
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mm_lib_error_set(kind: c_uint, text: *const c_char) {
    // SAFETY: the caller passes null or a C string. It is copied because it may be the present error.
    let text = unsafe { optional_text(text) }.map(CStr::to_owned);
    error::set(kind, text.as_deref().map(CStr::to_bytes));
}

#[unsafe(no_mangle)]
pub extern "C" fn mm_lib_error_get() -> *mut c_char {
    error::get()
}
