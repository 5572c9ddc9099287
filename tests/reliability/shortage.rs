//! A request that fits is served, whatever the neighbours are in the middle of, and one that does
//! not is refused at a cost that does not depend on the heap.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shm_alloc::{Error, Fit, Heap, Offset, Options};
use test_support::spans::UNIT;
use test_support::{Child, Rng, Traced};

use crate::books::{FITS, assert_whole, fill, fitted, free, in_reach, room};
use crate::processes::{idle, resident, set_timer, shared, until};

const MIB: u64 = 1 << 20;

/// A full heap that serves as a cache.
struct Store {
    heap: Heap,
    entries: Vec<Offset>,
    rng: Rng,
}

impl Store {
    fn full(capacity: u64, fit: Fit) -> Self {
        // Private pages that are never touched take no memory.
        let heap = Options::new().size(capacity).fit(fit).private().unwrap();
        let mut store = Self { heap, entries: Vec::new(), rng: Rng::with_seed(1) };
        while store.store() == 0 {}
        (0..5000).for_each(|_| _ = store.store());
        store.entries.reserve(1000);
        store
    }

    /// Adds an entry, and returns how many had to go for it.
    fn store(&mut self) -> usize {
        let size = self.rng.usize(1100..8000);
        for evicted in 0.. {
            match self.heap.allocate(size) {
                Ok(block) => {
                    self.entries.push(block);
                    return evicted;
                }
                Err(error) => assert_eq!(error, Error::OutOfMemory),
            }
            free(&self.heap, self.entries.swap_remove(self.rng.usize(..self.entries.len())));
        }
        unreachable!()
    }

    /// Goes on until `count` requests have been refused.
    fn evict(&mut self, count: usize) {
        let mut evicted = 0;
        while evicted < count {
            evicted += self.store();
        }
    }
}

#[test]
fn a_refusal_takes_no_more_instructions_in_a_larger_heap() {
    Child::isolated(|| {
        for fit in FITS {
            let instructions = |capacity: u64| {
                let refuse = |store: &mut Store| {
                    for size in [200, 900_000] {
                        assert_eq!(store.heap.allocate(size), Err(Error::OutOfMemory));
                    }
                };
                Some(Traced::fork(|| Store::full(capacity, fit), refuse)?.step(100_000))
            };
            let Some((small, large)) = instructions(40 * MIB).zip(instructions(640 * MIB)) else { return };
            assert!(large <= small / 2 * 3 && large < 50_000, "{fit:?}: {small} and {large} instructions");
        }
    });
}

#[test]
fn a_full_heap_serves_as_a_cache_without_system_calls() {
    Child::isolated(|| {
        for fit in FITS {
            let prepare = || Store::full(40 * MIB, fit);
            let Some(mut cache) = Traced::fork(prepare, |store| store.evict(500)) else { return };
            assert_eq!(cache.next_call(), None, "{fit:?}");
        }
    });
}

/// A size of which the heap holds one block and no second.
fn most_of(heap: &Heap) -> usize {
    if heap.fit() == Fit::Pow2 { heap.max_alloc() } else { heap.max_alloc() / 4 * 3 }
}

#[test]
fn a_running_trim_causes_no_refusal() {
    Child::isolated(|| {
        for fit in FITS {
            let (heap, [trims]) = (fitted(16 * MIB, fit), shared());
            let _trimmer = Child::fork(|| {
                while heap.trim().is_ok() {
                    trims.fetch_add(1, SeqCst);
                }
            });
            until(|| trims.load(SeqCst) > 0);
            for round in 0..60 {
                free(&heap, heap.allocate(most_of(&heap)).unwrap());
                // The next request finds the trimmer somewhere in those pages.
                std::thread::sleep(Duration::from_micros(20 * round));
            }
        }
    });
}

#[test]
fn a_stopped_trimmer_keeps_one_piece_and_a_killed_one_nothing() {
    Child::isolated(|| {
        for (fit, calls) in FITS.into_iter().zip([6, 12]) {
            let heap = fitted(16 * MIB, fit);
            assert_eq!(in_reach(&heap), room(&heap));
            let Some(mut trimmer) = Traced::fork(|| heap.recover(), |_| _ = heap.trim()) else { return };
            let returns_pages =
                std::iter::from_fn(|| trimmer.next_call()).filter(|&call| call == libc::SYS_fallocate);
            assert_eq!(returns_pages.take(calls).count(), calls);
            assert!((room(&heap) - 2 * MIB..room(&heap)).contains(&in_reach(&heap)), "{fit:?}");
            drop(trimmer);
            assert_eq!(in_reach(&heap), room(&heap), "{fit:?}");
        }
    });
}

#[test]
fn a_stopped_clean_up_keeps_one_span() {
    Child::isolated(|| {
        for (fit, size) in FITS.into_iter().zip([300, 200]) {
            let (heap, mut rng, mut halfway) = (fitted(4 * MIB, fit), Rng::with_seed(1), 0);
            until(|| {
                resident(|| std::iter::from_fn(|| heap.allocate_owned(size).ok()).last().unwrap()).0.kill();
                let (all, delay) = (heap.stats().live_blocks, Duration::from_micros(20 << rng.u32(..8)));
                let mut cleaner = Child::fork(|| {
                    set_timer(libc::SIGSTOP, delay, Duration::ZERO);
                    heap.recover().unwrap();
                    idle()
                });
                assert!(cleaner.next_stop().stopped_signal().is_some());
                halfway += u32::from((1..all).contains(&heap.stats().live_blocks));
                assert!(in_reach(&heap) >= room(&heap) - UNIT, "{fit:?}");
                drop(cleaner);
                assert!(heap.recover().unwrap().complete);
                assert_whole(&heap);
                halfway == 4
            });
        }
    });
}

/// Kills a process at every `stride`th instruction of allocating and freeing, in a heap that has
/// room for its block only, and whose other blocks keep changing.
fn kill_along(stride: usize) {
    for fit in FITS {
        let heap = fitted(4 * MIB, fit);
        let size = most_of(&heap) / 2;
        let block = heap.allocate(size).unwrap();
        let mut others = fill(&heap, 3000).0;
        free(&heap, block);
        let mine = others.split_off(others.len() - 1)[0];
        // It has a block in a span of others, and never needs a unit.
        let neighbour = |_: &mut _| {
            free(&heap, mine);
            loop {
                free(&heap, heap.allocate(3000).unwrap());
            }
        };
        let Some(mut neighbour) = Traced::fork(|| heap.recover(), neighbour) else { return };
        while heap.block_at(mine).is_ok() {
            neighbour.step(100);
        }
        neighbour.step(500);
        for steps in (0..).step_by(stride) {
            let work = |_: &mut _| free(&heap, heap.allocate_owned(size).unwrap());
            let is_done = Traced::fork(|| heap.recover(), work).unwrap().step(steps) < steps;
            // The neighbour is stopped, mostly in the middle of a call.
            neighbour.step(37);
            let block = heap.allocate(size);
            free(&heap, block.unwrap_or_else(|error| panic!("{fit:?}, after {steps} instructions: {error}")));
            if is_done {
                break;
            }
        }
        heap.check().unwrap();
    }
}

#[test]
fn a_killed_call_keeps_nothing_though_a_neighbour_is_in_a_call() {
    Child::isolated(|| kill_along(2903));
}

#[test]
#[ignore = "long"]
fn a_killed_call_keeps_nothing_at_many_more_points() {
    Child::isolated(|| kill_along(307));
}
