//! Shared values and cells. A hold is named by the offset of the value's bytes.

use std::ffi::c_char;
use std::ptr::null;

use shm_alloc::ffi::{into_hold, new_hold, release, with_hold};
use shm_alloc::{Error, Heap, Offset, ShmArc, ShmCell};

use crate::call::{fail, fill, with_placed};
use crate::handle::{Handle, on_any_heap};
use crate::roots::with_name;

type Cell = ShmCell<[u8]>;
type Value = ShmArc<'static, [u8]>;

/// As `with_hold`, where null stands for no value.
///
/// # Safety
/// As for `with_hold`.
unsafe fn with_optional<T>(
    heap: &'static Heap,
    value: Offset,
    work: impl FnOnce(Option<&Value>) -> Result<T, Error>,
) -> Result<T, Error> {
    // SAFETY: by this function's contract.
    if value.is_null() { work(None) } else { unsafe { with_hold(heap, value, |value| work(Some(value))) } }
}

fn hold_of(value: Option<Value>) -> Result<Offset, Error> {
    value.map_or(Ok(Offset::NULL), into_hold)
}

on_any_heap!(
    shm_shared_alloc,
    fn shm_heap_shared_alloc(on: Handle, size: usize) -> Offset {
        on.asking(size, |heap| new_hold(heap, size)).unwrap_or_default()
    }
);

on_any_heap!(
    shm_shared_size,
    fn shm_heap_shared_size(on: Handle, value: Offset) -> isize {
        // SAFETY: the header asks that the caller's hold lasts through the call.
        on.with(|heap| unsafe { with_hold(heap, value, |value| Ok(value.len() as isize)) }).unwrap_or(-1)
    }
);

on_any_heap!(
    shm_hold,
    fn shm_heap_hold(on: Handle, value: Offset) -> bool {
        // SAFETY: as above.
        on.with(|heap| unsafe { with_hold(heap, value, |value| into_hold(ShmArc::try_clone(value)?)) })
            .is_some()
    }
);

on_any_heap!(
    shm_release,
    fn shm_heap_release(on: Handle, value: Offset) -> bool {
        // SAFETY: the header asks that the caller is done with the hold.
        value.is_null() || on.with(|heap| unsafe { release(heap, value) }).is_some()
    }
);

on_any_heap!(
    shm_cell_find_or_create,
    fn shm_heap_cell_find_or_create(on: Handle, name: *const c_char) -> *const Cell {
        // SAFETY: the header asks for a string.
        unsafe { with_name(on, name, |heap, name| heap.find_or_create(name, Cell::new)) }
            .map_or(null(), |cell| cell)
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_cell_load(cell: *const Cell) -> Offset {
    // SAFETY: the header asks for a cell.
    let loaded = unsafe { with_placed(cell, |heap, cell| hold_of(cell.load(heap)?)) };
    if loaded == Some(Offset::NULL) {
        fail(libc::ENOENT, "the cell is empty");
    }
    loaded.unwrap_or_default()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_cell_store(cell: *const Cell, value: Offset) -> bool {
    // SAFETY: the header asks for a cell, and that the caller's hold lasts through the call.
    unsafe { with_placed(cell, |heap, cell| with_optional(heap, value, |value| cell.store(heap, value))) }
        .is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_cell_swap(cell: *const Cell, value: Offset, old: *mut Offset) -> bool {
    if old.is_null() {
        return fail(libc::EINVAL, "the pointer for the old value is null");
    }
    // SAFETY: as above, and for a place for the offset.
    unsafe {
        let swapped =
            with_placed(cell, |heap, cell| with_optional(heap, value, |new| hold_of(cell.swap(heap, new)?)));
        fill(old, size_of::<Offset>(), &swapped.unwrap_or_default());
        swapped.is_some()
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_cell_compare_and_swap(cell: *const Cell, expected: Offset, desired: Offset) -> bool {
    // SAFETY: the header asks for a cell, and that the caller's holds last through the call.
    let swapped = unsafe {
        with_placed(cell, |heap, cell| {
            with_optional(heap, expected, |current| {
                with_optional(heap, desired, |new| cell.compare_and_swap(heap, current, new))
            })
        })
    };
    swapped.is_some_and(|swapped| swapped || fail(libc::EAGAIN, "the cell does not have the expected value"))
}
