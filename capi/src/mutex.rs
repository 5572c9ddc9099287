//! Locks that the program places in its own blocks.

use std::ffi::c_int;

use shm_alloc::ffi::unlock;
use shm_alloc::{ShmMutex, ShmMutexGuard};

use crate::call::{timeout, with_placed};

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_mutex_lock(mutex: *const ShmMutex<()>, timeout_ns: i64) -> c_int {
    // SAFETY: the header asks for a lock.
    let holder_died = unsafe {
        with_placed(mutex, |heap, mutex| {
            let guard = match timeout(timeout_ns) {
                None => mutex.lock(heap),
                Some(time) if time.is_zero() => mutex.try_lock(heap),
                Some(time) => mutex.lock_timeout(heap, time),
            };
            Ok(ShmMutexGuard::holder_died(&std::mem::ManuallyDrop::new(guard?)))
        })
    };
    holder_died.map_or(-1, c_int::from)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_mutex_unlock(mutex: *const ShmMutex<()>) -> bool {
    // SAFETY: the header asks for a lock.
    unsafe { with_placed(mutex, unlock) }.is_some()
}
