//! Threads that use every call at once. docs/testing.md says how to run this under
//! ThreadSanitizer, for which the stamps are plain writes that only the allocator orders.
//! The sanitizer allows no threads after a fork, so its tests, `in_a_*`, run in the harness's process.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use shm_alloc::Heap;
use test_support::Child;

use crate::books::{anonymous, assert_whole};
use crate::processes::in_threads;
use crate::workload::{Worker, drain};

fn work(heap: &Heap, seed: usize, exchange: &[AtomicU64], steps: u32) {
    let in_hand = AtomicU64::new(0);
    let mut worker = Worker::new(heap, seed as u64, exchange, &in_hand);
    (0..steps).for_each(|_| worker.step());
    worker.finish();
}

fn work_together(size: u64, workers: usize, steps: u32) {
    let heap = anonymous(size);
    let (exchange, done) = ([const { AtomicU64::new(0) }; 64], AtomicUsize::new(0));
    in_threads(workers + 1, |index| {
        if index < workers {
            work(&heap, index, &exchange, steps);
            // Relaxed: ordering here could hide a race.
            done.fetch_add(1, Relaxed);
            return;
        }
        while done.load(Relaxed) < workers {
            heap.check().unwrap();
            assert_eq!(heap.stats().lost_bytes, 0);
            assert!(heap.blocks().is_sorted_by_key(|block| block.offset));
            assert!(heap.recover().unwrap().complete);
            heap.trim().unwrap();
        }
    });
    drain(&exchange).for_each(|ticket| ticket.retire(&heap));
    assert_whole(&heap);
}

#[test]
fn in_a_roomy_heap() {
    work_together(64 << 20, 4, 50_000);
}

#[test]
fn in_a_tight_heap_with_too_few_thread_caches() {
    work_together(2 << 20, 20, 5_000);
}

/// Taking a cache from another process needs another fence than taking one from a sibling thread.
#[test]
fn robbed_by_another_process() {
    Child::isolated(|| {
        let heap = anonymous(2 << 20);
        let mut reclaimer = Child::fork(|| {
            loop {
                heap.trim().unwrap();
            }
        });
        (0..10).for_each(|round| in_threads(3, |index| work(&heap, 3 * round + index, &[], 50_000)));
        assert_eq!(reclaimer.kill().code(), None, "the reclaimer failed");
        assert!(heap.recover().unwrap().complete);
        assert_whole(&heap);
    });
}
