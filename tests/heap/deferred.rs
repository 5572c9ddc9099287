//! Deferred free. Each test has its own collector, so that no other test holds its epoch back.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use crossbeam_epoch::{Collector, LocalHandle};
use shm_alloc::{AtomicOffset, DeferredFree, Error, Heap, Offset, Options};
use test_support::Child;

use crate::support::{Board, MIB, Stamped, anonymous, assert_empty};

/// Runs every deferred function that no pinned thread holds back.
fn advance(handle: &LocalHandle) {
    (0..1000).for_each(|_| handle.pin().flush());
}

fn retire_one(heap: &Heap, deferred: &DeferredFree<'_>, handle: &LocalHandle) -> Stamped {
    let block = Stamped::allocate(heap, 64, 7).unwrap();
    // SAFETY: the tests read it only while they keep it from being freed.
    unsafe { deferred.free(block.offset, &handle.pin()) }.unwrap();
    block
}

#[test]
fn a_block_waits_for_a_pinned_reader() {
    let (heap, collector) = (anonymous(MIB), Collector::new());
    let (deferred, reader, writer) =
        (DeferredFree::new(&heap).unwrap(), collector.register(), collector.register());
    let reading = reader.pin();
    let block = retire_one(&heap, &deferred, &writer);
    advance(&writer);
    assert_eq!((deferred.collect(), heap.usable_size(block.offset)), (0, Ok(64)));
    drop(reading);
    advance(&writer);
    assert_eq!(deferred.collect(), 1);
    // SAFETY: no live block starts at either.
    unsafe {
        assert_eq!(deferred.free(block.offset, &writer.pin()), Err(Error::NotAllocated));
        assert_eq!(deferred.free(Offset::NULL, &writer.pin()), Ok(()));
    }
    assert_empty(&heap);
}

#[test]
fn readers_never_see_a_block_reused() {
    let (heap, collector, done) = (anonymous(64 * MIB), Collector::new(), Board::new(1));
    let deferred = DeferredFree::new(&heap).unwrap();
    let current = AtomicOffset::new(Stamped::allocate(&heap, 256, 0).unwrap().offset);
    let read = || {
        let handle = collector.register();
        while done.get(0) < 2 {
            let _guard = handle.pin();
            let offset = current.load(SeqCst);
            // SAFETY: the guard keeps the block, which nobody writes once it is published.
            let tag = u64::from_le(unsafe { heap.pointer(offset).cast::<u64>().read() });
            thread::yield_now();
            Stamped { offset, size: 256, tag }.verify(&heap);
        }
    };
    let write = |first: u64| {
        let handle = collector.register();
        let result = (first..first + 40_000).try_for_each(|tag| {
            let old = current.swap(Stamped::allocate(&heap, 256, tag)?.offset, SeqCst);
            // SAFETY: the swap unlinked the block, and its readers are pinned.
            unsafe { deferred.free(old, &handle.pin()) }
        });
        done.bump(0);
        result.unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(read);
        scope.spawn(read);
        scope.spawn(|| write(1 << 32));
        write(1);
    });
    advance(&collector.register());
    drop(deferred);
    assert_eq!(heap.blocks().map(|block| block.offset).collect::<Vec<_>>(), [current.load(SeqCst)]);
    heap.check().unwrap();
}

#[test]
fn closing_the_heap_first_frees_the_block_once() {
    let (watcher, handle) = (anonymous(MIB), Collector::new().register());
    for forget in [false, true] {
        let heap = Options::new().open_fd(watcher.fd().unwrap()).unwrap();
        let deferred = DeferredFree::new(&heap).unwrap();
        retire_one(&heap, &deferred, &handle);
        if forget {
            std::mem::forget(deferred)
        } else {
            drop(deferred)
        }
        drop(heap);
        assert_empty(&watcher);
        // One of these now lies where the retired block did.
        let all: Vec<_> = std::iter::from_fn(|| Stamped::allocate(&watcher, 64, 8).ok()).collect();
        advance(&handle);
        all.into_iter().for_each(|block| block.free(&watcher));
    }
}

#[test]
fn a_forked_child_frees_its_own_blocks_only() {
    let (heap, handle) = (anonymous(MIB), Collector::new().register());
    let deferred = DeferredFree::new(&heap).unwrap();
    let blocks = [(); 2].map(|()| retire_one(&heap, &deferred, &handle));
    advance(&handle);
    // These are ripe at the fork.
    Child::isolated(|| assert_eq!(deferred.collect(), 0));
    blocks.iter().for_each(|block| block.verify(&heap));
    assert_eq!(deferred.collect(), 2);
    // This one ripens in both processes.
    let waiting = retire_one(&heap, &deferred, &handle).offset;
    Child::isolated(|| {
        retire_one(&heap, &deferred, &handle);
        advance(&handle);
        assert_eq!((deferred.collect(), heap.usable_size(waiting)), (1, Ok(64)));
    });
    advance(&handle);
    assert_eq!(deferred.collect(), 1);
    assert_empty(&heap);
}

#[test]
fn recovery_frees_what_a_dead_process_left_waiting() {
    let heap = anonymous(MIB);
    let (deferred, handle) = (DeferredFree::new(&heap).unwrap(), Collector::new().register());
    Child::isolated(|| _ = retire_one(&heap, &deferred, &handle));
    assert_eq!(heap.recover().unwrap().owned_blocks, 1);
    assert_empty(&heap);
}
