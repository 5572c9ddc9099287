//! What one look at a heap found. It is a copy, so a slow reader of the output holds up nobody.

use std::path::{Path, PathBuf};

use shm_alloc::{Area, Block, Fit, Heap, Options, OrderStats, ProcessStats, Root, Stats, Structure};

use crate::failure::Failure;
use crate::{progress, target};

/// A heap's figures and roots.
pub struct Survey {
    pub path: PathBuf,
    pub stats: Stats,
    pub refusals: u64,
    pub min_alloc: u64,
    pub max_alloc: u64,
    pub max_alloc_tight: u64,
    /// Each root, with the live block that it points into.
    pub roots: Vec<(Root, Option<Block>)>,
    /// The names of the queues, topics and maps among them, each with its figures.
    pub structures: Vec<(Vec<u8>, Structure)>,
}

pub fn state_of(process: &ProcessStats) -> &'static str {
    match (process.alive, process.exited) {
        (true, _) => "attached",
        (_, true) => "exited",
        _ => "dead",
    }
}

/// Both are sorted by size.
fn add_counts(counts: &mut Vec<OrderStats>, more: Vec<OrderStats>) {
    for size in more {
        match counts.binary_search_by_key(&size.block_size, |count| count.block_size) {
            Ok(index) => {
                counts[index].live_blocks += size.live_blocks;
                counts[index].free_blocks += size.free_blocks;
            }
            Err(index) => counts.insert(index, size),
        }
    }
}

impl Survey {
    /// Looks at all heaps in `path`, as if they were one. The roots and the processes are those of the first.
    pub fn take(path: &Path) -> Result<Self, Failure> {
        let mut whole = Self::take_at(path, 0)?;
        for position in target::positions(path)?.into_iter().skip(1) {
            whole.add(Self::take_at(path, position)?);
        }
        Ok(whole)
    }

    fn add(&mut self, other: Self) {
        let (ours, theirs) = (&mut self.stats, other.stats);
        ours.capacity += theirs.capacity;
        ours.live_blocks += theirs.live_blocks;
        ours.live_bytes += theirs.live_bytes;
        ours.free_bytes += theirs.free_bytes;
        ours.lost_bytes += theirs.lost_bytes;
        // A heap's own figure is that of its whole file.
        ours.resident_bytes = ours.resident_bytes.max(theirs.resident_bytes);
        ours.largest_free_block = ours.largest_free_block.max(theirs.largest_free_block);
        ours.longest_free_run = ours.longest_free_run.max(theirs.longest_free_run);
        add_counts(&mut ours.orders, theirs.orders);
        add_counts(&mut ours.sizes, theirs.sizes);
        self.max_alloc = self.max_alloc.max(other.max_alloc);
        self.max_alloc_tight = self.max_alloc_tight.max(other.max_alloc_tight);
    }

    /// Looks at the heap that starts at `position`.
    pub fn take_at(path: &Path, position: u64) -> Result<Self, Failure> {
        Ok(Self::count(path, &target::look(path, position)?))
    }

    /// Looks at a heap of `path` that is open already.
    pub fn count(path: &Path, heap: &Heap) -> Self {
        progress::during("counting", |_| Self::of(path, heap))
    }

    /// Looks at the first heap, with what a map needs.
    pub fn with_areas(path: &Path) -> Result<(Self, Vec<Area>), Failure> {
        let heap = target::look(path, 0)?;
        Ok(progress::during("mapping", |_| (Self::of(path, &heap), heap.areas().collect())))
    }

    fn of(path: &Path, heap: &Heap) -> Self {
        let with_block = |root: Root| {
            let block = heap.block_at(root.offset).ok();
            (root, block)
        };
        let roots = heap.roots();
        let structures =
            roots.iter().filter_map(|root| Some((root.name.clone(), heap.structure(root)?))).collect();
        let tight = heap.fd().and_then(|fd| Options::new().read_only(true).fit(Fit::Tight).open_fd(fd).ok());
        let mut stats = heap.stats();
        // One that has ended well and owns nothing is no news.
        stats.processes.retain(|process| !process.exited || process.owned_blocks > 0);
        Self {
            path: path.to_owned(),
            stats,
            refusals: heap.refused_requests(),
            min_alloc: heap.min_alloc() as u64,
            max_alloc: heap.max_alloc() as u64,
            max_alloc_tight: tight.as_ref().unwrap_or(heap).max_alloc() as u64,
            roots: roots.into_iter().map(with_block).collect(),
            structures,
        }
    }

    /// How far the largest free block falls short of the largest that the free bytes could form if
    /// they lay together, from 0 to 1. An empty heap and a full one both have 0.
    pub fn fragmentation(&self) -> f64 {
        let Some(order) = self.stats.free_bytes.checked_ilog2() else { return 0.0 };
        (1.0 - self.stats.largest_free_block as f64 / self.max_alloc.min(1 << order) as f64).max(0.0)
    }

    /// The largest request that fits now under a tight fit.
    pub fn largest_free_block_tight(&self) -> u64 {
        let in_span =
            self.stats.sizes.iter().rfind(|size| size.free_blocks > 0).map_or(0, |size| size.block_size);
        self.stats.longest_free_run.max(in_span).min(self.max_alloc_tight)
    }

    /// Each size of which a block is live or free, smallest first.
    pub fn sizes(&self) -> Vec<OrderStats> {
        let mut sizes = self.stats.sizes.clone();
        // Only the powers of two count the free memory outside spans.
        for &(mut order) in &self.stats.orders {
            match sizes.binary_search_by_key(&order.block_size, |size| size.block_size) {
                Ok(index) => sizes[index].free_blocks = order.free_blocks,
                Err(index) if order.free_blocks > 0 => {
                    order.live_blocks = 0;
                    sizes.insert(index, order);
                }
                Err(_) => {}
            }
        }
        sizes
    }

    /// The processes that have died or exited, and await recovery.
    pub fn gone(&self) -> impl Iterator<Item = &ProcessStats> {
        self.stats.processes.iter().filter(|process| !process.alive)
    }

    /// Those of them that did not exit normally.
    pub fn dead(&self) -> impl Iterator<Item = &ProcessStats> {
        self.gone().filter(|process| !process.exited)
    }

    /// Whether a death has left `recover` work to do.
    pub fn needs_recovery(&self) -> bool {
        self.stats.lost_bytes > 0 || self.dead().next().is_some()
    }

    /// The totals for machines: name, meaning and value.
    pub fn totals(&self) -> [(&'static str, &'static str, u64); 16] {
        let stats = &self.stats;
        [
            ("capacity", "The size asked for at creation.", stats.capacity),
            ("live_blocks", "Blocks that callers hold.", stats.live_blocks),
            ("live_bytes", "The size of the live blocks.", stats.live_bytes),
            ("free_bytes", "Bytes that requests can reach.", stats.free_bytes),
            ("lost_bytes", "Bytes that killed processes had in hand, until recovery.", stats.lost_bytes),
            ("resident_bytes", "The memory or disk space that the heap takes.", stats.resident_bytes),
            ("largest_free_block", "The largest request that fits now.", stats.largest_free_block),
            ("min_alloc", "The size of the smallest block.", self.min_alloc),
            ("max_alloc", "The largest request that the heap accepts.", self.max_alloc),
            ("attached_processes", "Living processes that may write.", stats.attached() as u64),
            ("dead_processes", "Dead processes that await recovery.", self.dead().count() as u64),
            (
                "largest_free_block_tight",
                "The largest request that fits now under a tight fit.",
                self.largest_free_block_tight(),
            ),
            (
                "max_alloc_tight",
                "The largest request that the heap accepts under a tight fit.",
                self.max_alloc_tight,
            ),
            ("shared_values", "Values that are freed with their last holder.", stats.shared_values),
            ("retired_blocks", "Blocks that wait for a reader or a batch.", stats.retired_blocks),
            (
                "refused_requests",
                "Requests that were ever refused for their size or for lack of memory.",
                self.refusals,
            ),
        ]
    }
}
