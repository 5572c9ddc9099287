//! Thread caches: each thread's free blocks, kept in the heap so that others can take them back.
//!
//! A thread uses its bins with plain loads and stores, while its busy flag says *inside*, and only
//! while the cache's state is `Open`. `steal` is the other side of that handshake. A signal handler
//! that finds the thread inside does without the cache.

mod bin;
mod fast;
mod operation;
mod refill;
mod steal;
mod thread_cache;

use crate::core::format::{CacheRow, MIN_ORDER, Table};
use crate::core::platform::Platform;
use crate::core::processes::{Process, Processes};
use crate::core::spans::Spans;
use crate::core::store::Store;
use crate::shape::bin_slots;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use bin::{Bin, BinBounds};

pub use steal::Leftover;
pub use thread_cache::{Access, ThreadCache};

/// Who is calling: a joined process, and the thread's cache if it has one.
#[derive(Clone, Copy)]
pub struct Caller {
    pub process: Process,
    pub cache: Option<ThreadCache>,
}

/// Owns the thread caches, and the tiers that they draw on.
pub struct Caches<P> {
    bounds: BinBounds,
    rows: Table<CacheRow>,
    processes: Processes,
    spans: Spans<P>,
}

impl<P: Platform> Caches<P> {
    pub fn new(spans: Spans<P>) -> Self {
        let store = spans.store();
        // SAFETY: tables of the layout, kept beside the spans that hold their store.
        let (rows, processes) =
            unsafe { (store.table(store.layout().caches.bytes()), Processes::new(store)) };
        Self { bounds: BinBounds::new(store.layout()), rows, processes, spans }
    }

    #[inline(always)]
    pub fn spans(&self) -> &Spans<P> {
        &self.spans
    }

    #[inline(always)]
    pub fn processes(&self) -> &Processes {
        &self.processes
    }

    #[inline(always)]
    fn store(&self) -> &Store<P> {
        self.spans.store()
    }

    #[inline(always)]
    fn bin(&self, cache: ThreadCache, order: u32) -> Bin {
        self.bounds.bin(cache, order)
    }

    /// The orders that a cache has room for, and their bins.
    fn bins(&self, cache: ThreadCache) -> impl Iterator<Item = (u32, Bin)> {
        (MIN_ORDER..64)
            .take_while(|&order| bin_slots(order) > 0)
            .map(move |order| (order, self.bin(cache, order)))
    }

    pub fn caches_used(&self) -> u32 {
        // Acquire: pairs with the Release in `acquire_cache`, after the cache is backed.
        self.store().header().caches.load(Acquire).min(self.store().layout().cache_count.into()) as u32
    }

    pub fn all(&self) -> impl Iterator<Item = ThreadCache> {
        (0..self.caches_used()).map(|index| {
            // SAFETY: a row of the table.
            unsafe { ThreadCache::from_place(self.rows.place(index)) }
        })
    }

    /// A cache for one thread of `process`, kept until the process leaves. `None` if there is no
    /// cache or no memory for one; the thread then works on the shared stacks.
    pub fn acquire_cache(&self, process: Process) -> Option<ThreadCache> {
        loop {
            let used = self.caches_used();
            let vacant = self.all().find(|&cache| {
                // Acquire: pairs with the Release in `release_caches`, which leaves it empty.
                cache.row().user.load(Relaxed) == 0
                    && cache.row().user.compare_exchange(0, process.id().into(), Acquire, Relaxed).is_ok()
            });
            if let Some(cache) = vacant {
                // `Bin::pop` trusts the tops from here on.
                self.bins(cache).for_each(|(_, bin)| bin.set_len(0));
                cache.row().bypass_calls.store(0, Relaxed);
                cache.exit();
                return Some(cache);
            }
            if used == self.store().layout().cache_count {
                return None;
            }
            self.store().reserve(self.store().layout().caches.rows(used..used + 1)).ok()?;
            self.store().header().caches.fetch_max(u64::from(used) + 1, Release);
        }
    }

    /// The offset at `index` from the bottom of a bin, if the bin holds that many. It only reads.
    pub fn peek(&self, cache: ThreadCache, order: u32, index: u32) -> Option<u64> {
        let bin = self.bin(cache, order);
        // Acquire: keeps the read before the caller's next one.
        (index < bin.len()).then(|| bin.slot(index).load(Acquire))
    }

    /// Each bin's order and length, and whether its top is in range. It only reads.
    pub fn bin_lengths(&self, cache: ThreadCache) -> impl Iterator<Item = (u32, u32, bool)> {
        self.bins(cache).map(|(order, bin)| (order, bin.len(), bin.is_sound()))
    }

    /// Merges all that can be merged, and lists all that has room.
    pub fn coalesce(&self, caller: Caller) {
        self.processes.counted(caller.process, || {
            self.spans.coalesce();
            self.spans.tree().coalesce();
        });
    }
}
