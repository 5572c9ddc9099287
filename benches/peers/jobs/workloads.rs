//! The timed loops. An operation is one allocation and one free. Each block's first word is written
//! after the one and checked before the other.

use crate::crew::{Crew, Limit};
use crate::heap::{Calls, Heap};
use crate::histogram::{Histogram, Totals};
use crate::options::Options;
use crate::random::{Random, Sizes};
use crate::{Figures, Result, memory};

/// Operations between two looks at the clock, which then costs about 0.01 ns each.
pub const BATCH: usize = 2048;

pub fn run(job: &str, heap: &Heap, options: &Options) -> Result<Figures> {
    let workers = options.workers;
    let crew = Crew::new(heap, options, workers);
    let live = |default| options.live.unwrap_or(default);
    let small = Sizes::new(16, 1024);
    match job {
        "pair" => crew.run(|_| crew.time(|limit| pair(&crew, limit))),
        "churn" => crew.run(|worker| churn(&crew, worker, live(4096), &small)),
        "large" => crew.run(|worker| churn(&crew, worker, live(64), &Sizes::new(4 << 10, 1 << 20))),
        "burst" => crew.run(|worker| burst(&crew, worker, live(50_000), &Sizes::new(16, 256))),
        "server" => crew.run(|worker| server(&crew, worker, live(4096), &small)),
        "in-order" | "reverse" => {
            let counts = options.live.as_ref().map_or(&[100, 200, 400, 800, 1600][..], std::slice::from_ref);
            crew.run(|_| one_size(&crew, options.size, counts, job == "reverse"));
        }
        "tail" => return Ok(tail(&crew, live(4096), &small)),
        _ => return Err(format!("no job is called {job}").into()),
    }
    Ok(crew.figures(workers))
}

#[inline(never)]
fn pair(crew: &Crew, limit: Limit) -> u64 {
    let calls = crew.heap.calls;
    limit.repeat(|| {
        let mut damage = 0;
        for word in 0..BATCH as u64 {
            // SAFETY: the block has just been allocated.
            damage |= word ^ unsafe { calls.release(calls.allocate(56, word)) };
        }
        crew.heap.verify(damage);
        BATCH
    })
}

/// Fills `blocks`, marking each block with its index.
#[inline(always)]
fn allocate_all(calls: Calls, blocks: &mut [*mut u64], random: &mut Random, sizes: &Sizes) {
    for (index, block) in blocks.iter_mut().enumerate() {
        *block = calls.allocate(random.size(sizes), index as u64);
    }
}

/// Frees a random block and allocates another in its place. Returns the damage found.
///
/// # Safety
/// `blocks` is not empty and all of them are live.
#[inline(always)]
unsafe fn replace(calls: Calls, blocks: &mut [*mut u64], random: &mut Random, sizes: &Sizes) -> u64 {
    let size = random.size(sizes);
    let index = random.below(blocks.len());
    // SAFETY: `below` keeps the index in bounds, and the block there is live.
    unsafe {
        let block = blocks.get_unchecked_mut(index);
        let damage = calls.release(*block) ^ index as u64;
        *block = calls.allocate(size, index as u64);
        damage
    }
}

/// Keeps `live` blocks and has `around` wrap each replacement. It is told when a round begins.
#[inline(always)]
fn churn_with(crew: &Crew, worker: usize, live: usize, sizes: &Sizes, around: &mut impl Around) {
    let blocks = memory::zeroed(live);
    let mut seed = Random::new(worker);
    allocate_all(crew.heap.calls, blocks, &mut seed, sizes);
    crew.time(|limit| {
        let (calls, blocks, mut random) = (crew.heap.calls, &mut *blocks, seed);
        around.begin();
        let ops = limit.repeat(|| {
            let mut damage = 0;
            for _ in 0..BATCH {
                // SAFETY: `allocate_all` filled every place and `replace` keeps it so.
                damage |= around.step(|| unsafe { replace(calls, blocks, &mut random, sizes) });
            }
            crew.heap.verify(damage);
            BATCH
        });
        seed = random;
        ops
    });
}

/// What is done around the steps of a churn.
trait Around {
    fn begin(&mut self) {}

    #[inline(always)]
    fn step(&mut self, step: impl FnOnce() -> u64) -> u64 {
        step()
    }
}

impl Around for () {}

/// Counts the steps of the latest round.
impl Around for Histogram {
    fn begin(&mut self) {
        *self = Self::new();
    }

    #[inline(always)]
    fn step(&mut self, step: impl FnOnce() -> u64) -> u64 {
        self.time(step)
    }
}

#[inline(never)]
fn churn(crew: &Crew, worker: usize, live: usize, sizes: &Sizes) {
    churn_with(crew, worker, live, sizes, &mut ());
}

/// A list of blocks that passes from thread to thread.
struct Estate(&'static mut [*mut u64]);

// SAFETY: every allocator lets a thread free the blocks of another.
unsafe impl Send for Estate {}

impl Estate {
    /// The replacements that one thread makes: enough that starting it is a small part of its time.
    const LIFETIME: usize = 1 << 16;

    /// # Safety
    /// The list is not empty and all its blocks are live.
    #[inline(never)]
    unsafe fn churn(&mut self, heap: &Heap, seed: &mut Random, sizes: &Sizes) {
        let (calls, blocks, mut random, mut damage) = (heap.calls, &mut *self.0, *seed, 0);
        for _ in 0..Self::LIFETIME {
            // SAFETY: the blocks were live at the start, and `replace` keeps them so.
            damage |= unsafe { replace(calls, blocks, &mut random, sizes) };
        }
        heap.verify(damage);
        *seed = random;
    }
}

/// A line of threads, each of which churns, exits and leaves its blocks to the next.
fn server(crew: &Crew, worker: usize, live: usize, sizes: &Sizes) {
    let (mut estate, mut random) = (Estate(memory::zeroed(live)), Random::new(worker));
    allocate_all(crew.heap.calls, estate.0, &mut random, sizes);
    crew.time(|limit| {
        limit.repeat(|| {
            // SAFETY: `allocate_all` filled every place and `churn` keeps it so.
            let churn = || unsafe { estate.churn(crew.heap, &mut random, sizes) };
            std::thread::scope(|scope| scope.spawn(churn).join()).expect("the thread does not panic");
            Estate::LIFETIME
        })
    });
}

fn tail(crew: &Crew, live: usize, sizes: &Sizes) -> Figures {
    let totals = Totals::new();
    crew.run(|worker| {
        let mut latencies = Histogram::new();
        churn_with(crew, worker, live, sizes, &mut latencies);
        totals.add(&latencies);
    });
    let at = |share| totals.percentile(share);
    vec![("ns", at(0.999)), ("ns_p50", at(0.5)), ("ns_p99", at(0.99)), ("ns_p99.99", at(0.9999))]
}

#[inline(never)]
fn burst(crew: &Crew, worker: usize, live: usize, sizes: &Sizes) {
    let blocks = memory::zeroed(live);
    let mut seed = Random::new(worker);
    crew.time(|limit| {
        limit.repeat(|| {
            let (calls, mut random, mut damage) = (crew.heap.calls, seed, 0);
            allocate_all(calls, blocks, &mut random, sizes);
            for (index, &block) in blocks.iter().enumerate() {
                // SAFETY: each block was allocated above and is freed once.
                damage |= index as u64 ^ unsafe { calls.release(block) };
            }
            crew.heap.verify(damage);
            seed = random;
            live
        })
    });
}

/// For each of `counts`, allocates that many blocks and frees them all.
#[inline(never)]
fn one_size(crew: &Crew, size: usize, counts: &[usize], reverse: bool) {
    let total = counts.iter().sum();
    let blocks: &mut [*mut u64] = memory::zeroed(total);
    let laps = BATCH.div_ceil(total);
    crew.time(|limit| {
        limit.repeat(|| {
            let (calls, mut damage) = (crew.heap.calls, 0);
            for &count in counts.iter().cycle().take(laps * counts.len()) {
                for (index, block) in blocks[..count].iter_mut().enumerate() {
                    *block = calls.allocate(size, index as u64);
                }
                // SAFETY: each block was allocated above and is freed once.
                let free = |(index, &block)| damage |= index as u64 ^ unsafe { calls.release(block) };
                let all = blocks[..count].iter().enumerate();
                if reverse { all.rev().for_each(free) } else { all.for_each(free) }
            }
            crew.heap.verify(damage);
            laps * total
        })
    });
}
