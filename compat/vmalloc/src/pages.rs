//! Memory straight from the kernel. Rust's own allocations come from here too, so that nothing in
//! this library calls `malloc`, which it may be implementing.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::ops::Range;

/// From this size on, replacing pages is cheaper than clearing them.
const WORTH_DISCARDING: usize = 1 << 20;

pub fn size() -> usize {
    // SAFETY: a query with no arguments in memory.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn mapped(result: *mut c_void) -> Option<usize> {
    (result != libc::MAP_FAILED).then_some(result as usize)
}

pub fn map(len: usize) -> Option<usize> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: without MAP_FIXED this replaces nothing.
    mapped(unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) })
}

/// # Safety
/// The pages are the caller's, and nothing refers into them.
pub unsafe fn unmap(start: usize, len: usize) -> bool {
    // SAFETY: by this function's contract.
    unsafe { libc::munmap(start as *mut c_void, len) == 0 }
}

/// # Safety
/// The pages are the caller's, and nothing refers into those that go or move.
pub unsafe fn remap(start: usize, from: usize, to: usize, may_move: bool) -> Option<usize> {
    let flags = if may_move { libc::MREMAP_MAYMOVE } else { 0 };
    // SAFETY: by this function's contract.
    mapped(unsafe { libc::mremap(start as *mut c_void, from, to, flags) })
}

pub fn is_mapped(address: usize) -> bool {
    // SAFETY: the kernel writes one byte for the one page.
    unsafe { libc::mincore((address / size() * size()) as *mut c_void, 1, &mut 0) == 0 }
}

/// Gives back the whole pages in `range`, which then read as zero, and says which they are.
///
/// # Safety
/// `range` is private anonymous memory whose contents nobody needs.
pub unsafe fn discard(range: Range<usize>) -> Option<Range<usize>> {
    let pages = range.start.next_multiple_of(size())..range.end / size() * size();
    // SAFETY: by this function's contract.
    (unsafe { libc::madvise(pages.start as *mut c_void, pages.len(), libc::MADV_DONTNEED) } == 0)
        .then_some(pages)
}

/// Clears `range`. A long one in `anonymous` memory takes no pages until it is used.
///
/// # Safety
/// `range` is the caller's to write and, if `anonymous`, is private anonymous memory.
pub unsafe fn zero(range: Range<usize>, anonymous: impl FnOnce() -> bool) {
    // SAFETY: by this function's contract.
    unsafe {
        let done = (range.len() >= WORTH_DISCARDING && anonymous()).then(|| discard(range.clone())).flatten();
        let done = done.unwrap_or(range.end..range.end);
        for rest in [range.start..done.start, done.end..range.end] {
            (rest.start as *mut u8).write_bytes(0, rest.len());
        }
    }
}

struct Pages;

#[cfg_attr(not(test), global_allocator)]
#[cfg_attr(test, expect(dead_code))]
static PAGES: Pages = Pages;

// SAFETY: each allocation is a mapping of its own, aligned to a page.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        (layout.align() <= size()).then(|| map(layout.size())).flatten().unwrap_or(0) as *mut u8
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: `alloc` mapped it.
        unsafe { unmap(start as usize, layout.size()) };
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        // SAFETY: `alloc` mapped it.
        unsafe { remap(start as usize, layout.size(), len, true) }.unwrap_or(0) as *mut u8
    }
}
