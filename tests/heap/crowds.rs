//! Many threads and processes, alive or finished, take little memory and slow nobody down.

use std::sync::{Barrier, Mutex};

use shm_alloc::{Error, Fit, Heap};
use test_support::{Child, Traced};

use crate::support::kernel::file_bytes;
use crate::support::{
    Board, FITS, GIB, MIB, Stacks, Stamped, UNIT, assert_empty, exhaust, fitted, free_all, sized,
};

/// One block of each of nine sizes, 3.7 KiB in all, after enough calls for the thread to have a cache.
fn settle_in(heap: &Heap) -> [Stamped; 9] {
    let sizes = [12, 24, 40, 72, 130, 250, 500, 900, 1900];
    for size in sizes.repeat(8) {
        Stamped::allocate(heap, size, 1).unwrap().free(heap);
    }
    sizes.map(|size| Stamped::allocate(heap, size, size as u64).unwrap())
}

/// Runs `work` in `count` threads, and `meanwhile` while all of them are alive and idle.
fn crowd<T>(count: usize, work: impl Fn() -> T + Sync, meanwhile: impl FnOnce(), finish: impl Fn(T) + Sync) {
    let barrier = Barrier::new(count + 1);
    let thread = || {
        let result = work();
        barrier.wait();
        barrier.wait();
        finish(result);
    };
    std::thread::scope(|scope| {
        for index in 0..count {
            let stack_size = (64 + index % 23 * 4) << 10;
            std::thread::Builder::new().stack_size(stack_size).spawn_scoped(scope, thread).unwrap();
        }
        barrier.wait();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
        barrier.wait();
        outcome.unwrap();
    });
}

/// Whether the thread has a cache, which hands out the block that was freed last. Spans give their lowest.
fn has_cache(heap: &Heap) -> bool {
    let last_comes_first = || {
        let mut blocks = [(); 2].map(|()| heap.allocate(48).unwrap());
        blocks.sort();
        free_all(heap, blocks);
        let next = heap.allocate(48).unwrap();
        free_all(heap, [next]);
        next == blocks[1]
    };
    (0..40).filter(|_| last_comes_first()).count() >= 20
}

#[test]
fn finished_threads_leave_nothing_behind() {
    for fit in FITS {
        let (heap, mut stacks) = (fitted(GIB, fit), Stacks::<2>::new(1200));
        for place in 0..1200 {
            stacks.run(place, || settle_in(&heap).into_iter().for_each(|block| block.free(&heap)));
        }
        assert!(file_bytes(&heap) < 4 * MIB, "{fit:?}: {}", file_bytes(&heap));
        Child::isolated(|| assert!(has_cache(&heap)));
    }
}

#[test]
fn each_of_a_crowd_of_threads_has_a_cache_and_takes_under_40_kib() {
    const THREADS: usize = 1200;
    for fit in FITS {
        let (heap, turn) = (fitted(GIB, fit), Mutex::new(()));
        let work = || {
            let _alone = turn.lock().unwrap();
            (settle_in(&heap), has_cache(&heap))
        };
        let measure = || assert!(file_bytes(&heap) <= THREADS * (40 << 10), "{fit:?}: {}", file_bytes(&heap));
        crowd(THREADS, work, measure, |(blocks, has_cache)| {
            assert!(has_cache);
            blocks.into_iter().for_each(|block| block.free(&heap));
        });
        assert_eq!(heap.stats().live_blocks, 0);
    }
}

#[test]
fn many_workers_share_a_small_heap() {
    const WORKERS: u64 = 80;
    for fit in FITS {
        let (heap, board) = (fitted(24 * MIB, fit), Board::new(2));
        let work = || {
            let blocks = settle_in(&heap);
            board.bump(0);
            while board.get(1) == 0 {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            blocks.into_iter().for_each(|block| block.free(&heap));
        };
        let workers: Vec<_> = (0..WORKERS).map(|_| Child::fork(work)).collect();
        board.wait_for(0, WORKERS);
        let rest = exhaust(&heap, || MIB / 4);
        assert!(rest.len() * MIB / 4 >= 18 * MIB, "{fit:?}: {} blocks", rest.len());
        free_all(&heap, rest);
        board.set(1, 1);
        workers.into_iter().for_each(Child::join);
        assert_empty(&heap);
    }
}

/// Runs `meanwhile` beside idle threads that have each freed all the blocks that a cache may want.
fn beside_full_caches(heap: &Heap, threads: usize, size: usize, meanwhile: impl FnOnce()) {
    let turn = Mutex::new(());
    let work = || {
        let _alone = turn.lock().unwrap();
        for _ in 0..3 {
            let count = (heap.capacity() as usize / 32 / size).max(40);
            free_all(heap, (0..count).map(|_| heap.allocate(size).unwrap()).collect::<Vec<_>>());
        }
    };
    crowd(threads, work, meanwhile, drop);
}

#[test]
fn all_caches_hold_at_most_an_eighth_of_the_heap_and_one_a_thirty_second() {
    for (fit, size, threads, share) in
        [(Fit::Pow2, 4096, 100, 8), (Fit::Tight, 3 * UNIT, 100, 8), (Fit::Tight, 2048, 1, 32)]
    {
        // In a prefaulted heap a cache is taken back only when all else is gone, and that is the
        // first system call. So what another process gets before that was in no cache.
        let (heap, board) = (sized(32 * MIB).fit(fit).prefault(true).anonymous().unwrap(), Board::new(1));
        let room = heap.stats().free_bytes as usize;
        beside_full_caches(&heap, threads, size, || {
            let take_all = |_: &mut ()| {
                while heap.allocate(size).is_ok() {
                    board.bump(0);
                }
            };
            let warm = || free_all(&heap, (0..40).map(|_| heap.allocate(size).unwrap()));
            let Some(mut other) = Traced::fork(warm, take_all) else { return };
            assert_eq!(other.next_call(), Some(libc::SYS_membarrier));
            let cached = room - board.get(0) as usize * size;
            assert!((size..=32 * MIB / share).contains(&cached), "{threads} threads cache {cached} bytes");
        });
    }
}

#[test]
fn taking_back_a_crowds_caches_needs_a_few_fences_and_no_sleep() {
    const THREADS: usize = 1500;
    let heap = sized(GIB).fit(Fit::Tight).anonymous().unwrap();
    let meanwhile = || {
        let prepare = || heap.allocate(1).unwrap();
        // The block of `prepare` stands in the way, so this fails after it has taken every cache.
        let ask = |_: &mut _| assert_eq!(heap.allocate(heap.max_alloc()), Err(Error::OutOfMemory));
        let Some(mut other) = Traced::fork(prepare, ask) else { return };
        let mut calls: Vec<_> = std::iter::from_fn(|| other.next_call()).collect();
        // Most machines tell the time without a system call.
        calls.retain(|&call| call != libc::SYS_clock_gettime);
        assert!(calls.contains(&libc::SYS_membarrier) && calls.len() <= THREADS / 100, "{calls:?}");
        assert!(!calls.contains(&libc::SYS_nanosleep) && !calls.contains(&libc::SYS_clock_nanosleep));
    };
    crowd(THREADS, || settle_in(&heap).into_iter().for_each(|block| block.free(&heap)), meanwhile, drop);
}
