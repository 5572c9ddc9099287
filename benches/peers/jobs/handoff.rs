//! Producers allocate blocks and pass them to consumers, which free them.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use super::workloads::BATCH;
use crate::Figures;
use crate::crew::{Crew, Limit};
use crate::heap::Heap;
use crate::memory::{self, Zeroable};
use crate::options::Options;
use crate::random::{Random, Sizes};

/// The parcels that a ring holds.
const PARCELS: usize = 16;

/// Blocks cross the ring in parcels, so that the ring's own cache traffic stays small.
#[repr(align(128))]
struct Parcel<const PARCEL: usize>([AtomicPtr<u64>; PARCEL]);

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
struct Ring<const PARCEL: usize> {
    parcels: [Parcel<PARCEL>; PARCELS],
    sent: Cursor,
    received: Cursor,
}

// SAFETY: integers and pointers.
unsafe impl<const PARCEL: usize> Zeroable for Ring<PARCEL> {}

/// Gives each pair of workers a ring.
pub fn run<const PARCEL: usize>(heap: &Heap, options: &Options, sizes: &Sizes) -> Figures {
    let pairs = options.workers.div_ceil(2);
    let crew = &Crew::new(heap, options, 2 * pairs);
    let rings: &[Ring<PARCEL>] = memory::zeroed(pairs);
    crew.run(|worker| match worker % 2 {
        0 => crew.time(|limit| produce(crew, &rings[worker / 2], sizes, limit)),
        _ => crew.time(|_| consume(crew, &rings[worker / 2])),
    });
    crew.figures(pairs)
}

#[inline(never)]
fn produce<const PARCEL: usize>(crew: &Crew, ring: &Ring<PARCEL>, sizes: &Sizes, limit: Limit) -> u64 {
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
        for _ in 0..BATCH.div_ceil(PARCEL) {
            crew.heap.collect();
            send(false);
        }
        BATCH.next_multiple_of(PARCEL)
    });
    send(true);
    ops
}

/// Frees what arrives. The producer counts the operations.
#[inline(never)]
fn consume<const PARCEL: usize>(crew: &Crew, ring: &Ring<PARCEL>) -> u64 {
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
