//! The blocks of a heap that a handle names. `classic.rs` serves the process-wide heap, with no handle to test.

use std::ffi::c_void;

use shm_alloc::Offset;
use shm_alloc::ffi::reallocate_or_free;

use crate::handle::Handle;

#[unsafe(no_mangle)]
extern "C" fn shm_heap_base(on: Handle) -> *mut c_void {
    on.heap().map_or(std::ptr::null_mut(), |heap| heap.base().as_ptr().cast())
}

#[unsafe(no_mangle)]
extern "C" fn shm_heap_malloc(on: Handle, size: usize) -> Offset {
    on.asking(size, |heap| heap.allocate(size)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn shm_heap_calloc(on: Handle, count: usize, size: usize) -> Offset {
    let total = count.saturating_mul(size);
    on.asking(total, |heap| heap.allocate_zeroed(total)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn shm_heap_aligned_alloc(on: Handle, alignment: usize, size: usize) -> Offset {
    on.asking(size, |heap| heap.allocate_aligned(size, alignment)).unwrap_or_default()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_heap_realloc(on: Handle, offset: Offset, size: usize) -> Offset {
    // SAFETY: the header gives C callers the contract of `reallocate`.
    on.asking(size, |heap| unsafe { reallocate_or_free(heap, offset, size) }).unwrap_or_default()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_heap_free(on: Handle, offset: Offset) {
    if !offset.is_null() {
        // SAFETY: the header gives C callers the contract of `free`.
        on.with(|heap| unsafe { heap.free(offset) });
    }
}

#[unsafe(no_mangle)]
extern "C" fn shm_heap_usable_size(on: Handle, offset: Offset) -> usize {
    if offset.is_null() { 0 } else { on.with(|heap| heap.usable_size(offset)).unwrap_or(0) }
}
