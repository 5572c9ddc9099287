//! The tight fit: how much it holds, where its blocks lie, and how it shares a heap with the other.

use shm_alloc::{Error, Fit, Heap, Offset};
use test_support::{Child, Rng};

use crate::support::{Churn, MIB, Stamped, UNIT, assert_empty, exhaust, fitted, free_all, reopened, sized};

/// The share of a heap that a best-fit allocator with a header of 8 bytes fills with this size.
fn best_fit(size: usize) -> f64 {
    size as f64 / (size + 8).next_multiple_of(16) as f64
}

/// A heap whose pages take no memory until they are touched.
fn untouched(bytes: usize) -> Heap {
    sized(bytes).fit(Fit::Tight).private().unwrap()
}

/// Asserts the density of each size, in a heap that is just large enough for all size classes.
fn holds_enough_of(sizes: impl IntoIterator<Item = usize>) {
    let heaps = [untouched(32 * MIB), untouched(384 * MIB)];
    for size in sizes {
        let heap = &heaps[usize::from(size > 4096)];
        let blocks = exhaust(heap, || size);
        let share = (blocks.len() * size) as f64 / heap.capacity() as f64;
        assert!(share >= 0.85 * best_fit(size), "blocks of {size} bytes fill {share:.3} of the heap");
        free_all(heap, blocks);
    }
    heaps.iter().for_each(assert_empty);
}

/// The sizes within `range` that waste most: one byte more than a block holds.
fn worst_sizes(range: std::ops::Range<usize>) -> Vec<usize> {
    let heap = untouched(384 * MIB);
    let next = |&size: &usize| {
        let block = heap.block_at(heap.allocate(size).unwrap()).unwrap();
        free_all(&heap, [block.offset]);
        Some(block.size as usize + 1)
    };
    std::iter::successors(Some(range.start), next).take_while(|size| range.contains(size)).collect()
}

#[test]
fn any_one_size_fills_the_heap_nearly_as_a_best_fit_would() {
    holds_enough_of([40, 129, 264].into_iter().chain(worst_sizes(1000..3 * MIB)).chain([9_437_185]));
}

#[test]
#[ignore = "long"]
fn every_small_size_fills_the_heap_nearly_as_a_best_fit_would() {
    holds_enough_of((40..1000).filter(|size| size % 8 <= 1));
}

/// The share of the heap that is filled at the first refusal, and after each round of freeing a
/// random half and filling again. The logarithms of the sizes are spread evenly.
fn shares(capacity: usize, least: usize, most: usize) -> Vec<f64> {
    let (heap, mut rng, mut live) = (untouched(capacity), Rng::with_seed(least as u64), Vec::new());
    let round = |_| {
        rng.shuffle(&mut live);
        free_all(&heap, live.drain(live.len() / 2..).map(|(block, _)| block));
        let mut sizes = Vec::new();
        let blocks = exhaust(&heap, || {
            sizes.push((least as f64 * (most as f64 / least as f64).powf(rng.f64())) as usize);
            sizes[sizes.len() - 1]
        });
        live.extend(blocks.into_iter().zip(sizes));
        live.iter().map(|block| block.1).sum::<usize>() as f64 / capacity as f64
    };
    (0..7).map(round).collect()
}

#[test]
fn a_mix_fills_the_heap_nearly_as_a_best_fit_would() {
    // The last figure is the share that Boost.Interprocess reaches with such a mix.
    for (capacity, least, most, best) in
        [(48 * MIB, 40, 1500, 0.96), (448 * MIB, 150, 90_000, 1.0), (640 * MIB, 50_000, 12 * MIB, 0.97)]
    {
        let shares = shares(capacity, least, most);
        let holds = shares[0] >= 0.85 * best && shares.iter().all(|&share| share >= 0.8 * best);
        assert!(holds, "sizes from {least} to {most} fill {shares:.3?}");
    }
}

#[test]
fn blocks_are_aligned_and_waste_at_most_an_eighth() {
    let heap = untouched(2048 * MIB);
    let odd = (0..2000).step_by(7).chain((2000..700_000).step_by(4999));
    for size in odd.chain((1..200).map(|pages| pages * 4096)) {
        for _ in 0..3 {
            let block = heap.block_at(heap.allocate(size).unwrap()).unwrap();
            let align = if size > 0 && size % 4096 == 0 { 4096 } else { 16 };
            assert!(heap.pointer(block.offset).addr().is_multiple_of(align), "{size}: {block:?}");
            assert!((size..=size + (size / 8).max(16)).contains(&(block.size as usize)), "{size}: {block:?}");
        }
    }
}

#[test]
fn an_alignment_that_is_asked_for_is_kept() {
    for heap in [untouched(8 * MIB), untouched(512 * MIB)] {
        for (size, order) in [1, 72, 1100, 5000, 70_000, 200_000]
            .into_iter()
            .flat_map(|size| (0..20).map(move |order| (size, order)))
        {
            let blocks = [(); 3].map(|()| heap.allocate_aligned(size, 1 << order).unwrap());
            assert!(blocks.iter().all(|block| block.get().is_multiple_of(1 << order)), "{size}: {blocks:?}");
            free_all(&heap, blocks);
        }
        assert_empty(&heap);
    }
}

#[test]
fn bad_frees_are_refused() {
    let heap = fitted(64 * MIB, Fit::Tight);
    // SAFETY: no live block starts at these offsets.
    let refusal = |offset: u64| unsafe { heap.free(Offset::new(offset)) }.unwrap_err();
    let mut spans_with_slack = 0;
    for size in [48, 80, 208, 1400, 4600, 20_000, 73_000, 330_000, 5 * UNIT, 37 * UNIT] {
        // Enough for a whole span, and for the thread to have a cache.
        let blocks: Vec<_> = (0..(MIB / size).clamp(2, 3000))
            .map(|tag| Stamped::allocate(&heap, size, tag as u64).unwrap())
            .collect();
        let area =
            heap.areas().filter(|area| area.live_blocks > 0).max_by_key(|area| area.live_blocks).unwrap();
        let (start, count) = (area.offset.get(), area.len / area.block_size);
        assert_eq!(area.live_blocks, count);
        let slack = count * area.block_size;
        spans_with_slack += usize::from(slack < area.len);
        let places = (0..area.len).step_by(16).chain([1, 8, area.block_size + 1, area.len - 1]);
        for at in places.filter(|&at| at >= slack || at % area.block_size != 0) {
            let expected = if at < slack { Error::Interior } else { Error::NotAllocated };
            assert_eq!(refusal(start + at), expected, "{at} bytes into {area:?}");
        }
        for block in blocks {
            let offset = block.offset.get();
            block.free(&heap);
            assert_eq!([refusal(offset), refusal(offset + 16)], [Error::NotAllocated; 2]);
        }
    }
    assert!(spans_with_slack >= 5);
    assert_empty(&heap);
}

#[test]
fn one_object_takes_nearly_the_whole_heap() {
    for capacity in [MIB, 3 * MIB + 5, 48 * MIB, 64 * MIB] {
        let heap = fitted(capacity, Fit::Tight);
        // What this leaves in the thread's cache must not stand in the way.
        Churn::new(&heap, 1, 4096).run(2000).finish();
        let size = capacity - UNIT - 100;
        let whole = Stamped::allocate(&heap, size, 7).unwrap();
        assert_eq!(heap.allocate(2 * UNIT), Err(Error::OutOfMemory));
        assert_eq!(heap.allocate(capacity + 1), Err(Error::TooLarge));
        whole.free(&reopened(&heap, Fit::Pow2));
        assert_empty(&heap);
    }
}

#[test]
fn the_smallest_heap_serves_a_mix() {
    let (heap, mut rng) = (fitted(MIB, Fit::Tight), Rng::with_seed(1));
    let sizes = (0..300).map(|_| (20.0 * 200f64.powf(rng.f64())) as usize).chain([12_000, 30_000, 130_000]);
    let blocks: Vec<_> = sizes.map(|size| Stamped::allocate(&heap, size, size as u64).unwrap()).collect();
    assert!(blocks.iter().map(|block| block.size).sum::<usize>() > MIB / 3);
    blocks.into_iter().for_each(|block| block.free(&heap));
    assert_empty(&heap);
}

#[test]
fn processes_of_either_fit_free_and_resize_each_others_blocks() {
    let plain = fitted(128 * MIB, Fit::Pow2);
    let tight = reopened(&plain, Fit::Tight);
    let sizes = || (0..400).map(|step| (24.0 * 1.028f64.powi(step)) as usize);
    for (maker, taker) in [(&plain, &tight), (&tight, &plain)] {
        let blocks: Vec<_> =
            sizes().map(|size| Stamped::allocate(maker, size, size as u64).unwrap()).collect();
        let odd = taker.blocks().filter(|block| !block.size.is_power_of_two()).count();
        assert_eq!(odd > 0, maker.fit() == Fit::Tight);
        Child::isolated(|| {
            for (index, mut block) in blocks.into_iter().enumerate() {
                if index % 2 == 0 {
                    // SAFETY: this is the block's only user.
                    block.offset = unsafe { taker.reallocate(block.offset, block.size + 1) }.unwrap();
                    let power = (block.size as u64 + 1).next_power_of_two();
                    assert!(taker.fit() == Fit::Tight || block.offset.get().is_multiple_of(power));
                }
                block.free(taker);
            }
            // What the other fit made is now in this thread's cache, and must serve no wrong request.
            for size in sizes().filter(|_| taker.fit() == Fit::Pow2) {
                let block = Stamped::allocate(taker, size, 1).unwrap();
                assert!(block.offset.get().is_multiple_of(size.next_power_of_two() as u64), "{block:?}");
                block.free(taker);
            }
        });
        assert_empty(maker);
    }
}
