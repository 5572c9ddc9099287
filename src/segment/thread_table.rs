//! A word for each thread, found by its thread pointer.

use super::threads::thread_key;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

const ENTRIES_ORDER: u32 = 11;
const ENTRIES: usize = 1 << ENTRIES_ORDER;
/// How far a thread looks for an entry before it does without.
const PROBES: usize = 64;

/// Entries are never given up. Their number stays near the peak number of threads, because the
/// C library reuses the memory of finished ones.
///
/// Only a thread and its signal handlers use its entry, so taking one is Relaxed. A key has its low
/// bit set until the entry is published.
pub struct ThreadTable {
    keys: [AtomicU64; ENTRIES],
    values: [AtomicU64; ENTRIES],
}

pub struct Entry<'a> {
    key: &'a AtomicU64,
    pub value: &'a AtomicU64,
}

impl ThreadTable {
    pub const fn new() -> Self {
        Self { keys: [const { AtomicU64::new(0) }; ENTRIES], values: [const { AtomicU64::new(0) }; ENTRIES] }
    }

    #[inline(always)]
    fn home(key: u64) -> usize {
        ((key as u32).wrapping_mul(0x9e37_79b1) >> (u32::BITS - ENTRIES_ORDER)) as usize
    }

    /// The value of the calling thread, if its entry is published and in the first place it tries.
    #[inline(always)]
    pub fn quick(&self) -> Option<u64> {
        let key = thread_key();
        let home = Self::home(key);
        // Acquire: pairs with `publish` in a signal handler, which may run between the two loads.
        (self.keys[home].load(Acquire) == key).then(|| self.values[home].load(Relaxed))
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
        // Release: pairs with `quick` in a signal handler, which must find the value written.
        self.key.store(thread_key(), Release);
    }
}
