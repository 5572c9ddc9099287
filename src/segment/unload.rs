//! Telling `dlclose` from `exit`, which run the same destructors. At an exit other threads may still be
//! using the heap, so only the sight of `dlclose` among the callers counts.

use std::ffi::{c_int, c_void};

// The unwinder that Rust's standard library links.
unsafe extern "C" {
    fn _Unwind_Backtrace(visit: extern "C" fn(*mut c_void, &mut bool) -> c_int, found: &mut bool) -> c_int;
    fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
}

pub fn is_inside_dlclose() -> bool {
    extern "C" fn visit(frame: *mut c_void, found: &mut bool) -> c_int {
        // SAFETY: the unwinder has passed this frame.
        *found |= unsafe { _Unwind_GetRegionStart(frame) } == (libc::dlclose as *const ()).addr();
        // Anything but 0 ends the walk.
        (*found).into()
    }
    if cfg!(target_env = "musl") {
        // It never unloads a library.
        return false;
    }
    let mut found = false;
    // SAFETY: `visit` has the type that it asks for.
    unsafe { _Unwind_Backtrace(visit, &mut found) };
    found
}
