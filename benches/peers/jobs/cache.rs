//! A full heap used as a cache: a store that is refused frees a random block and tries again.

use std::time::Instant;

use crate::crew::Crew;
use crate::heap::{Heap, abandon};
use crate::options::Options;
use crate::random::{Random, Sizes};
use crate::{Figures, Result};

const LEAST: usize = 64;
const MOST: usize = 4 << 10;

/// Stores between two looks at the clock. It is small because a store may take a millisecond.
const BATCH: usize = 64;

/// The longest that the cache gets to replace its first contents, in lengths of the timed window.
const AGEING: u32 = 4;

struct Cache<'a> {
    heap: &'a Heap,
    /// Live blocks and their sizes. A block's first word holds its size too.
    entries: Vec<(*mut u64, usize)>,
    sizes: Sizes,
    random: Random,
    evictions: u64,
}

impl Cache<'_> {
    fn try_store(&mut self, size: usize) -> bool {
        let block = self.heap.calls.try_allocate(size);
        if !block.is_null() {
            // SAFETY: the block has just been allocated, with room for a word.
            unsafe { block.write_volatile(size as u64) };
            self.entries.push((block, size));
        }
        !block.is_null()
    }

    fn evict(&mut self) {
        if self.entries.is_empty() {
            abandon("an empty heap refused a block");
        }
        self.random.advance();
        let (block, size) = self.entries.swap_remove(self.random.below(self.entries.len()));
        // SAFETY: the block is live and has left the list.
        self.heap.verify(size as u64 ^ unsafe { self.heap.calls.release(block) });
        self.evictions += 1;
    }

    fn fill(&mut self) {
        loop {
            let size = self.random.size(&self.sizes);
            if !self.try_store(size) {
                return;
            }
        }
    }

    fn store_batch(&mut self) -> usize {
        for _ in 0..BATCH {
            let size = self.random.size(&self.sizes);
            while !self.try_store(size) {
                self.evict();
            }
        }
        BATCH
    }
}

pub fn run(heap: &Heap, options: &Options) -> Result<Figures> {
    heap.require(heap.peer.can_be_full(), "cannot be full")?;
    let mut cache = Cache {
        heap,
        entries: Vec::with_capacity(options.capacity / LEAST),
        sizes: Sizes::log_uniform(LEAST, MOST),
        random: Random::new(0),
        evictions: 0,
    };
    cache.fill();
    if options.ops.is_none() {
        let (deadline, first) = (Instant::now() + options.duration * AGEING, cache.entries.len() as u64);
        while cache.evictions < first && Instant::now() < deadline {
            cache.store_batch();
        }
    }
    let crew = Crew::new(heap, options, 1);
    crew.time(|limit| limit.repeat(|| cache.store_batch()));
    let held: usize = cache.entries.iter().map(|&(_, size)| size).sum();
    let mut figures = crew.figures(1);
    figures.push(("percent", 100.0 * held as f64 / options.capacity as f64));
    Ok(figures)
}
