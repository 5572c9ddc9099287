//! The four groups of C functions, and the conventions that they share.

mod core;
mod global;
mod library;
mod standard;

use std::ffi::{CStr, c_char, c_int};

use libc::{gid_t, mode_t, uid_t};
use rustix::fs::FlockOperation;

use crate::error::reported;
use crate::lock::Lock;

const MM_LOCK_RD: c_int = 0;

/// # Safety
/// `text` is null or a C string that outlives the result.
unsafe fn optional_text<'a>(text: *const c_char) -> Option<&'a CStr> {
    // SAFETY: by this function's contract.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
}

/// Takes the lock in `mode`, or releases it for `None`. 1 for success, else 0.
fn set_lock(lock: Option<&Lock>, mode: Option<c_int>) -> c_int {
    let operation = match mode {
        None => FlockOperation::Unlock,
        Some(MM_LOCK_RD) => FlockOperation::LockShared,
        Some(_) => FlockOperation::LockExclusive,
    };
    lock.and_then(|lock| reported(lock.set(operation))).is_some().into()
}

/// 0 for success, else -1.
fn set_permission(lock: Option<&Lock>, mode: mode_t, owner: uid_t, group: gid_t) -> c_int {
    lock.and_then(|lock| reported(lock.set_permission(mode, owner, group))).map_or(-1, |()| 0)
}
