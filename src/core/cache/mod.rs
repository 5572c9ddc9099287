//! Thread caches: each thread's free blocks, kept in the heap so that others can take them back.
//!
//! A thread uses its bins with plain loads and stores, while its busy flag says *inside*, and only
//! while the cache's state is `Open`. `reclaim` is the other side of that handshake. A signal handler
//! that finds the thread inside does without the cache.
//!
//! Each cache has one of 47 *colours*, with which it marks the blocks that it holds. After a kill,
//! a block that has the colour of none but closed caches is known to be lost.

mod bin;
mod budget;
mod fast;
mod lifecycle;
mod reclaim;
mod sizing;
mod slow;
mod thread_cache;
mod transfer;

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic as private;

use crate::core::format::{Process, Table};
use crate::core::in_place::build_in_place;
use crate::core::platform::Platform;
use crate::core::processes::Processes;
use crate::core::spans::{COLOURS, Spans};
use crate::core::store::Store;
use crate::core::tree::Tree;
use crate::shape::SHARDS;
use crate::sync::AtomicU32;
use crate::sync::Ordering::Acquire;

pub use bin::Cache;
pub use reclaim::Leftover;
pub use slow::Order;
pub use thread_cache::{Access, ThreadCache};

/// Who is calling: a joined process, and the thread's cache if it has one.
#[derive(Clone, Copy)]
pub struct Caller {
    pub process: Process,
    pub cache: Option<ThreadCache>,
}

impl Cache {
    pub fn colour(self) -> u8 {
        (self.index % COLOURS) as u8 + 1
    }

    /// Shard 0 is for callers without a cache.
    fn shard(self) -> u32 {
        self.index % (SHARDS - 1) + 1
    }
}

/// Owns the thread caches, and the tiers that they draw on.
pub struct Caches<P> {
    spans: Spans<P>,
    processes: Processes,
    /// Per cache, the bytes that it may hold. Only one that is empty has 0.
    allowances: Table<AtomicU32>,
    /// Whether a thread of this process was refused a larger allowance.
    starved: private::AtomicBool,
}

impl<P: Platform> Caches<P> {
    pub fn build(place: &mut MaybeUninit<Self>, tree: Tree<P>) -> &mut Self {
        let (store, starved) = (tree.backing().store(), false.into());
        // SAFETY: tables of the layout, kept beside the spans that hold their store.
        let (allowances, processes) =
            unsafe { (store.table(store.layout().allowances.bytes()), Processes::new(store)) };
        build_in_place!(place, spans: |place| Spans::build(place, tree), processes, allowances, starved)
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

    #[inline]
    pub fn used(&self) -> u32 {
        // Acquire: pairs with the Release in `acquire`, after the cache is backed.
        self.store().header().caches.load(Acquire).min(self.store().layout().cache_count().into()) as u32
    }

    /// `index` is below the count of caches.
    #[inline]
    fn at(&self, index: u32) -> Cache {
        let layout = self.store().layout();
        let index = index.min(layout.cache_count() - 1);
        let (start, end) = (layout.cache_row(index), layout.cache_row(index + 1));
        // SAFETY: a row of the table, and its length.
        unsafe { Cache::new(ThreadCache::from_place(self.store().region().place(start)), index, end - start) }
    }

    #[inline]
    fn resolve(&self, handle: ThreadCache) -> Cache {
        self.at(self.store().layout().cache_index(self.store().region().position(handle.place())))
    }

    /// Every cache that was ever used.
    pub fn all(&self) -> impl Iterator<Item = Cache> {
        (0..self.used()).map(|index| self.at(index))
    }

    /// The file positions of the caches at `indices`, and of their allowances.
    pub fn rows(&self, indices: Range<u32>) -> [Range<u64>; 2] {
        let layout = self.store().layout();
        [layout.cache_row(indices.start)..layout.cache_row(indices.end), layout.allowances.rows(indices)]
    }

    pub fn user_of(&self, cache: Cache) -> Option<Process> {
        self.processes.process(cache.handle.user().into())
    }
}
