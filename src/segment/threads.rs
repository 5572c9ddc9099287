//! Per-thread and per-process state without thread-local storage or fork handlers.
//!
//! A thread-local in a shared library may allocate on first use, and costs a call on every use.
//! Instead, `ThreadTable` is keyed by the thread pointer. It lies in pages that the kernel wipes in
//! a forked child, so the child starts with none of its parent's entries.

use std::marker::PhantomData;
use std::ops::Deref;

use memmap2::{MmapOptions, MmapRaw};
use rustix::mm::{Advice, madvise};

/// A nonzero, even number that no other running thread has. A new thread may get a finished one's.
#[inline(always)]
pub fn thread_key() -> u64 {
    let key: u64;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the ABI keeps the thread pointer at fs:0, where it never changes.
    unsafe {
        std::arch::asm!("mov {}, fs:0", out(reg) key, options(nostack, nomem, pure, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        // SAFETY: it takes no arguments, and only reads the thread pointer.
        key = unsafe { libc::pthread_self() } as u64;
    }
    key
}

/// A type of which all zeros is a valid value, and which holds only atomics.
///
/// # Safety
/// As above.
pub unsafe trait Zeroable: Sync {}

/// A `T` that starts as zeros, and is zeros again in a forked child. It needs Linux 4.14.
pub struct ForkWiped<T> {
    pages: MmapRaw,
    content: PhantomData<T>,
}

impl<T: Zeroable> ForkWiped<T> {
    pub fn new() -> std::io::Result<Self> {
        let pages = MmapRaw::from(MmapOptions::new().len(size_of::<T>()).populate().map_anon()?);
        // SAFETY: the pages are ours, and zeros are valid for `T`.
        unsafe { madvise(pages.as_mut_ptr().cast(), pages.len(), Advice::LinuxWipeOnFork) }?;
        Ok(Self { pages, content: PhantomData })
    }
}

impl<T: Zeroable> Deref for ForkWiped<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the pages are aligned, large enough, and valid for `T` by `Zeroable`.
        unsafe { &*self.pages.as_ptr().cast() }
    }
}
