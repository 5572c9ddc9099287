//! A released version's heap whose writer was killed inside a call: opening it keeps every plain
//! block and brings back all other memory. `tests/fixtures/killed_writer.c` wrote it.

use std::collections::BTreeSet;
use std::path::Path;

use shm_alloc::{Error, Heap, Offset, Options, Queue};
use test_support::Child;

use crate::fixture::{Opener, for_each_copy};

const CAPACITY: u64 = 16 << 20;
/// All of the capacity but the first 64 KiB, where the null offset lies.
const ROOM: u64 = CAPACITY - (64 << 10);
const SIZES: [usize; 9] = [16, 24, 64, 1000, 32 << 10, 64 << 10, 70_000, 600_000, (1 << 20) + 1];
const MESSAGES: [&str; 3] = ["plain", "", "owned"];
const SCATTERED: usize = 300;
/// The named blocks, the scattered ones, the messages, the disowned block, the table and the queue.
const PLAIN_BLOCKS: usize = SIZES.len() + SCATTERED + MESSAGES.len() + 3;
const OWNED_BLOCKS: u64 = 4;

fn bytes(heap: &Heap, block: Offset, size: usize) -> &[u8] {
    assert!(heap.usable_size(block).unwrap() >= size);
    // SAFETY: a live block of at least that size, which nobody changes while the caller looks.
    unsafe { std::slice::from_raw_parts(heap.pointer(block), size) }
}

fn verify_plain_blocks(heap: &Heap) {
    heap.check().unwrap();
    let root = |name: &str| heap.root(name).unwrap().unwrap_or_else(|| panic!("no root {name:?}"));
    let verify = |block: Offset, size: usize, seed: usize| {
        let expected = (0..size).map(|index| (index % 251 + seed) as u8);
        assert!(bytes(heap, block, size).iter().copied().eq(expected), "{size} bytes at {block:?}");
        assert_eq!(heap.block_at(block).unwrap().owner, None);
    };
    assert_eq!((heap.capacity(), heap.roots().len()), (CAPACITY, SIZES.len() + 3));
    assert_eq!(heap.root("removed"), Ok(None));
    for (seed, size) in SIZES.into_iter().enumerate() {
        verify(root(&format!("block of {size}")), size, seed);
    }
    verify(root("disowned"), 100, 0);
    let (table, _) = bytes(heap, root("scattered"), 8 * SCATTERED).as_chunks();
    for (seed, &entry) in table.iter().enumerate() {
        verify(Offset::new(u64::from_ne_bytes(entry)), 48, seed);
    }
}

fn verify_before_recovery(heap: &Heap) {
    verify_plain_blocks(heap);
    let stats = heap.stats();
    assert_eq!((stats.live_blocks, stats.lost_bytes), (PLAIN_BLOCKS as u64 + OWNED_BLOCKS, 2 << 20));
    let processes: Vec<_> = stats.processes.iter().map(|dead| (dead.alive, dead.owned_blocks)).collect();
    assert_eq!(processes, [(false, OWNED_BLOCKS)]);
}

/// Takes all free memory, the dead writer's caches included, and overwrites it.
fn fill(heap: &Heap) {
    let mut taken: BTreeSet<_> = heap.blocks().map(|block| block.offset.get()).collect();
    for size in (4..=20).rev().map(|order| 1 << order) {
        while let Ok(block) = heap.allocate_zeroed(size) {
            assert!(taken.insert(block.get()), "{block:?} was handed out twice");
            assert!(bytes(heap, block, size).iter().all(|&byte| byte == 0), "{block:?} is not zeroed");
            // SAFETY: the block is new, and has that size.
            unsafe { heap.pointer(block).write_bytes(0xff, size) };
        }
    }
    assert_eq!(heap.stats().live_bytes, ROOM);
}

fn verify_messages(heap: &Heap) {
    let queue = Queue::<[u8]>::find(heap, "jobs").unwrap();
    assert_eq!(queue.capacity(), 5);
    for text in MESSAGES {
        assert_eq!(&*queue.try_recv().unwrap(), text.as_bytes());
    }
    assert_eq!(queue.try_recv().err(), Some(Error::Empty));
}

fn verify(path: &Path, open: Opener) {
    verify_before_recovery(&open(Options::new().read_only(true), path));

    let heap = open(&Options::new(), path);
    verify_plain_blocks(&heap);
    let stats = heap.stats();
    assert_eq!((stats.live_blocks, stats.lost_bytes), (PLAIN_BLOCKS as u64, 0));
    assert!(stats.processes.iter().all(|process| process.alive));

    fill(&heap);
    verify_plain_blocks(&heap);
    verify_messages(&heap);
    for block in heap.blocks().collect::<Vec<_>>() {
        // SAFETY: the test is done with every block.
        unsafe { heap.free(block.offset) }.unwrap();
    }
    assert_eq!(heap.stats().free_bytes, ROOM);
    heap.allocate(heap.max_alloc()).unwrap();
    heap.check().unwrap();
}

#[test]
fn the_heap_of_a_killed_writer_opens_whole() {
    for_each_copy("killed.heap.gz", |path, open| Child::isolated(|| verify(path, open)));
}
