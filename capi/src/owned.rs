//! Blocks that are tied to the life of a process.

use shm_alloc::Offset;

use crate::handle::{Handle, on_any_heap};

on_any_heap!(
    shm_malloc_owned,
    fn shm_heap_malloc_owned(on: Handle, size: usize) -> Offset {
        on.asking(size, |heap| heap.allocate_owned(size)).unwrap_or_default()
    }
);

on_any_heap!(
    shm_adopt,
    fn shm_heap_adopt(on: Handle, offset: Offset) -> bool {
        // SAFETY: the header gives C callers the contract of `adopt`.
        on.with(|heap| unsafe { heap.adopt(offset) }).is_some()
    }
);

on_any_heap!(
    shm_disown,
    fn shm_heap_disown(on: Handle, offset: Offset) -> bool {
        // SAFETY: the header gives C callers the contract of `disown`.
        on.with(|heap| unsafe { heap.disown(offset) }).is_some()
    }
);
