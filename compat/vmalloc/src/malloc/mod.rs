//! The malloc family, under names that replace nothing.
//!
//! By default, blocks up to 1 MiB come from a private heap of the lock-free core. Larger ones come
//! from the arena of `Vmheap`, which gives them exact sizes, grows them without a copy, and returns
//! them to the system, unless `recycling` wants them in the core. With a method or a check switched on, everything goes through `Vmregion`.

mod options;
mod pin;
mod sited;
mod start;

use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::Heap;
use shm_alloc_compat::errno;

pub use start::{adjust_gate, is_started, region};

use crate::abi::{self, ALIGN};
use crate::line::Site;
use crate::recycling::{self, LARGEST_CACHED};
use crate::region::Region;
use crate::standard::HEAP;
use crate::{pages, survey};
use start::fast;

/// Whether `address` is null or could be a large block of the core, which starts on a multiple of 64 KiB.
#[inline(always)]
fn is_round(address: usize) -> bool {
    address.is_multiple_of(1 << 16)
}

/// The usable size of the core's block at `address`.
fn size_in_core(heap: &Heap, address: usize) -> Option<usize> {
    heap.usable_size(heap.offset_of(address as *const u8)).ok()
}

/// Starts if need be, and counts a call for `period` and `start`. Returns whether to keep blocks.
fn begin() -> bool {
    // Relaxed: only counts.
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let Some(options) = start::options() else { return false };
    if options.period | options.start != 0 && region().flags() & abi::MTDEBUG != 0 {
        let since = (CALLS.fetch_add(1, Relaxed) + 1).checked_sub(options.start);
        if since.is_some_and(|calls| calls.is_multiple_of(options.period.max(1))) {
            region().check();
        }
    }
    options.keep
}

/// Runs `work`, and leaves `errno` as it was unless the result is null.
fn or_enomem(work: impl FnOnce() -> Option<usize>) -> usize {
    errno::preserved(work).unwrap_or_else(|| {
        errno::set(libc::ENOMEM);
        0
    })
}

/// The region that a block is from. `Vmregion` answers for strays, so that `Vmdebug` reports them.
fn home(address: usize) -> &'static Region {
    let current = region();
    if current.size(address).is_some()
        || current.flags() & abi::MTLAST != 0 && current.segment(address).is_some()
    {
        return current;
    }
    // SAFETY: the program does not close a region while it frees a block of it.
    survey::owner(address).map_or(current, |owner| unsafe { &*owner })
}

#[inline(always)]
fn from_core(heap: &Heap, size: usize, align: usize, zeroed: bool) -> Option<usize> {
    let offset = match (zeroed, align) {
        (true, _) => heap.allocate_zeroed(size),
        (false, 0) => heap.allocate(size),
        (false, _) => heap.allocate_aligned(size, align),
    };
    offset.ok().map(|offset| heap.pointer(offset) as usize)
}

/// `align` is 0 or a power of two, and is 0 if `zeroed`.
#[inline(always)]
fn allocate(size: usize, align: usize, zeroed: bool, site: &Site<'_>) -> usize {
    let quick = fast().filter(|_| size <= LARGEST_CACHED && align <= LARGEST_CACHED);
    quick
        .and_then(|heap| from_core(heap, size, align, zeroed))
        .unwrap_or_else(|| allocate_slowly(size, align, zeroed, site))
}

#[inline(never)]
fn allocate_slowly(size: usize, align: usize, zeroed: bool, &site: &Site<'_>) -> usize {
    or_enomem(|| {
        begin();
        let in_core = || {
            let heap = fast()?;
            let address = from_core(heap, size, align, zeroed)?;
            recycling::note_change(heap, 0, size_in_core(heap, address)?);
            Some(address)
        };
        let is_recycled = recycling::is_wanted(size) && align <= LARGEST_CACHED;
        let block = is_recycled.then(in_core).flatten().or_else(|| match zeroed {
            true => region().resize(0, size, abi::RSZERO, site),
            false => region().allocate(size, align, site),
        });
        // The core's address space is there even if the program has lowered its limit since. But it
        // would grant sizes that the kernel has just called hopeless.
        let is_modest = size.max(align) <= pages::size() << 16;
        block.or_else(|| is_modest.then(in_core)?)
    })
}

#[inline(always)]
fn free(address: usize, site: &Site<'_>) {
    // SAFETY: the C caller gives the block up. The core refuses any other address.
    let freed = |heap: &Heap| unsafe { heap.free(heap.offset_of(address as *const u8)) }.is_ok();
    if is_round(address) {
        free_round(address, site);
    } else if !fast().is_some_and(freed) {
        free_slowly(address, site);
    }
}

#[inline(never)]
fn free_round(address: usize, site: &Site<'_>) {
    let freed = |heap: &Heap| {
        let size = size_in_core(heap, address)?;
        // SAFETY: the C caller gives the block up.
        unsafe { heap.free(heap.offset_of(address as *const u8)) }.ok()?;
        recycling::note_change(heap, size, 0);
        Some(())
    };
    if address != 0 && fast().and_then(freed).is_none() {
        free_slowly(address, site);
    }
}

#[inline(never)]
fn free_slowly(address: usize, &site: &Site<'_>) {
    errno::preserved(|| {
        if fast().is_some() {
            recycling::note_freed_elsewhere(HEAP.size(address).unwrap_or(0));
        }
        begin() || home(address).free(address, site)
    });
}

#[inline(always)]
fn resize(address: usize, size: usize, site: &Site<'_>) -> usize {
    if address == 0 {
        return allocate(size, 0, false, site);
    }
    if size == 0 {
        free(address, site);
        return 0;
    }
    let in_core = |heap: &Heap| {
        let offset = Some(heap.offset_of(address as *const u8)).filter(|offset| !offset.is_null())?;
        // SAFETY: the C caller gives the block up. The core refuses any other address.
        unsafe { heap.reallocate(offset, size) }.ok().map(|offset| heap.pointer(offset) as usize)
    };
    let is_large = |heap: &Heap| is_round(address) && size_in_core(heap, address) > Some(LARGEST_CACHED);
    fast()
        .filter(|heap| size <= LARGEST_CACHED && !is_large(heap))
        .and_then(in_core)
        .unwrap_or_else(|| resize_slowly(address, size, site))
}

#[inline(never)]
fn resize_slowly(address: usize, size: usize, &site: &Site<'_>) -> usize {
    or_enomem(|| {
        let (keep, home) = (begin(), home(address));
        let Some(old) = keep.then(|| home.size(address)).flatten() else {
            return home.resize(address, size, abi::RSMOVE | abi::RSCOPY, site);
        };
        let new = home.allocate(size, 0, site)?;
        // SAFETY: two live blocks of at least that size.
        unsafe { (new as *mut u8).copy_from_nonoverlapping(address as *const u8, old.min(size)) };
        Some(new)
    })
}

/// As in glibc, an alignment that is no power of two is rounded up to one.
#[inline(always)]
fn allocate_aligned(align: usize, size: usize, site: &Site<'_>) -> usize {
    let Some(align) = align.checked_next_power_of_two() else {
        errno::set(libc::EINVAL);
        return 0;
    };
    allocate(size, if align > ALIGN { align } else { 0 }, false, site)
}

#[unsafe(no_mangle)]
extern "C" fn _vm_malloc(size: usize) -> usize {
    allocate(size, 0, false, Site::UNKNOWN)
}

#[unsafe(no_mangle)]
extern "C" fn _vm_calloc(count: usize, size: usize) -> usize {
    allocate(count.saturating_mul(size), 0, true, Site::UNKNOWN)
}

#[unsafe(no_mangle)]
extern "C" fn _vm_memalign(align: usize, size: usize) -> usize {
    allocate_aligned(align, size, Site::UNKNOWN)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _vm_realloc(address: usize, size: usize) -> usize {
    resize(address, size, Site::UNKNOWN)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _vm_free(address: usize) {
    free(address, Site::UNKNOWN);
}

#[unsafe(no_mangle)]
extern "C" fn _vm_usable_size(address: usize) -> usize {
    if address == 0 {
        // The question that `_vm_start` asks.
        start::options();
        return 0;
    }
    let in_core = fast().and_then(|heap| size_in_core(heap, address));
    in_core.or_else(|| home(address).size(address)).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn _vm_trim() -> c_int {
    (HEAP.compact() && (std::ptr::eq(region(), &HEAP) || region().compact())).into()
}
