//! The standard names of the malloc family. Each leads to libvmalloc, which holds all the state.
//!
//! The contracts are those of the C library's functions.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc_compat::errno;

unsafe extern "C" {
    safe fn _vm_start();
    safe fn _vm_malloc(size: usize) -> *mut c_void;
    safe fn _vm_calloc(count: usize, size: usize) -> *mut c_void;
    safe fn _vm_memalign(align: usize, size: usize) -> *mut c_void;
    fn _vm_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn _vm_free(block: *mut c_void);
    safe fn _vm_usable_size(block: *mut c_void) -> usize;
    safe fn _vm_trim() -> c_int;
    safe fn _vm_mlockall(flags: c_int) -> c_int;
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = _vm_start;

fn page_size() -> usize {
    // SAFETY: a query with no arguments in memory.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut c_void {
    _vm_malloc(size)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    _vm_calloc(count, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the same contract.
    unsafe { _vm_realloc(block, size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: *mut c_void, count: usize, size: usize) -> *mut c_void {
    // SAFETY: the same contract.
    unsafe { _vm_realloc(block, count.saturating_mul(size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: *mut c_void) {
    // SAFETY: the same contract.
    unsafe { _vm_free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cfree(block: *mut c_void) -> c_int {
    // SAFETY: the same contract.
    unsafe { _vm_free(block) };
    0
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    _vm_memalign(align, size)
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    if !align.is_power_of_two() {
        errno::set(libc::EINVAL);
        return std::ptr::null_mut();
    }
    _vm_memalign(align, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(into: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = errno::preserved(|| _vm_memalign(align, size));
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the caller passes a place for the result.
    unsafe { into.write(block) };
    0
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> *mut c_void {
    _vm_memalign(page_size(), size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> *mut c_void {
    _vm_memalign(page_size(), size.max(1).checked_next_multiple_of(page_size()).unwrap_or(usize::MAX))
}

#[unsafe(no_mangle)]
extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    _vm_usable_size(block)
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_pad: usize) -> c_int {
    _vm_trim()
}

#[unsafe(no_mangle)]
extern "C" fn mlockall(flags: c_int) -> c_int {
    _vm_mlockall(flags)
}

/// Threads never wait for each other in the core, so no extra region is made and any limit holds.
#[unsafe(no_mangle)]
extern "C" fn setregmax(limit: c_int) -> c_int {
    // Relaxed: the number is all that it carries.
    static LIMIT: AtomicI32 = AtomicI32::new(64);
    if limit < 0 { LIMIT.load(Relaxed) } else { LIMIT.swap(limit, Relaxed) }
}
