//! The classic functions, whose Rust forms have the same names and contracts.

use std::ffi::{c_char, c_void};

use shm_alloc::Offset;

use crate::call::to_path;

macro_rules! export {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the header gives C callers the contract of the Rust function.
            unsafe { shm_alloc::$name($($argument),*) }
        }
    )*};
}

export! {
    fn get_mapping_size_needed_by_shm() -> usize;
    fn get_shm_max_allocatable_size() -> usize;
    fn get_shm_min_allocatable_size() -> usize;
    fn get_sizeof_block_header() -> usize;
    fn get_shm_user_base() -> *mut c_void;
    fn shm_deinit();
    fn shm_malloc(size: usize) -> Offset;
    fn shm_calloc(count: usize, size: usize) -> Offset;
    fn shm_aligned_alloc(alignment: usize, size: usize) -> Offset;
    fn shm_realloc(offset: Offset, size: usize) -> Offset;
    fn shm_free(offset: Offset);
    fn shm_usable_size(offset: Offset) -> usize;
    fn ptr_malloc(size: usize) -> *mut c_void;
    fn ptr_calloc(count: usize, size: usize) -> *mut c_void;
    fn ptr_realloc(pointer: *mut c_void, size: usize) -> *mut c_void;
    fn ptr_free(pointer: *mut c_void);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_init(address: *mut c_void, file: *const c_char) -> bool {
    // SAFETY: the header requires null or a C string, and the contract of the Rust function.
    unsafe { shm_alloc::shm_init(address, to_path(file)) }
}

#[unsafe(no_mangle)]
extern "C" fn shm_last_error() -> *const c_char {
    shm_alloc::ffi::last_error_ptr()
}
