//! Thousands of threads in one process: a few at a time, or all at once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::probes::touch;
use crate::barrier::Barrier;
use crate::crew::Limit;
use crate::heap::Heap;
use crate::options::Options;
use crate::random::{Random, Sizes};
use crate::{Figures, Result, memory, threads};

/// Allocates a block that starts with `word`, and writes to each of its pages.
fn allocate_and_use(heap: &Heap, size: usize, word: usize) -> *mut u64 {
    let block = heap.calls.allocate(size, word as u64);
    // SAFETY: the block has just been allocated with this size.
    unsafe { touch(heap, block, size) };
    block
}

/// Frees blocks that start with their index.
///
/// # Safety
/// All of them are live.
unsafe fn release_all<const N: usize>(heap: &Heap, blocks: [*mut u64; N]) {
    for (index, block) in blocks.into_iter().enumerate() {
        // SAFETY: the block is live, and is freed once.
        heap.verify(index as u64 ^ unsafe { heap.calls.release(block) });
    }
}

/// Runs `count` threads, four at a time. Each allocates 64 blocks, frees them and exits.
pub fn short_lived(heap: &Heap, count: usize) -> Result<Figures> {
    const AT_ONCE: usize = 4;
    heap.require(heap.peer.allows_threads(), "is not for threads")?;
    let sizes = Sizes::new(16, 16 << 10);
    let start = Instant::now();
    for first in (0..count).step_by(AT_ONCE) {
        let work = |number| {
            let mut random = Random::new(first + number);
            let allocate = |index| allocate_and_use(heap, random.size(&sizes), index);
            // SAFETY: the blocks have just been allocated.
            unsafe { release_all::<64>(heap, std::array::from_fn(allocate)) };
        };
        threads::side_by_side(AT_ONCE.min(count - first), work, || {});
    }
    Ok(vec![("ns", start.elapsed().as_nanos() as f64 / count as f64), ("bytes_after", heap.footprint())])
}

/// A long-lived thread holds one block of each power of two from 16 B to 2 KiB.
const HELD: usize = 8;

fn held_size(index: usize) -> usize {
    16 << index
}

/// Keeps `count` threads alive. Each takes its blocks, and later replaces them for its share of the
/// window. That is timed in processor time, since a thread mostly waits for its turn.
pub fn long_lived(heap: &Heap, options: &Options, count: usize) -> Result<Figures> {
    heap.require(heap.peer.allows_threads(), "is not for threads")?;
    let barrier = Barrier::new(count + 1);
    let costs: &[AtomicU64] = memory::zeroed(count);
    let pause = || {
        barrier.meet();
        barrier.meet();
    };
    let work = |number: usize| {
        pause();
        let mut blocks = std::array::from_fn(|index| allocate_and_use(heap, held_size(index), index));
        pause();
        // SAFETY: every block is live, and `replace_batch` keeps it so.
        let mut batch = || unsafe { replace_batch(heap, &mut blocks) };
        batch();
        let share = Limit::Until(Instant::now() + options.duration * 2 / count as u32);
        let start = processor_time();
        let ops = options.ops.map_or(share, Limit::Ops).repeat(batch);
        // Relaxed: read only after the threads have been joined.
        costs[number].store(((processor_time() - start) / ops as f64).to_bits(), Relaxed);
        pause();
        // SAFETY: as above.
        unsafe { release_all(heap, blocks) };
    };
    let during_pause = |measure: &dyn Fn() -> f64| {
        barrier.meet();
        let bytes = measure();
        barrier.meet();
        bytes
    };
    let [before, after] = threads::side_by_side(count, work, || {
        let stacks = during_pause(&|| heap.private_growth());
        [(); 2].map(|()| during_pause(&|| heap.footprint() - stacks))
    });
    let mut costs: Vec<f64> = costs.iter().map(|cost| f64::from_bits(cost.load(Relaxed))).collect();
    costs.sort_by(f64::total_cmp);
    Ok(vec![
        ("ns", costs.iter().sum::<f64>() / count as f64),
        ("ns_p90", costs[count * 9 / 10]),
        ("bytes_before", before),
        ("bytes_after", after),
    ])
}

/// # Safety
/// All of `blocks` are live.
unsafe fn replace_batch(heap: &Heap, blocks: &mut [*mut u64; HELD]) -> usize {
    const BATCH: usize = 256;
    let (calls, mut damage) = (heap.calls, 0);
    for index in (0..BATCH).map(|step| step % HELD) {
        // SAFETY: the block is live, and another takes its place.
        damage |= index as u64 ^ unsafe { calls.release(blocks[index]) };
        blocks[index] = calls.allocate(held_size(index), index as u64);
    }
    heap.verify(damage);
    BATCH
}

/// The nanoseconds for which this thread has run.
fn processor_time() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a place for the result.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}
