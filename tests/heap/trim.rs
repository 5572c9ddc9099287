//! Giving free pages back, and knowing which pages are zero.

use shm_alloc::Heap;
use test_support::{Child, scratch};

use crate::support::kernel::{file_bytes, smaps_bytes};
use crate::support::{Board, Churn, Jitter, MIB, Stamped, UNIT, anonymous, assert_empty, sized};

/// Fills the heap with blocks of every tier, and frees them.
fn fill_and_empty(heap: &Heap) {
    let mut blocks = Vec::new();
    for (size, share) in [(16, 64), (100, 16), (4096, 4), (MIB, 4), (UNIT, 1)] {
        let count = heap.capacity() as usize / share / size;
        blocks.extend((0..count).map_while(|tag| Stamped::allocate(heap, size, tag as u64).ok()));
    }
    assert!(heap.stats().resident_bytes > heap.capacity() / 16 * 15);
    blocks.into_iter().for_each(|block| block.free(heap));
}

#[test]
fn an_emptied_heap_of_256_mib_holds_under_4_mib() {
    let heap = anonymous(256 * MIB);
    fill_and_empty(&heap);
    let (before, released) = (file_bytes(&heap), heap.trim().unwrap());
    assert!(file_bytes(&heap) < 4 * MIB, "{}", file_bytes(&heap));
    assert_eq!((released as usize, heap.trim()), (before - file_bytes(&heap), Ok(0)));
    assert_empty(&heap);
}

#[test]
fn private_memory_and_files_on_disk_shrink_too() {
    let private = sized(32 * MIB).private().unwrap();
    fill_and_empty(&private);
    assert!(private.trim().unwrap() > 30 * MIB as u64);
    assert!(private.stats().resident_bytes < 2 * MIB as u64);

    let folder = scratch();
    let on_disk = sized(32 * MIB).open(folder.path().join("heap")).unwrap();
    fill_and_empty(&on_disk);
    on_disk.trim().unwrap();
    assert!(file_bytes(&on_disk) < 2 * MIB, "{}", file_bytes(&on_disk));
}

#[test]
fn trimmed_memory_is_reserved_again_before_it_is_handed_out() {
    let heap = anonymous(16 * MIB);
    fill_and_empty(&heap);
    heap.trim().unwrap();
    let blocks = [16, 100, 4096, UNIT, MIB + 1].map(|size| (heap.allocate(size).unwrap(), size));
    // Had a page no backing, touching it would make the file grow.
    let reserved = file_bytes(&heap);
    blocks.into_iter().for_each(|(offset, size)| Stamped::stamp(&heap, offset, size, 7).free(&heap));
    assert_eq!(file_bytes(&heap), reserved);
}

#[test]
fn trimming_spares_the_blocks_of_busy_processes() {
    const STOP: usize = 0;
    const STEPS: usize = 1;
    let (heap, board) = (anonymous(64 * MIB), Board::new(2));
    let stop = || {
        board.bump(STEPS);
        board.get(STOP) != 0
    };
    let workers = [1024, UNIT, MIB / 4]
        .map(|largest| Child::fork(|| Churn::new(&heap, largest as u64, largest).run_until(stop).finish()));
    let (mut released, _jitter) = (0, Jitter::start());
    for _ in 0..500 {
        board.wait_for(STEPS, board.get(STEPS) + 3);
        released += heap.trim().unwrap();
    }
    board.set(STOP, 1);
    workers.into_iter().for_each(Child::join);
    assert!(released > 0);
    assert_empty(&heap);
}

#[test]
fn zeroed_allocation_leaves_known_zeros_untouched_and_clears_the_rest() {
    const SIZE: usize = 16 * MIB;
    // Alone, so that the kernel cannot join a private heap's mapping to a neighbour.
    Child::isolated(|| {
        for heap in [anonymous(2 * SIZE), sized(2 * SIZE).private().unwrap()] {
            let touched_by_zeroing = || {
                let before = smaps_bytes(&heap, "Rss");
                let offset = heap.allocate_zeroed(SIZE).unwrap();
                let touched = smaps_bytes(&heap, "Rss").saturating_sub(before);
                Stamped::stamp_zeroed(&heap, offset, SIZE, 7).free(&heap);
                touched
            };
            assert!(touched_by_zeroing() < MIB, "a new heap is all zeros");
            touched_by_zeroing();
            heap.trim().unwrap();
            assert!(touched_by_zeroing() < MIB, "trimmed pages are zeros");
        }
    });
}
