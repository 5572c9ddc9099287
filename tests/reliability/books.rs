//! Accounting for a heap's bytes through its public interface.

use shm_alloc::{Error, Fit, Heap, Offset, Options};
use test_support::spans::UNIT;

pub const FITS: [Fit; 2] = [Fit::Pow2, Fit::Tight];

pub fn fitted(size: u64, fit: Fit) -> Heap {
    Options::new().size(size).fit(fit).anonymous().unwrap()
}

pub fn anonymous(size: u64) -> Heap {
    Options::new().size(size).anonymous().unwrap()
}

/// The bytes that blocks can fill.
pub fn room(heap: &Heap) -> u64 {
    heap.areas().map(|area| area.len).sum()
}

#[track_caller]
pub fn free(heap: &Heap, block: Offset) {
    // SAFETY: the tests free only blocks that they have done with.
    unsafe { heap.free(block) }.unwrap();
}

/// Allocates and writes blocks of `size` until that fails, and says why it did.
pub fn fill(heap: &Heap, size: usize) -> (Vec<Offset>, Error) {
    let mut blocks = Vec::new();
    loop {
        match heap.allocate(size) {
            Ok(block) => {
                for at in (0..size).step_by(4096).chain([size - 1]) {
                    // SAFETY: inside a block that nobody else has.
                    unsafe { heap.pointer(block).add(at).write_volatile(1) };
                }
                blocks.push(block);
            }
            Err(error) => return (blocks, error),
        }
    }
}

/// The bytes that requests can get now, in whole units.
pub fn in_reach(heap: &Heap) -> u64 {
    let blocks: Vec<_> = std::iter::from_fn(|| heap.allocate(UNIT as usize).ok()).collect();
    blocks.iter().for_each(|&block| free(heap, block));
    blocks.len() as u64 * UNIT
}

/// Asserts that the heap is sound, holds nothing, and can really hand out every byte.
#[track_caller]
pub fn assert_whole(heap: &Heap) {
    heap.check().unwrap();
    let stats = heap.stats();
    assert_eq!((stats.live_bytes, stats.lost_bytes, stats.free_bytes), (0, 0, room(heap)));
    if heap.fit() == Fit::Tight {
        return free(heap, heap.allocate(room(heap) as usize).unwrap());
    }
    // One block of each size that the room splits into. Alignment takes the room, and one page.
    let orders = (16..=heap.max_alloc().ilog2()).rev();
    let blocks: Vec<(Offset, u64)> = orders
        .flat_map(|order| {
            std::iter::from_fn(move || Some((heap.allocate_aligned(1, 1 << order).ok()?, 1 << order)))
        })
        .collect();
    assert_eq!(blocks[0].1, heap.max_alloc() as u64);
    assert_eq!(blocks.iter().map(|(_, size)| size).sum::<u64>(), room(heap));
    blocks.into_iter().for_each(|(block, _)| free(heap, block));
}

/// Asserts that recovery leaves `block` alone.
#[track_caller]
pub fn assert_kept(heap: &Heap, block: Offset) {
    heap.recover().unwrap();
    assert_eq!(heap.block_at(block).map(|found| found.offset), Ok(block), "taken from a live process");
}

/// Asserts that recovery frees `block`, if nothing has yet.
#[track_caller]
pub fn assert_reclaimed(heap: &Heap, block: Offset) {
    assert!(heap.recover().unwrap().complete);
    assert_eq!(heap.block_at(block), Err(Error::NotAllocated), "left to a dead process");
    heap.check().unwrap();
}
