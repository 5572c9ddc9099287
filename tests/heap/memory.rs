//! The memory that a heap takes follows what is live in it.

use shm_alloc::{Heap, Offset};
use test_support::Rng;

use crate::support::kernel::file_bytes;
use crate::support::{FITS, GIB, MIB, fitted, free_all};

fn batch(heap: &Heap, count: usize, size: usize) -> Vec<Offset> {
    (0..count).map(|_| heap.allocate(size).unwrap()).collect()
}

#[test]
fn a_batch_that_is_stored_again_reuses_its_pages() {
    for (fit, size) in
        FITS.into_iter().flat_map(|fit| [400, 9000, 150_000, 2_500_000].map(|size| (fit, size)))
    {
        let (heap, mut rng, mut taken) = (fitted(GIB / 2, fit), Rng::with_seed(1), Vec::new());
        for _ in 0..4 {
            let mut blocks = batch(&heap, 24 * MIB / size, size);
            taken.push(file_bytes(&heap));
            rng.shuffle(&mut blocks);
            free_all(&heap, blocks);
        }
        assert!(taken[3] <= taken[0] / 10 * 11, "{fit:?}, {size} bytes: {taken:?}");
    }
}

#[test]
fn a_reused_large_block_does_not_keep_its_predecessors_tail() {
    for (fit, old, new) in
        FITS.into_iter().flat_map(|fit| [(fit, MIB / 2, 270_000), (fit, 4 * MIB, 2_200_000)])
    {
        let [used, fresh] = [(); 2].map(|()| fitted(GIB / 2, fit));
        let count = 32 * MIB / old;
        free_all(&used, batch(&used, count, old));
        let [used, fresh] = [used, fresh].map(|heap| {
            batch(&heap, count, new);
            heap.trim().unwrap();
            file_bytes(&heap)
        });
        assert!(used <= fresh + fresh / 20, "{fit:?}, {new} bytes: {used} against {fresh}");
    }
}

#[test]
fn a_shifting_mix_takes_at_most_twice_what_is_live() {
    shift(3);
}

#[test]
#[ignore = "long"]
fn a_mix_that_keeps_shifting_takes_no_more() {
    shift(60);
}

fn shift(cycles: usize) {
    const LIVE: usize = 24 * MIB;
    for fit in FITS {
        let (heap, mut rng) = (fitted(GIB, fit), Rng::with_seed(1));
        for least in [90, 600, 7000, 150_000].repeat(cycles) {
            let sizes = std::iter::repeat_with(|| rng.usize(least..5 * least));
            let sizes =
                sizes.scan(0, |live, size| (std::mem::replace(live, *live + size) < LIVE).then_some(size));
            free_all(&heap, sizes.map(|size| heap.allocate(size).unwrap()).collect::<Vec<_>>());
        }
        assert!(file_bytes(&heap) <= 2 * LIVE, "{fit:?}: {} MiB", file_bytes(&heap) / MIB);
    }
}
