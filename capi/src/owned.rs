//! Blocks that are tied to the life of a process.

use shm_alloc::Offset;

use crate::call::{asking, with_heap};

#[unsafe(no_mangle)]
extern "C" fn shm_malloc_owned(size: usize) -> Offset {
    asking(size, |heap| heap.allocate_owned(size)).unwrap_or_default()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_adopt(offset: Offset) -> bool {
    // SAFETY: the header gives C callers the contract of `adopt`.
    with_heap(|heap| unsafe { heap.adopt(offset) }).is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_disown(offset: Offset) -> bool {
    // SAFETY: the header gives C callers the contract of `disown`.
    with_heap(|heap| unsafe { heap.disown(offset) }).is_some()
}
