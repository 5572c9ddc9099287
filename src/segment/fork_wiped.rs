//! Per-process state without a fork handler: pages that the kernel wipes in a forked child.

use std::marker::PhantomData;
use std::ops::Deref;

use memmap2::{MmapOptions, MmapRaw};
use rustix::mm::{Advice, madvise};

use super::mapping::touch_pages;

/// A type of which all zeros is a valid value, and which holds only atomics.
///
/// # Safety
/// As above.
pub unsafe trait Zeroable: Sync {}

/// A `T` that starts as zeros, and is zeros again in a forked child. It needs Linux 4.14.
/// A page takes memory only once it is written.
pub struct ForkWiped<T> {
    pages: MmapRaw,
    content: PhantomData<T>,
}

impl<T: Zeroable> ForkWiped<T> {
    pub fn new() -> std::io::Result<Self> {
        let pages = MmapRaw::from(MmapOptions::new().len(size_of::<T>()).map_anon()?);
        // SAFETY: the pages are ours, and zeros are valid for `T`.
        unsafe { madvise(pages.as_mut_ptr().cast(), pages.len(), Advice::LinuxWipeOnFork) }?;
        Ok(Self { pages, content: PhantomData })
    }

    /// Takes the faults of all the pages now. Other threads may be using them.
    pub fn prefault(&self) {
        // SAFETY: the pages are ours, and the caller's `T` is only ever accessed atomically.
        unsafe { touch_pages(self.pages.as_mut_ptr(), self.pages.len()) }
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
