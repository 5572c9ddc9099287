//! Per-thread and per-process state without thread-local storage or fork handlers.
//!
//! A thread-local in a shared library may allocate on first use, and costs a call on every use.
//! Instead, a table is keyed by the thread pointer. It lies in pages that the kernel wipes in a
//! forked child, so the child starts with none of its parent's entries.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use memmap2::{MmapOptions, MmapRaw};
use rustix::mm::{Advice, madvise};

const ENTRIES_ORDER: u32 = 11;
const ENTRIES: usize = 1 << ENTRIES_ORDER;
/// How far a thread looks for an entry before it does without.
const PROBES: usize = 64;

/// A nonzero, even number that no other running thread has. A new thread may get a finished one's.
#[inline(always)]
fn thread_key() -> usize {
    let key: usize;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the ABI keeps the thread pointer at fs:0, where it never changes.
    unsafe {
        std::arch::asm!("mov {}, fs:0", out(reg) key, options(nostack, nomem, pure, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        // SAFETY: it takes no arguments, and only reads the thread pointer.
        key = unsafe { libc::pthread_self() } as usize;
    }
    key
}

/// Entries are never given up. Their number stays near the peak number of threads, because the
/// C library reuses the memory of finished ones.
///
/// Only a thread and its signal handlers use its entry, so all is Relaxed. A key has its low bit
/// set until the entry is published.
pub struct ThreadTable {
    keys: [AtomicUsize; ENTRIES],
    values: [AtomicU64; ENTRIES],
}

pub struct Entry<'a> {
    key: &'a AtomicUsize,
    pub value: &'a AtomicU64,
}

impl ThreadTable {
    pub const fn new() -> Self {
        Self {
            keys: [const { AtomicUsize::new(0) }; ENTRIES],
            values: [const { AtomicU64::new(0) }; ENTRIES],
        }
    }

    #[inline(always)]
    fn home(key: usize) -> usize {
        ((key as u32).wrapping_mul(0x9e37_79b1) >> (u32::BITS - ENTRIES_ORDER)) as usize
    }

    /// The value of the calling thread, if its entry is published and in the first place it tries.
    #[inline(always)]
    pub fn quick(&self) -> Option<u64> {
        let key = thread_key();
        let home = Self::home(key);
        (self.keys[home].load(Relaxed) == key).then(|| self.values[home].load(Relaxed))
    }

    /// The calling thread's entry, which starts unpublished and with the value 0.
    pub fn entry(&self) -> Option<Entry<'_>> {
        let own = thread_key() | 1;
        let home = Self::home(own & !1);
        let is_own = |&index: &usize| match self.keys[index].load(Relaxed) {
            0 => self.keys[index]
                .compare_exchange(0, own, Relaxed, Relaxed)
                .err()
                .is_none_or(|key| key | 1 == own),
            key => key | 1 == own,
        };
        let index = (home..home + PROBES).map(|index| index % ENTRIES).find(is_own)?;
        Some(Entry { key: &self.keys[index], value: &self.values[index] })
    }
}

impl Entry<'_> {
    /// Lets `quick` find the value.
    pub fn publish(&self) {
        // Release: keeps the value first, for a signal handler.
        self.key.store(thread_key(), Release);
    }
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
