//! Protecting and retiring the blocks of a program's own structures.

use shm_alloc::ffi::{protect, unprotect};
use shm_alloc::{AtomicOffset, Offset};

use crate::call::{fail, with_placed};
use crate::handle::{Handle, on_any_heap};

fn matched(outcome: Option<bool>) -> bool {
    outcome.is_some_and(|matched| matched || fail(libc::EAGAIN, "the word does not hold the expected offset"))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_protect(word: *const AtomicOffset) -> Offset {
    // SAFETY: the header asks for an atomic offset.
    let block = unsafe { with_placed(word, protect) };
    if block == Some(Offset::NULL) {
        fail(libc::ENOENT, "the word holds no offset");
    }
    block.unwrap_or_default()
}

on_any_heap!(
    shm_unprotect,
    fn shm_heap_unprotect(on: Handle, block: Offset) -> bool {
        // SAFETY: the header asks that the caller is done with the block.
        block.is_null() || on.with(|heap| unsafe { unprotect(heap, block) }).is_some()
    }
);

on_any_heap!(
    shm_retire,
    fn shm_heap_retire(on: Handle, block: Offset) -> bool {
        // SAFETY: the header gives C callers the contract of `retire`.
        on.with(|heap| unsafe { heap.retire(block) }).is_some()
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_compare_and_link(
    word: *const AtomicOffset,
    expected: Offset,
    block: Offset,
) -> bool {
    // SAFETY: the header gives C callers the contract of `compare_and_link`.
    matched(unsafe { with_placed(word, |heap, word| heap.compare_and_link(word, expected, block)) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_compare_and_retire(
    word: *const AtomicOffset,
    block: Offset,
    desired: Offset,
) -> bool {
    // SAFETY: the header gives C callers the contract of `compare_and_retire`.
    matched(unsafe { with_placed(word, |heap, word| heap.compare_and_retire(word, block, desired)) })
}
