//! Telling a process from the copy that `fork` makes of it, without a system call.
//!
//! Neither a pid nor a record in the heap would do: a descendant may get those of a dead ancestor.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use crate::Error;
use crate::segment::{ForkWiped, Zeroable, is_inside_dlclose};

/// This process's generation, or 0 until it asks.
struct Current(AtomicU64);

// SAFETY: one atomic integer.
unsafe impl Zeroable for Current {}

/// Null or leaked. AcqRel and Acquire publish the page.
static CURRENT: AtomicPtr<ForkWiped<Current>> = AtomicPtr::new(null_mut());

/// A child inherits this, and so counts on from its ancestors.
static LATEST: AtomicU64 = AtomicU64::new(0);

#[used]
// SAFETY: the section holds pointers to functions without arguments.
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = free_if_unloaded;

extern "C" fn free_if_unloaded() {
    if !CURRENT.load(Acquire).is_null() && is_inside_dlclose() {
        // SAFETY: `begin` boxed it, and no thread runs the library's code any more.
        drop(unsafe { Box::from_raw(CURRENT.swap(null_mut(), AcqRel)) });
    }
}

/// A number above 0 that differs from that of each of this process's ancestors.
#[inline]
pub fn generation() -> Result<u64, Error> {
    // SAFETY: the pointer is null or leaked. Relaxed: the number publishes nothing.
    match unsafe { CURRENT.load(Acquire).as_ref() }.map_or(0, |current| current.0.load(Relaxed)) {
        0 => begin(),
        known => Ok(known),
    }
}

#[cold]
fn begin() -> Result<u64, Error> {
    if CURRENT.load(Acquire).is_null() {
        let page = Box::into_raw(Box::new(ForkWiped::new().map_err(|_| Error::Backing)?));
        if CURRENT.compare_exchange(null_mut(), page, AcqRel, Acquire).is_err() {
            // SAFETY: boxed above, and never published.
            drop(unsafe { Box::from_raw(page) });
        }
    }
    // SAFETY: leaked above, or by another thread.
    let current = unsafe { &*CURRENT.load(Acquire) };
    let fresh = LATEST.fetch_add(1, Relaxed) + 1;
    // AcqRel: the count is raised before anyone uses the number.
    Ok(current.0.compare_exchange(0, fresh, AcqRel, Acquire).err().unwrap_or(fresh))
}
