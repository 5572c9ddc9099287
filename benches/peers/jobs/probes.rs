//! Jobs that look at a heap's edges: full, freshly opened, and how much memory it takes.

use std::time::{Duration, Instant};

use crate::crew::Limit;
use crate::heap::{Calls, Heap, abandon};
use crate::options::Fill;
use crate::peer::Peer;
use crate::random::{Random, Sizes};
use crate::{Figures, Result, memory};

/// The live bytes in each phase of `shifting`.
pub const SHIFTING_LIVE: usize = 32 << 20;

/// Writes to every page of a block, leaving its first word alone.
///
/// # Safety
/// `block` is live, came from `heap` and has `size` bytes.
pub unsafe fn touch(heap: &Heap, block: *mut u64, size: usize) {
    if heap.peer != Peer::Driver && size > size_of::<u64>() {
        for offset in (4096..size).step_by(4096).chain([size - 1]) {
            // SAFETY: the offset is below `size`.
            unsafe { block.cast::<u8>().add(offset).write_volatile(1) };
        }
    }
}

/// The most memory seen in use, in bytes.
pub struct Peak<'a> {
    heap: &'a Heap,
    before: f64,
    /// Growth of the process's resident set.
    pub resident: f64,
    /// See [`Heap::backing`].
    pub backing: Option<f64>,
}

impl<'a> Peak<'a> {
    pub fn new(heap: &'a Heap) -> Self {
        Self { heap, before: memory::resident(), resident: 0.0, backing: None }
    }

    pub fn sample(&mut self) {
        self.resident = self.resident.max(memory::resident() - self.before);
        self.backing = self.heap.backing().map(|now| now.max(self.backing.unwrap_or(0.0)));
    }
}

/// Leaves 95% of `capacity` allocated, in blocks of every power of two from 16 B to 1 MiB.
pub fn fill(heap: &Heap, capacity: usize, fill: Fill) {
    let goal = capacity / 100 * 95;
    let stop = if fill == Fill::Packed { goal } else { capacity };
    let (sizes, mut random) = (Sizes::new(16, 1 << 20), Random::new(99));
    let (mut blocks, mut used) = (Vec::new(), 0);
    while used < stop {
        let size = random.size(&sizes).next_power_of_two();
        let block = heap.calls.try_allocate(size);
        if block.is_null() {
            break;
        }
        blocks.push((block, size));
        used += size;
    }
    if used < goal {
        abandon(&format!("full at {}%", used * 100 / capacity));
    }
    while fill == Fill::Scattered && used > goal {
        random.advance();
        let (block, size) = blocks.swap_remove(random.below(blocks.len()));
        // SAFETY: the block is live and has left the list.
        unsafe { heap.calls.release(block) };
        used -= size;
    }
}

/// The nanoseconds that a failing request takes the first time and when repeated.
fn time_refusals(calls: Calls, size: usize) -> (f64, f64) {
    let refusals = |count: usize| {
        if (0..count).any(|_| !calls.try_allocate(size).is_null()) {
            abandon(&format!("a full heap served {size} B"));
        }
        count
    };
    let start = Instant::now();
    refusals(1);
    let first = start.elapsed();
    let start = Instant::now();
    let count = Limit::Until(start + Duration::from_millis(20)).repeat(|| refusals(16));
    (first.as_nanos() as f64, start.elapsed().as_nanos() as f64 / count as f64)
}

/// Fails on a heap that is full of small blocks, and again after freeing every other one.
pub fn failing(heap: &Heap, capacity: usize) -> Figures {
    const SIZE: usize = 256;
    let blocks: Vec<*mut u64> = std::iter::repeat_with(|| heap.calls.try_allocate(SIZE))
        .take_while(|block| !block.is_null())
        .take(capacity / SIZE + 1)
        .collect();
    let small = time_refusals(heap.calls, SIZE);
    let large = time_refusals(heap.calls, 1 << 20);
    for &block in blocks.iter().step_by(2) {
        // SAFETY: each of these live blocks is freed once.
        unsafe { heap.calls.release(block) };
    }
    let holes = time_refusals(heap.calls, 1 << 20);
    vec![
        ("small", small.1),
        ("large_first", large.0),
        ("large", large.1),
        ("holes_first", holes.0),
        ("holes", holes.1),
    ]
}

pub fn open(heap: &Heap) -> Result<Figures> {
    let start = Instant::now();
    let block = heap.calls.allocate(64, 0);
    let first = start.elapsed();
    // SAFETY: the block has just been allocated.
    unsafe { heap.calls.release(block) };
    let ns = |time: Duration| time.as_nanos() as f64;
    let mut figures = vec![("create", ns(heap.creation)), ("first", ns(first))];
    figures.extend(heap.backing().map(|bytes| ("backing", bytes)));
    figures.push(("reopen", ns(heap.reopen()?)));
    Ok(figures)
}

/// The file's backing beyond 256 MiB of live blocks of one size, in percent of those.
pub fn metadata(heap: &Heap, size: usize) -> Figures {
    let count = (256 << 20) / size;
    for _ in 0..count {
        // SAFETY: the block has just been allocated with this size.
        unsafe { touch(heap, heap.calls.allocate(size, 0), size) };
    }
    let overhead = |bytes: f64| ("percent", (bytes / (count * size) as f64 - 1.0) * 100.0);
    heap.backing().map(overhead).into_iter().collect()
}

/// Cycles through four size mixes, each of which allocates the same bytes and then frees them.
pub fn shifting(heap: &Heap) -> Figures {
    const MIXES: [(usize, usize); 4] = [(16, 128), (256, 2 << 10), (4 << 10, 32 << 10), (64 << 10, 1 << 20)];
    let blocks = memory::zeroed(SHIFTING_LIVE / 16);
    let (mut peak, mut random, mut peaks) = (Peak::new(heap), Random::new(0), Vec::new());
    for (least, most) in MIXES.into_iter().cycle().take(60 * MIXES.len()) {
        let sizes = Sizes::new(least, most);
        let (mut count, mut live) = (0, 0);
        while live < SHIFTING_LIVE {
            let size = random.size(&sizes);
            blocks[count] = heap.calls.allocate(size, 0);
            // SAFETY: the block has just been allocated with this size.
            unsafe { touch(heap, blocks[count], size) };
            count += 1;
            live += size;
        }
        peak.sample();
        peaks.push(peak.resident.max(peak.backing.unwrap_or(0.0)));
        for &block in &blocks[..count] {
            // SAFETY: each block of this phase is freed once.
            unsafe { heap.calls.release(block) };
        }
    }
    let after = |cycles: usize| peaks[cycles * MIXES.len() - 1];
    vec![("phase", peaks[0]), ("1", after(1)), ("10", after(10)), ("30", after(30)), ("60", after(60))]
}
