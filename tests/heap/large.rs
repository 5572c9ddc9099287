//! Heaps and blocks that are far larger than the memory they take.

use shm_alloc::{Error, Offset};

use crate::support::kernel::{file_bytes, lacks_memory_for, page_size};
use crate::support::{Churn, GIB, MIB, Stamped, UNIT, anonymous, assert_empty};

#[test]
fn offsets_past_4_gib_work_in_another_mapping() {
    let heap = anonymous(16 * GIB);
    // Take all that lies below 8 GiB, by alignment, so that it costs a page for each block.
    let orders = (UNIT.ilog2()..33).rev();
    let ballast: Vec<_> = orders.map(|order| heap.allocate_aligned(1, 1 << order).unwrap()).collect();
    let blocks =
        [16, 100, 5000, UNIT, 3 * MIB].map(|size| Stamped::allocate(&heap, size, size as u64).unwrap());
    assert!(blocks.iter().all(|block| block.offset.get() > 1 << 32), "{blocks:?}");
    Churn::new(&heap, 1, UNIT).run(2000).finish();
    assert!(file_bytes(&heap) < 12 * MIB + 1024 * page_size(), "{}", file_bytes(&heap));

    let other = shm_alloc::Options::new().open_fd(heap.fd().unwrap()).unwrap();
    blocks.into_iter().for_each(|block| block.free(&other));
    ballast.into_iter().for_each(|offset| Stamped::stamp(&other, offset, 1, 1).free(&other));
    assert_empty(&heap);
}

#[test]
fn a_heap_of_1_tib_takes_only_what_is_used() {
    let heap = anonymous(1 << 40);
    assert_eq!((heap.capacity(), heap.max_alloc()), (1 << 40, 1 << 39));
    assert!(file_bytes(&heap) < MIB, "{}", file_bytes(&heap));
    Churn::new(&heap, 1, UNIT).run(2000).finish();
    heap.check().unwrap();
    assert!(file_bytes(&heap) < 8 * MIB, "{}", file_bytes(&heap));
    if lacks_memory_for(heap.max_alloc()) {
        assert_eq!(heap.allocate(heap.max_alloc()), Err(Error::NoSpace));
    }
    assert!(file_bytes(&heap) < 8 * MIB, "{}", file_bytes(&heap));
    let stats = heap.stats();
    assert_eq!((stats.live_blocks, stats.largest_free_block), (0, 1 << 39));
    // SAFETY: no block is live.
    assert_eq!(unsafe { heap.free(Offset::new((1 << 40) - UNIT as u64)) }, Err(Error::NotAllocated));
    assert!(file_bytes(&heap) < 8 * MIB, "{}", file_bytes(&heap));
}

#[test]
fn a_large_block_takes_memory_only_for_the_pages_asked_for() {
    let heap = anonymous(GIB);
    let (before, size) = (file_bytes(&heap), 16 * MIB + 1);
    let block = Stamped::allocate(&heap, size, 1).unwrap();
    assert_eq!(heap.stats().live_bytes, 32 * MIB as u64);
    assert!((size..size + page_size()).contains(&heap.usable_size(block.offset).unwrap()));
    assert!((size..size + MIB / 2).contains(&(file_bytes(&heap) - before)));

    // SAFETY: this test is the block's only user.
    assert_eq!(unsafe { heap.reallocate(block.offset, 20 * MIB) }, Ok(block.offset));
    assert!((20 * MIB..20 * MIB + MIB / 2).contains(&(file_bytes(&heap) - before)));
    block.free(&heap);
    assert_empty(&heap);
}

#[test]
fn the_largest_block_is_at_least_half_of_any_heap() {
    for size in
        [MIB, MIB + 1, MIB + UNIT - 1, MIB + UNIT, 2 * MIB - 1, 3 * MIB, 100_000_000, GIB + 1, 5 * GIB]
    {
        let heap = anonymous(size);
        assert!(heap.max_alloc() >= size / 2, "{} of {size}", heap.max_alloc());
        assert!(heap.base().addr().get().is_multiple_of(heap.max_alloc().min(GIB)));
        assert_empty(&heap);
    }
}
