//! Resizing a large block where it lies.

use shm_alloc::{Error, Fit, Heap};

use crate::support::kernel::file_bytes;
use crate::support::{FITS, MIB, Stamped, UNIT, assert_empty, exhaust, fitted, free_all};

/// Resizes a block, which must stay where it is and keep its contents.
#[track_caller]
fn in_place(heap: &Heap, block: Stamped, size: usize) -> Stamped {
    // SAFETY: the caller hands over the block.
    assert_eq!(unsafe { heap.reallocate(block.offset, size) }, Ok(block.offset), "{:?}", heap.fit());
    Stamped { size: size.min(block.size), ..block }.verify(heap);
    Stamped::stamp(heap, block.offset, size, block.tag + 1)
}

#[test]
fn shrinking_in_a_full_heap_gives_back_the_rest() {
    for (fit, size) in FITS.into_iter().flat_map(|fit| [3 * MIB + 1, 300_000, 100].map(|size| (fit, size))) {
        let heap = fitted(32 * MIB, fit);
        let block = Stamped::allocate(&heap, 13 * MIB, 1).unwrap();
        let room = |block: &Stamped| heap.block_at(block.offset).unwrap().size as usize;
        let (before, others) = (room(&block), exhaust(&heap, || UNIT));
        let block = in_place(&heap, block, size);
        let kept = if fit == Fit::Pow2 { size.next_power_of_two() } else { size }.next_multiple_of(UNIT);
        let gained = exhaust(&heap, || UNIT);
        assert_eq!((room(&block), gained.len() * UNIT), (kept, before - kept));
        free_all(&heap, others.into_iter().chain(gained));
        block.free(&heap);
        assert_empty(&heap);
    }
}

#[test]
fn growing_uses_the_room_behind_and_no_second_copy() {
    for fit in FITS {
        let heap = fitted(64 * MIB, fit);
        // Under the default fit a block can grow only as far as its offset is aligned, so it starts large.
        let mut block = in_place(&heap, Stamped::allocate(&heap, 17 * MIB, 1).unwrap(), 600_000);
        heap.trim().unwrap();
        while block.size < heap.max_alloc() {
            let size = (block.size / 2 * 3).min(heap.max_alloc());
            block = in_place(&heap, block, size);
            assert!(file_bytes(&heap) < size + MIB, "{} bytes for {size}", file_bytes(&heap));
        }
        block.free(&heap);
        assert_empty(&heap);
    }
}

#[test]
fn growing_takes_back_a_cached_neighbour_and_spares_a_live_one() {
    for fit in FITS {
        let heap = fitted(32 * MIB, fit);
        let mut all = exhaust(&heap, || 2 * UNIT);
        all.sort();
        let at = all
            .iter()
            .position(|block| fit == Fit::Tight || block.get().is_multiple_of(4 * UNIT as u64))
            .unwrap();
        let [block, neighbour] = [1, 2].map(|tag| Stamped::stamp(&heap, all.remove(at), 2 * UNIT, tag));
        // SAFETY: a failure leaves the block as it is.
        assert_eq!(unsafe { heap.reallocate(block.offset, 4 * UNIT) }, Err(Error::OutOfMemory));
        // A thread does without its cache for a while after a refusal.
        for _ in 0..1000 {
            free_all(&heap, all.pop());
            all.push(heap.allocate(2 * UNIT).unwrap());
        }
        neighbour.free(&heap);
        in_place(&heap, block, 4 * UNIT).free(&heap);
        free_all(&heap, all);
        assert_empty(&heap);
    }
}
