//! Maps. A `shm_map *` is the address of the map's own block, and a reference is private memory.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null;
use std::time::Duration;

use shm_alloc::{Error, Map, MapRef};

use crate::call::{fail, fill, timeout, with_heap_of};
use crate::handle::{Borrower, Handle, on_any_heap};
use crate::roots::{open_named, with_name};

const FOREVER: i64 = -1;

/// `struct shm_map_stats`.
#[repr(C)]
struct MapStats {
    entries: u64,
    bytes: u64,
    max_bytes: u64,
    evictions: u64,
}

/// # Safety
/// As for `Map::from_offset`.
#[inline]
unsafe fn with_map<T>(map: *const c_void, call: impl FnOnce(Map<'static>) -> Result<T, Error>) -> Option<T> {
    // SAFETY: by this function's contract.
    with_heap_of(map, |heap, offset| call(unsafe { Map::from_offset(heap, offset) }?))
}

/// Reports null with a size, and a size that no object has.
///
/// # Safety
/// Otherwise `start` points to `size` bytes that stay as they are during `'a`.
#[inline]
unsafe fn bytes<'a>(start: *const c_void, size: usize) -> Option<&'a [u8]> {
    if size == 0 {
        return Some(&[]);
    }
    let is_sound = !start.is_null() && isize::try_from(size).is_ok();
    // SAFETY: by this function's contract.
    (is_sound || fail(libc::EINVAL, "a key, value or buffer is null, or its size is impossible"))
        .then(|| unsafe { std::slice::from_raw_parts(start.cast(), size) })
}

/// A time that went below zero by arithmetic must not mean for ever.
fn ttl(nanoseconds: i64) -> Option<Option<Duration>> {
    (nanoseconds >= FOREVER || fail(libc::EINVAL, "the time to live is negative, and not SHM_FOREVER"))
        .then(|| timeout(nanoseconds))
}

fn present<T>(found: Option<Option<T>>) -> Option<T> {
    found?.or_else(|| (fail(libc::ENOENT, "the map has no such key"), None).1)
}

on_any_heap!(
    shm_map_find_or_create,
    fn shm_heap_map_find_or_create(on: Handle, name: *const c_char, max_bytes: u64) -> *mut c_void {
        let budget = Some(max_bytes).filter(|&bytes| bytes != 0);
        // SAFETY: the header asks for a string.
        unsafe { open_named(on, name, |heap, name| Ok(<Map>::find_or_create(heap, name, budget)?.offset())) }
    }
);

on_any_heap!(
    shm_map_find,
    fn shm_heap_map_find(on: Handle, name: *const c_char) -> *mut c_void {
        // SAFETY: the header asks for a string.
        unsafe { open_named(on, name, |heap, name| Ok(<Map>::find(heap, name)?.offset())) }
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_get(
    map: *const c_void,
    key: *const c_void,
    key_size: usize,
    buffer: *mut u8,
    capacity: usize,
) -> isize {
    if buffer.is_null() && capacity != 0 {
        return (fail(libc::EINVAL, "the buffer is null"), -1).1;
    }
    // SAFETY: the header asks for a map, a key, and a buffer of that capacity.
    let size = unsafe {
        let copy = |value: &[u8]| {
            if capacity != 0 {
                buffer.copy_from(value.as_ptr(), value.len().min(capacity));
            }
            value.len() as isize
        };
        bytes(key, key_size).and_then(|key| with_map(map, |map| map.read(key, copy)))
    };
    present(size).unwrap_or(-1)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_get_ref(
    map: *const c_void,
    key: *const c_void,
    key_size: usize,
    value: *mut *const u8,
    size: *mut usize,
) -> Option<Box<Borrower<MapRef<'static, [u8]>>>> {
    // SAFETY: the header asks for a map, a key, and null or a place for each result.
    unsafe {
        let found = present(bytes(key, key_size).and_then(|key| with_map(map, |map| map.get_ref(key))));
        let (start, len) = found.as_ref().map_or((null(), 0), |found| (found.as_ptr(), found.len()));
        fill(value, size_of::<usize>(), &start);
        fill(size, size_of::<usize>(), &len);
        found.map(|found| Borrower::new(map, found))
    }
}

#[unsafe(no_mangle)]
extern "C" fn shm_map_unref(reference: Option<Box<Borrower<MapRef<'static, [u8]>>>>) {
    Borrower::close(reference);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_put(
    map: *const c_void,
    key: *const c_void,
    key_size: usize,
    value: *const c_void,
    size: usize,
    ttl_ns: i64,
) -> bool {
    // SAFETY: the header asks for a map, a key and a value.
    let put = || unsafe {
        let (key, value, ttl) = (bytes(key, key_size)?, bytes(value, size)?, ttl(ttl_ns)?);
        with_map(map, |map| map.put(key, value, ttl))
    };
    put().is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_put_if_absent(
    map: *const c_void,
    key: *const c_void,
    key_size: usize,
    value: *const c_void,
    size: usize,
    ttl_ns: i64,
) -> bool {
    // SAFETY: as above.
    let put = || unsafe {
        let (key, value, ttl) = (bytes(key, key_size)?, bytes(value, size)?, ttl(ttl_ns)?);
        with_map(map, |map| map.put_if_absent(key, value, ttl))
    };
    put().is_some_and(|was_absent| was_absent || fail(libc::EEXIST, "the map has this key already"))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_compare_and_swap(
    map: *const c_void,
    key: *const c_void,
    key_size: usize,
    expected: *const c_void,
    expected_size: usize,
    value: *const c_void,
    size: usize,
    ttl_ns: i64,
) -> bool {
    // SAFETY: the header asks for a map, a key, and null or a value twice.
    let swap = || unsafe {
        let optional =
            |start: *const c_void, size| bytes(start, size).map(|bytes| (!start.is_null()).then_some(bytes));
        let (current, new) = (optional(expected, expected_size)?, optional(value, size)?);
        let (key, ttl) = (bytes(key, key_size)?, ttl(ttl_ns)?);
        with_map(map, |map| map.compare_and_swap(key, current, new, ttl))
    };
    swap().is_some_and(|swapped| swapped || fail(libc::EAGAIN, "the key does not have the expected value"))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_add(
    map: *const c_void,
    key: *const c_void,
    key_size: usize,
    delta: i64,
    ttl_ns: i64,
    result: *mut i64,
) -> bool {
    // SAFETY: the header asks for a map, a key, and null or a place for the sum.
    let add = || unsafe {
        let (key, ttl) = (bytes(key, key_size)?, ttl(ttl_ns)?);
        with_map(map, |map| map.add(key, delta, ttl)).map(|sum| fill(result, size_of::<i64>(), &sum))
    };
    add().is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_remove(map: *const c_void, key: *const c_void, key_size: usize) -> bool {
    // SAFETY: the header asks for a map and a key.
    let removed = unsafe { bytes(key, key_size).and_then(|key| with_map(map, |map| map.remove(key))) };
    present(removed.map(|removed| removed.then_some(()))).is_some()
}

type Visit = unsafe extern "C" fn(*const u8, usize, *const u8, usize, *mut c_void) -> c_int;

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_walk(map: *const c_void, visit: Option<Visit>, context: *mut c_void) -> bool {
    let Some(visit) = visit else { return fail(libc::EINVAL, "the function to call for each entry is null") };
    // SAFETY: the header asks for a map, and for a function that takes these arguments.
    let each = |map: Map<'static>| unsafe {
        for entry in map.iter() {
            let (key, value) = entry?;
            if visit(key.as_ptr(), key.len(), value.as_ptr(), value.len(), context) != 0 {
                break;
            }
        }
        Ok(())
    };
    // SAFETY: as above.
    unsafe { with_map(map, each) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_count(map: *const c_void) -> isize {
    // SAFETY: the header asks for a map.
    unsafe { with_map(map, |map| map.count()) }.map_or(-1, |count| count as isize)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_get_stats(map: *const c_void, stats: *mut MapStats, size: usize) -> bool {
    let measure = |map: Map<'static>| {
        let entries = map.count()? as u64;
        Ok(MapStats {
            entries,
            bytes: map.bytes(),
            max_bytes: map.max_bytes().unwrap_or(0),
            evictions: map.evictions(),
        })
    };
    // SAFETY: the header asks for a map, and for a struct of that size.
    unsafe { with_map(map, measure).map(|found| fill(stats, size, &found)) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_map_clear(map: *const c_void) -> bool {
    // SAFETY: the header asks for a map.
    unsafe { with_map(map, |map| map.clear()) }.is_some()
}

on_any_heap!(
    shm_map_destroy,
    fn shm_heap_map_destroy(on: Handle, name: *const c_char) -> bool {
        // SAFETY: the header asks for a string, and gives C callers the contract of `destroy`.
        unsafe { with_name(on, name, |heap, name| <Map>::destroy(heap, name)) }.is_some()
    }
);
