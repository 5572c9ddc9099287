//! Named roots.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;

use shm_alloc::{Error, Heap, Offset};

use crate::call::fail;
use crate::handle::{Handle, on_any_heap};

/// Null becomes the empty name, which is refused.
///
/// # Safety
/// `name` is null or a C string that outlives `'a`.
unsafe fn to_name<'a>(name: *const c_char) -> &'a [u8] {
    // SAFETY: by this function's contract.
    if name.is_null() { b"" } else { unsafe { CStr::from_ptr(name) }.to_bytes() }
}

/// As `Handle::with`, for a call that takes a name.
///
/// # Safety
/// `name` is null or a C string.
pub unsafe fn with_name<T>(
    on: Handle,
    name: *const c_char,
    call: impl FnOnce(&'static Heap, &[u8]) -> Result<T, Error>,
) -> Option<T> {
    // SAFETY: by this function's contract.
    on.with(|heap| call(heap, unsafe { to_name(name) }))
}

/// The address of the queue, topic or map whose offset `find` gives, or null.
///
/// # Safety
/// `name` is null or a C string.
pub unsafe fn open_named(
    on: Handle,
    name: *const c_char,
    find: impl FnOnce(&'static Heap, &[u8]) -> Result<Offset, Error>,
) -> *mut c_void {
    // SAFETY: by this function's contract.
    unsafe { with_name(on, name, |heap, name| Ok(heap.pointer(find(heap, name)?).cast())) }
        .unwrap_or(null_mut())
}

on_any_heap!(
    shm_root_get,
    fn shm_heap_root_get(on: Handle, name: *const c_char) -> Offset {
        // SAFETY: the header asks for a string.
        unsafe { with_name(on, name, |heap, name| heap.root(name)?.ok_or(Error::NoSuchRoot)) }
            .unwrap_or_default()
    }
);

on_any_heap!(
    shm_root_set,
    fn shm_heap_root_set(on: Handle, name: *const c_char, offset: Offset) -> bool {
        // SAFETY: the header asks for a string.
        unsafe { with_name(on, name, |heap, name| heap.set_root(name, offset)) }.is_some()
    }
);

on_any_heap!(
    shm_root_compare_exchange,
    fn shm_heap_root_compare_exchange(
        on: Handle,
        name: *const c_char,
        expected: Option<&mut Offset>,
        desired: Offset,
    ) -> bool {
        let Some(expected) = expected else {
            return fail(libc::EINVAL, "the pointer to the expected offset is null");
        };
        // SAFETY: the header asks for a string.
        match unsafe {
            with_name(on, name, |heap, name| heap.compare_exchange_root(name, *expected, desired))
        } {
            Some(Err(found)) => {
                *expected = found;
                fail(libc::EAGAIN, "the root does not hold the expected offset")
            }
            outcome => outcome.is_some(),
        }
    }
);

on_any_heap!(
    shm_root_remove,
    fn shm_heap_root_remove(on: Handle, name: *const c_char) -> Offset {
        // SAFETY: the header asks for a string.
        unsafe { with_name(on, name, |heap, name| heap.remove_root(name)?.ok_or(Error::NoSuchRoot)) }
            .unwrap_or_default()
    }
);

on_any_heap!(
    shm_root_find_or_create,
    fn shm_heap_root_find_or_create(
        on: Handle,
        name: *const c_char,
        size: usize,
        init: Option<unsafe extern "C" fn(*mut c_void, *mut c_void)>,
        context: *mut c_void,
    ) -> Offset {
        // SAFETY: the header asks for a string, and for a function that takes these arguments.
        unsafe {
            let fill = |bytes: &mut [u8]| init.map_or((), |init| init(bytes.as_mut_ptr().cast(), context));
            on.asking(size, |heap| heap.find_or_create_block(to_name(name), size, fill)).unwrap_or_default()
        }
    }
);

on_any_heap!(
    shm_root_list,
    fn shm_heap_root_list(
        on: Handle,
        visit: Option<unsafe extern "C" fn(*const c_char, Offset, *mut c_void) -> c_int>,
        context: *mut c_void,
    ) -> bool {
        let Some(visit) = visit else {
            return fail(libc::EINVAL, "the function to call for each root is null");
        };
        let Some(roots) = on.with(|heap| Ok(heap.roots())) else { return false };
        for mut root in roots {
            root.name.push(0);
            // SAFETY: the header asks for a function that takes these arguments.
            if unsafe { visit(root.name.as_ptr().cast(), root.offset, context) } != 0 {
                break;
            }
        }
        true
    }
);
