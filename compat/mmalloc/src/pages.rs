//! The library's own memory, straight from the kernel. A program may define `malloc` on top of mmalloc.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;

use rustix::mm::{self, MapFlags, ProtFlags};

struct Pages;

#[global_allocator]
static PAGES: Pages = Pages;

// SAFETY: each block is a mapping of its own, and so is aligned to 4 KiB at least.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a new mapping at an address of the kernel's choice.
        let map = || unsafe {
            mm::mmap_anonymous(
                null_mut(),
                layout.size(),
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::PRIVATE,
            )
        };
        (layout.align() <= 4096).then(map).and_then(Result::ok).unwrap_or_default().cast()
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: `alloc` mapped it, and the caller is done with it.
        let _ = unsafe { mm::munmap(start.cast(), layout.size()) };
    }
}
