//! Per-process state without a fork handler: pages that the kernel wipes in a forked child.
//!
//! An emulator such as qemu-user accepts that advice and ignores it. There a fork handler does it after all.

use std::marker::PhantomData;
use std::ops::Deref;

use memmap2::{MmapOptions, MmapRaw};
use rustix::mm::{Advice, madvise};

use super::after_fork::AfterFork;
use super::mapping::{heeds_advice, touch_pages};

/// A type of which all zeros is a valid value, and which holds only atomics.
///
/// # Safety
/// As above.
pub unsafe trait Zeroable: Sync {}

/// A `T` that starts as zeros, and is zeros again in a forked child.
/// A page takes memory only once it is written.
pub struct ForkWiped<T> {
    _handler: Option<AfterFork>,
    pages: MmapRaw,
    content: PhantomData<T>,
}

impl<T: Zeroable> ForkWiped<T> {
    pub fn new() -> std::io::Result<Self> {
        let pages = MmapRaw::from(MmapOptions::new().len(size_of::<T>()).map_anon()?);
        // SAFETY: the pages are ours, and zeros are valid for `T`.
        let advised = unsafe { madvise(pages.as_mut_ptr().cast(), pages.len(), Advice::LinuxWipeOnFork) };
        // SAFETY: the pages outlive the handler, and a new child has no other thread that uses them.
        let handler =
            || unsafe { AfterFork::new(|start| start.write_bytes(0, size_of::<T>()), pages.as_mut_ptr()) };
        let _handler = (advised.is_err() || !heeds_advice())
            .then(|| handler().ok_or(std::io::ErrorKind::OutOfMemory))
            .transpose()?;
        Ok(Self { _handler, pages, content: PhantomData })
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
