//! From a descriptor to this process's region, without a lock.
//!
//! A descriptor is an address in the file's mapping, where nothing private to a process can live.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use shm_alloc::Heap;

use crate::attach;
use crate::region::Region;
use crate::turn::Turn;

/// More full regions than the address space holds.
const MOST_REGIONS: usize = 1024;

struct Entry {
    /// Null if the entry is vacant. Its Release store publishes `region` to the load in `entry_of`.
    descriptor: AtomicPtr<c_void>,
    region: AtomicPtr<Region>,
}

static ENTRIES: [Entry; MOST_REGIONS] =
    [const { Entry { descriptor: AtomicPtr::new(null_mut()), region: AtomicPtr::new(null_mut()) } }; _];
/// The entries ever used. Relaxed: whatever passes a descriptor to another thread passes this too.
static USED: AtomicUsize = AtomicUsize::new(0);
/// The region of the null descriptor, once it has been used.
static DEFAULT: AtomicPtr<Region> = AtomicPtr::new(null_mut());

#[inline(always)]
fn entry_of(descriptor: *mut c_void) -> Option<&'static Entry> {
    ENTRIES.iter().take(USED.load(Relaxed)).find(|entry| entry.descriptor.load(Acquire) == descriptor)
}

/// Enters the heap that `open` gives, and returns its descriptor.
pub fn insert(open: impl FnOnce() -> Result<(Heap, usize), i32>) -> Result<*mut c_void, i32> {
    let _turn = Turn::take();
    let index =
        ENTRIES.iter().position(|entry| entry.descriptor.load(Relaxed).is_null()).ok_or(libc::EMFILE)?;
    let region = Box::new(Region::new(open()?)?);
    let descriptor = region.descriptor();
    ENTRIES[index].region.store(Box::into_raw(region), Relaxed);
    ENTRIES[index].descriptor.store(descriptor, Release);
    USED.fetch_max(index + 1, Relaxed);
    Ok(descriptor)
}

/// Unmaps a region. The null descriptor's stays.
///
/// # Safety
/// Nothing in this process uses the region any more.
pub unsafe fn remove(descriptor: *mut c_void) -> Result<(), i32> {
    if !descriptor.is_null() {
        let _turn = Turn::take();
        let entry = entry_of(descriptor).ok_or(libc::EINVAL)?;
        entry.descriptor.store(null_mut(), Relaxed);
        // SAFETY: `insert` boxed it, and the turn makes this the only removal.
        drop(unsafe { Box::from_raw(entry.region.load(Relaxed)) });
    }
    Ok(())
}

/// The region, which lives until its caller detaches it.
#[inline(always)]
pub fn find(descriptor: *mut c_void) -> Result<&'static Region, i32> {
    let region = match descriptor.is_null() {
        // Acquire: pairs with the exchange in `create_default`.
        true => {
            Some(DEFAULT.load(Acquire)).filter(|region| !region.is_null()).map_or_else(create_default, Ok)?
        }
        false => entry_of(descriptor).ok_or(libc::EINVAL)?.region.load(Relaxed),
    };
    // SAFETY: it was boxed, and only `remove` frees it.
    Ok(unsafe { &*region })
}

#[cold]
fn create_default() -> Result<*mut Region, i32> {
    let new = Box::into_raw(Box::new(Region::new(attach::private(0)?)?));
    // AcqRel: passes the region to other threads, or gets the one that another thread made.
    Ok(DEFAULT.compare_exchange(null_mut(), new, AcqRel, Acquire).map_or_else(
        |first| {
            // SAFETY: nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
            first
        },
        |_| new,
    ))
}
