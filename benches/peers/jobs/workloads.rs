//! The timed loops. An operation is one allocation and one free. Each block's first word is written
//! after the one and checked before the other.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::crew::{Crew, Limit};
use crate::heap::{Calls, Heap};
use crate::histogram::{Histogram, Totals};
use crate::memory::{self, Zeroable};
use crate::options::Options;
use crate::random::{Random, Sizes};
use crate::{Figures, Result};

/// Operations between two looks at the clock, which then costs about 0.01 ns each.
const BATCH: usize = 2048;

pub fn run(job: &str, heap: &Heap, options: &Options) -> Result<Figures> {
    let workers = if job == "handoff" { 2 } else { options.workers };
    let crew = Crew::new(heap, options, workers);
    let live = |default| options.live.unwrap_or(default);
    let small = Sizes::new(16, 1024);
    match job {
        "pair" => crew.run(|_| crew.time(|limit| pair(&crew, limit))),
        "churn" => crew.run(|worker| churn(&crew, worker, live(4096), &small)),
        "large" => crew.run(|worker| churn(&crew, worker, live(64), &Sizes::new(4 << 10, 1 << 20))),
        "burst" => crew.run(|worker| burst(&crew, worker, live(50_000), &Sizes::new(16, 256))),
        "handoff" => return Ok(handoff(&crew, &small)),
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

/// Blocks cross the ring in parcels, so that the ring's own cache traffic stays small.
const PARCEL: usize = 64;
const PARCELS: usize = 16;

#[repr(align(128))]
struct Parcel([AtomicPtr<u64>; PARCEL]);

/// A count of parcels. Its Release store hands a parcel to the other side's Acquire load, so the
/// parcels themselves need only `Relaxed`.
#[repr(align(128))]
struct Cursor(AtomicUsize);

impl Cursor {
    /// Waits until the count is at least `wanted`; `known` is its last value seen.
    #[inline(always)]
    fn reach(&self, wanted: usize, known: &mut usize) {
        let mut spins = 0_u32;
        while *known < wanted {
            *known = self.0.load(Acquire);
            spins += 1;
            if spins.is_multiple_of(4096) {
                std::thread::yield_now();
            }
        }
    }
}

/// A parcel that starts with null ends a round.
struct Ring {
    parcels: [Parcel; PARCELS],
    sent: Cursor,
    received: Cursor,
}

// SAFETY: integers and pointers.
unsafe impl Zeroable for Ring {}

fn handoff(crew: &Crew, sizes: &Sizes) -> Figures {
    let ring = &memory::zeroed::<Ring>(1)[0];
    crew.run(|worker| match worker {
        0 => crew.time(|limit| produce(crew, ring, sizes, limit)),
        _ => crew.time(|_| consume(crew, ring)),
    });
    crew.figures(1)
}

#[inline(never)]
fn produce(crew: &Crew, ring: &Ring, sizes: &Sizes, limit: Limit) -> u64 {
    let calls = crew.heap.calls;
    let (mut sent, mut received) = (ring.sent.0.load(Relaxed), 0);
    let mut random = Random::new(sent);
    let mut send = |last: bool| {
        ring.received.reach((sent + 1).saturating_sub(PARCELS), &mut received);
        let Parcel(places) = &ring.parcels[sent % PARCELS];
        if last {
            places[0].store(ptr::null_mut(), Relaxed);
        } else {
            for (index, place) in places.iter().enumerate() {
                let word = (sent * PARCEL + index) as u64;
                place.store(calls.allocate(random.size(sizes), word), Relaxed);
            }
        }
        sent += 1;
        ring.sent.0.store(sent, Release);
    };
    let ops = limit.repeat(|| {
        for _ in 0..BATCH / PARCEL {
            crew.heap.collect();
            send(false);
        }
        BATCH
    });
    send(true);
    ops
}

/// Frees what arrives. The producer counts the operations.
#[inline(never)]
fn consume(crew: &Crew, ring: &Ring) -> u64 {
    let calls = crew.heap.calls;
    let (mut received, mut sent) = (ring.received.0.load(Relaxed), 0);
    loop {
        ring.sent.reach(received + 1, &mut sent);
        let Parcel(places) = &ring.parcels[received % PARCELS];
        let last = places[0].load(Relaxed).is_null();
        if !last {
            let mut damage = 0;
            for (index, place) in places.iter().enumerate() {
                let word = (received * PARCEL + index) as u64;
                // SAFETY: the producer gave up this live block with the parcel.
                damage |= word ^ unsafe { calls.release(place.load(Relaxed)) };
            }
            crew.heap.verify(damage);
        }
        received += 1;
        ring.received.0.store(received, Release);
        if last {
            return 0;
        }
    }
}
