//! Many threads and processes at work in one heap.

use std::collections::HashSet;
use std::sync::Barrier;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use shm_alloc::{Error, Heap, Offset};
use test_support::{Child, Rng};

use crate::support::{Board, Churn, Jitter, MIB, Stamped, UNIT, anonymous, assert_empty};

/// Swaps new blocks into the board, and frees those of others that come out.
fn trade(heap: &Heap, board: &Board, seed: u64) {
    let (mut rng, _jitter) = (Rng::with_seed(seed), Jitter::start());
    for _ in 0..200_000 {
        let size = 8 << if rng.u8(..64) == 0 { rng.u32(..16) } else { rng.u32(..8) };
        // The tag carries the size to whoever frees the block.
        let block = Stamped::allocate(heap, size, rng.u64(..) << 32 | size as u64).unwrap();
        free_traded(heap, board[rng.usize(..board.len())].swap(block.offset.get(), SeqCst));
    }
}

fn free_traded(heap: &Heap, offset: u64) {
    let offset = Offset::new(offset);
    if !offset.is_null() {
        // SAFETY: a live block that starts with its tag, and that the swap gave to this thread alone.
        let tag = u64::from_le(unsafe { heap.pointer(offset).cast::<u64>().read() });
        Stamped { offset, size: tag as u32 as usize, tag }.free(heap);
    }
}

#[test]
fn processes_free_each_others_blocks() {
    let (heap, board) = (anonymous(64 * MIB), Board::new(256));
    // The children start out with this thread's cache in sight.
    Churn::new(&heap, 0, UNIT).run(500).finish();
    let forked = (0..2).map(|seed| Child::fork(|| trade(&heap, &board, seed)));
    // These map the heap anew, at another address.
    let reopened = (2..4).map(|seed| {
        Child::fork(|| trade(&Heap::options().open_fd(heap.fd().unwrap()).unwrap(), &board, seed))
    });
    let children: Vec<_> = forked.chain(reopened).collect();
    trade(&heap, &board, 4);
    children.into_iter().for_each(Child::join);
    (0..board.len()).for_each(|slot| free_traded(&heap, board.get(slot)));
    assert_empty(&heap);
}

#[test]
fn fork_never_duplicates_a_cached_block() {
    const EACH: usize = 300;
    let (heap, board) = (anonymous(256 * MIB), Board::new(4 * EACH));
    let take = |who: usize| {
        // A process that took itself for its parent would use the parent's cache too.
        let own = Stamped::stamp(&heap, heap.allocate_owned(8).unwrap(), 8, 1);
        assert_eq!(heap.block_at(own.offset).unwrap().owner, Some(std::process::id()));
        own.free(&heap);
        for index in 0..EACH {
            board.set(who * EACH + index, heap.allocate([16, 1000, UNIT][index % 3]).unwrap().get());
        }
    };
    let warm_the_cache = || Churn::new(&heap, 1, UNIT).run(2000).finish();
    warm_the_cache();
    let first = Child::fork(|| {
        warm_the_cache();
        let grandchild = Child::fork(|| take(0));
        take(1);
        grandchild.join();
    });
    let second = Child::fork(|| take(2));
    take(3);
    [first, second].into_iter().for_each(Child::join);
    assert_eq!((0..4 * EACH).map(|index| board.get(index)).collect::<HashSet<_>>().len(), 4 * EACH);
    assert_eq!(heap.stats().live_blocks, 4 * EACH as u64);
    heap.check().unwrap();
}

#[test]
fn a_child_forked_while_threads_allocate_works_at_once() {
    let (heap, done) = (anonymous(64 * MIB), Board::new(1));
    let mut own = Churn::new(&heap, 30, 4096);
    own.run(500);
    thread::scope(|scope| {
        for seed in 0..2 {
            let (heap, done, mut batches) = (&heap, &done, 0..200_000);
            scope.spawn(move || {
                Churn::new(heap, seed, 4096)
                    .run_until(|| done.get(0) != 0 || batches.next().is_none())
                    .finish()
            });
        }
        let work = |seed: u64| {
            let _jitter = Jitter::start();
            Churn::new(&heap, seed, 4096).run(20_000).finish();
        };
        let forks = (2..30).map(|seed| {
            let mut child = Child::fork(|| work(seed));
            own.run(20_000);
            child.wait()
        });
        let failures = forks.filter(|status| !status.success()).count();
        done.set(0, 1);
        assert_eq!(failures, 0);
    });
    own.finish();
    assert_empty(&heap);
}

/// Takes blocks of `size` until the heap is full.
fn fill(heap: &Heap, size: usize, seed: u64) -> Vec<Stamped> {
    let mut rng = Rng::with_seed(seed);
    let next =
        || Stamped::allocate(heap, size, rng.u64(..)).map_err(|error| assert_eq!(error, Error::OutOfMemory));
    std::iter::repeat_with(next).map_while(Result::ok).collect()
}

#[test]
fn a_stopped_worker_delays_nobody_and_hides_little() {
    const STOP: usize = 0;
    const STEPS: usize = 1;
    let (heap, board) = (anonymous(4 * MIB), Board::new(2));
    let mut worker = Child::fork(|| {
        let stop = || {
            board.bump(STEPS);
            board.get(STOP) != 0
        };
        Churn::new(&heap, 1, 256).run_until(stop).finish();
    });
    for round in 0..40 {
        board.wait_for(STEPS, board.get(STEPS) + 2);
        worker.stop();
        Churn::new(&heap, round, 16 << 10).run(300).finish();
        let blocks = fill(&heap, UNIT, round);
        assert!(blocks.len() * UNIT >= 3 * MIB, "only {} units were in reach", blocks.len());
        blocks.into_iter().for_each(|block| block.free(&heap));
        worker.signal(libc::SIGCONT);
    }
    board.set(STOP, 1);
    worker.join();
    assert_empty(&heap);
}

#[test]
fn the_largest_block_fits_again_while_the_workers_sit_idle() {
    const FULL: usize = 0;
    const IDLE: usize = 1;
    const DONE: usize = 2;
    let (heap, board) = (anonymous(16 * MIB), Board::new(3));
    let room = heap.stats().free_bytes;
    let work = |size: usize| {
        let mut blocks = fill(&heap, size, size as u64);
        board.bump(FULL);
        board.wait_for(FULL, 5);
        // In this order, what stays cached is scattered over the whole heap.
        Rng::with_seed(1).shuffle(&mut blocks);
        blocks.into_iter().for_each(|block| block.free(&heap));
        board.bump(IDLE);
        board.wait_for(DONE, 1);
        Churn::new(&heap, size as u64, 4096).run(500).finish();
    };
    let mut workers = [64, 1024, UNIT].map(|size| Child::fork(|| work(size)));
    thread::scope(|scope| {
        scope.spawn(|| work(256));
        board.wait_for(FULL, 4);
        assert_eq!(heap.allocate(UNIT), Err(Error::OutOfMemory));
        board.bump(FULL);
        board.wait_for(IDLE, 4);
        workers[0].stop();
        assert_empty(&heap);
        let everything = fill(&heap, UNIT, 0);
        assert_eq!((everything.len() * UNIT) as u64, room);
        everything.into_iter().for_each(|block| block.free(&heap));
        workers[0].signal(libc::SIGCONT);
        board.set(DONE, 1);
    });
    workers.into_iter().for_each(Child::join);
    assert_empty(&heap);
}

#[test]
fn more_threads_than_caches() {
    const THREADS: u64 = 200;
    let (heap, all_here) = (anonymous(32 * MIB), Barrier::new(THREADS as usize));
    // The second wave inherits the identities of finished threads.
    for wave in 0..2 {
        thread::scope(|scope| {
            for seed in wave * THREADS..(wave + 1) * THREADS {
                let (heap, all_here) = (&heap, &all_here);
                scope.spawn(move || {
                    all_here.wait();
                    // Timers in all of them would leave no time for anything else.
                    let _jitter = (seed % 25 == 0).then(Jitter::start);
                    let mut churn = Churn::new(heap, seed, 1024);
                    for _ in 0..if seed % 25 == 0 { 1000 } else { 5 } {
                        churn.run(200);
                        thread::yield_now();
                    }
                    churn.finish();
                });
            }
        });
        assert_empty(&heap);
    }
}

#[test]
fn heaps_in_one_process_are_independent() {
    let heaps = [anonymous(8 * MIB), anonymous(8 * MIB), anonymous(24 * MIB)];
    let mut churns = [0, 1, 2].map(|index| Churn::new(&heaps[index], index as u64, UNIT));
    (0..3000).for_each(|step| _ = churns[step % 3].run(1));
    churns.iter_mut().for_each(Churn::finish);
    let block = Stamped::allocate(&heaps[0], 64, 1).unwrap();
    let stray = heaps[1].offset_of(heaps[0].pointer(block.offset));
    // SAFETY: no block of that heap starts there.
    assert_eq!(unsafe { heaps[1].free(stray) }, Err(Error::Foreign));
    block.free(&heaps[0]);
    heaps.iter().for_each(assert_empty);
}
