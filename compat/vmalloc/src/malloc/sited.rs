//! What `malloc` and its kin become under `-DVMFL`. In a program whose `malloc` is another one,
//! they call that, so a block can always go to a plain `free`.
//!
//! In each, `file` is null or a C string, and the rest is as for the function that it stands for.

use std::ffi::{c_char, c_int};

use super::{allocate, allocate_aligned, free, is_started, resize};
use crate::line::Site;

macro_rules! sited {
    ($(fn $name:ident($($argument:ident),*; $site:ident) $(-> $result:ty)? { $ours:expr, $theirs:expr })*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: usize,)* file: *const c_char, line: c_int) $(-> $result)? {
            // SAFETY: by the contract at the top of this file.
            unsafe {
                let $site = &Site::new(file, line);
                if is_started() { $ours } else { $theirs }
            }
        }
    )*};
}

sited! {
    fn _vm_malloc_at(size; site) -> usize { allocate(size, 0, false, site), libc::malloc(size) as usize }
    fn _vm_calloc_at(count, size; site) -> usize {
        allocate(count.saturating_mul(size), 0, true, site), libc::calloc(count, size) as usize
    }
    fn _vm_memalign_at(align, size; site) -> usize {
        allocate_aligned(align, size, site), libc::memalign(align, size) as usize
    }
    fn _vm_realloc_at(address, size; site) -> usize {
        resize(address, size, site), libc::realloc(address as _, size) as usize
    }
    fn _vm_free_at(address; site) { free(address, site), libc::free(address as _) }
}
