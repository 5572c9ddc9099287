//! A heap's worth of blocks, which any release can write and any later one can verify.

use shm_alloc::{Heap, Offset, Queue, ShmBox};

/// Sizes and how many blocks of each are made, of which a third are freed again.
const BATCHES: [(usize, usize); 9] = [
    (16, 60),
    (40, 30),
    (136, 30),
    (4200, 24),
    (20_000, 6),
    (65_536, 3),
    (70_000, 3),
    (150_000, 3),
    (600_000, 1),
];
const MESSAGES: [&str; 3] = ["one", "", "three"];

fn pattern(block: Offset, size: usize) -> Vec<u8> {
    let seed = block.get() / 16;
    (0..size).map(|index| ((index as u64 % 4096 / 8 + seed) % 251) as u8).collect()
}

/// Leaves plain blocks, between them blocks that the `heaps` own in turn, free blocks, roots and messages.
pub fn write(heaps: [&Heap; 2]) {
    let (heap, mut table, mut doomed) = (heaps[0], Vec::new(), Vec::new());
    for (size, count) in BATCHES {
        for index in 0..count {
            let block = heap.allocate(size).unwrap();
            // SAFETY: a new block of that size.
            unsafe { heap.pointer(block).copy_from(pattern(block, size).as_ptr(), size) };
            match index % 6 {
                0 | 3 => table.extend([block.get(), size as u64]),
                // SAFETY: the block is live, and nothing relies on its being plain.
                1 | 2 => unsafe { heaps[index % 2].adopt(block) }.unwrap(),
                _ => doomed.push(block),
            }
        }
    }
    // SAFETY: nothing uses these blocks.
    doomed.into_iter().for_each(|block| unsafe { heap.free(block) }.unwrap());
    let length = table.len() as u64;
    table.insert(0, length);
    heap.set_root("table", ShmBox::into_offset(ShmBox::from_slice(heap, &table).unwrap()).offset()).unwrap();
    let queue = Queue::<str>::find_or_create(heap, "jobs", 5).unwrap();
    MESSAGES.into_iter().for_each(|text| queue.send(ShmBox::from_str(heap, text).unwrap()).unwrap());
}

/// Verifies the metadata and each plain block.
pub fn verify(heap: &Heap) {
    heap.check().unwrap();
    let start = heap.pointer(heap.root("table").unwrap().unwrap()).cast::<u64>();
    // SAFETY: the table's length, and then that many words.
    let (table, _) = unsafe { std::slice::from_raw_parts(start.add(1), *start as usize) }.as_chunks();
    assert_eq!(table.len(), BATCHES.iter().map(|(_, count)| count.div_ceil(3)).sum());
    for &[offset, size] in table {
        let (block, size) = (Offset::new(offset), size as usize);
        assert!(heap.usable_size(block).unwrap() >= size);
        // SAFETY: a live block of that size, which nobody changes.
        assert!(unsafe { std::slice::from_raw_parts(heap.pointer(block), size) } == pattern(block, size));
    }
    let plain = heap.blocks().filter(|block| block.owner.is_none());
    assert_eq!(plain.count(), table.len() + 2 + MESSAGES.len());
}

/// Verifies that the rest of the heap can be used without harm, then that all of it can. It leaves it empty.
pub fn use_up(heap: &Heap) {
    verify(heap);
    assert!(heap.blocks().all(|block| block.owner.is_none()), "a dead owner has kept a block");
    let room: u64 = heap.areas().map(|area| area.len).sum();
    for size in (4..=20).rev().map(|order| 1 << order) {
        while let Ok(block) = heap.allocate_owned(size) {
            // SAFETY: a new block of that size.
            unsafe { heap.pointer(block).write_bytes(0xff, size.min(4096)) };
        }
    }
    assert_eq!(heap.stats().largest_free_block, 0);
    verify(heap);
    let queue = Queue::<str>::find(heap, "jobs").unwrap();
    MESSAGES.into_iter().for_each(|text| assert_eq!(&*queue.try_recv().unwrap(), text));
    for block in heap.blocks().collect::<Vec<_>>() {
        // SAFETY: the test is done with every block.
        unsafe { heap.free(block.offset) }.unwrap();
    }
    assert_eq!(heap.stats().free_bytes, room);
    heap.allocate_aligned(1, heap.max_alloc()).unwrap();
    heap.check().unwrap();
}
