//! Per-process state without a fork handler: pages that the kernel wipes in a forked child.
//!
//! An emulator such as qemu-user accepts that advice and ignores it. There a fork handler does it after all.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr::NonNull;

use memmap2::{MmapOptions, MmapRaw};
use rustix::mm::{Advice, madvise};

use super::after_fork::AfterFork;
use super::mapping::{heeds_advice, page_size, touch_pages};

/// A type of which all zeros is a valid value, and which holds only atomics.
///
/// # Safety
/// As above.
pub unsafe trait Zeroable: Sync {}

/// A `T` that starts as zeros, and is zeros again in a forked child.
/// A page takes memory only once it is written.
///
/// Just before the `T` lies a `Kept`, which a child inherits. Neither moves, and the address of one gives
/// that of the other with no load.
pub struct ForkWiped<T, Kept = ()> {
    content: NonNull<T>,
    _handler: Option<AfterFork>,
    _pages: MmapRaw,
    kept: PhantomData<Kept>,
}

// SAFETY: it owns a `Kept`, and a `T` that is made of atomics.
unsafe impl<T: Zeroable, Kept: Send> Send for ForkWiped<T, Kept> {}
// SAFETY: as for `Send`.
unsafe impl<T: Zeroable, Kept: Sync> Sync for ForkWiped<T, Kept> {}

impl<T: Zeroable> ForkWiped<T> {
    pub fn new() -> std::io::Result<Self> {
        // SAFETY: there is nothing to give a value.
        unsafe { Self::keeping(|_| ()) }
    }
}

impl<T: Zeroable, Kept> ForkWiped<T, Kept> {
    /// # Safety
    /// `build` gives the `Kept` a value.
    pub unsafe fn keeping(build: impl FnOnce(&mut MaybeUninit<Kept>)) -> std::io::Result<Self> {
        let (before, len) = (size_of::<Kept>().next_multiple_of(page_size()), size_of::<T>());
        let pages = MmapRaw::from(MmapOptions::new().len(before + len).map_anon()?);
        // SAFETY: inside the mapping.
        let start = unsafe { NonNull::new_unchecked(pages.as_mut_ptr().add(before)) };
        // SAFETY: the pages are ours, and zeros are valid for `T`.
        let advised = unsafe { madvise(start.as_ptr().cast(), len, Advice::LinuxWipeOnFork) };
        // SAFETY: the pages outlive the handler, and a new child has no other thread that uses them.
        let handler =
            || unsafe { AfterFork::new(|start| start.write_bytes(0, size_of::<T>()), start.as_ptr()) };
        let handler = (advised.is_err() || !heeds_advice())
            .then(|| handler().ok_or(std::io::ErrorKind::OutOfMemory))
            .transpose()?;
        // SAFETY: the place is in the mapping, and aligned since a page follows it.
        build(unsafe { Self::place(start.cast()).cast().as_mut() });
        Ok(Self { content: start.cast(), _handler: handler, _pages: pages, kept: PhantomData })
    }

    /// Takes the faults of all the pages now. Other threads may be using them.
    pub fn prefault(&self) {
        // SAFETY: the pages are ours, and the caller's `T` is only ever accessed atomically.
        unsafe { touch_pages(self.content.as_ptr().cast(), size_of::<T>()) }
    }
}

impl<T, Kept> ForkWiped<T, Kept> {
    /// The address of the `T`, from which `kept_beside` can reach the `Kept`.
    #[inline(always)]
    pub fn address(&self) -> NonNull<T> {
        self.content
    }

    /// # Safety
    /// `content` is the `address` of such a value, which lives for `'a`.
    #[inline(always)]
    pub unsafe fn kept_beside<'a>(content: NonNull<T>) -> &'a Kept {
        // SAFETY: `keeping` has written it.
        unsafe { Self::place(content).as_ref() }
    }

    #[inline(always)]
    pub fn kept(&self) -> &Kept {
        // SAFETY: this value's own address.
        unsafe { Self::kept_beside(self.content) }
    }

    pub fn kept_mut(&mut self) -> &mut Kept {
        // SAFETY: `keeping` has written it, and the borrow is exclusive.
        unsafe { Self::place(self.content).as_mut() }
    }

    /// # Safety
    /// `content` is where `keeping` puts the `T`.
    #[inline(always)]
    unsafe fn place(content: NonNull<T>) -> NonNull<Kept> {
        // SAFETY: the mapping has that much room before it.
        unsafe { content.cast::<Kept>().sub(1) }
    }
}

impl<T: Zeroable, Kept> Deref for ForkWiped<T, Kept> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the pages are aligned, large enough, and valid for `T` by `Zeroable`.
        unsafe { self.content.as_ref() }
    }
}

impl<T, Kept> Drop for ForkWiped<T, Kept> {
    fn drop(&mut self) {
        // SAFETY: `keeping` has written it, and nothing uses it afterwards.
        unsafe { Self::place(self.content).drop_in_place() }
    }
}
