//! Choosing a fit, the alignment that each one gives, and what a refusal tells the user to change.

use shm_alloc::settings::parse_fit;
use shm_alloc::{Error, Fit, Heap, Options};
use test_support::scratch;

use crate::support::{MIB, UNIT, build, on_file, run_silently, sized};

#[test]
fn c_chooses_a_fit_and_reads_refusals() {
    let folder = scratch();
    run_silently(on_file(&build("fit.c", &[]), folder.path().join("heap")).env("SHM_SIZE", "64M"));
}

#[test]
fn fits_are_read_as_people_type_them() {
    for text in ["tight", "TIGHT", " tight\r\n", "\"tight\"", "'Tight'", "\u{feff}tight"] {
        assert_eq!(parse_fit("fit", text).unwrap(), Fit::Tight, "{text:?}");
    }
    assert!(parse_fit("SHM_FIT", "1").unwrap_err().to_string().contains("SHM_FIT: \"1\" is neither"));
}

/// A heap of 32 MiB has every fine class but none with a long span, which is where sizes get odd ones.
#[test]
fn a_tight_block_has_any_alignment_that_divides_its_size() {
    for capacity in [4 * MIB, 8 * MIB, 16 * MIB, 32 * MIB] {
        let heap = sized(capacity).fit(Fit::Tight).anonymous().unwrap();
        for size in (4..=16).flat_map(|order| (1..16).step_by(2).map(move |odd| odd << order)) {
            for block in [(); 3].map(|()| heap.allocate(size).unwrap()) {
                assert!(block.get().trailing_zeros() >= size.trailing_zeros(), "{size} at {block:?}");
                // SAFETY: nothing uses the block.
                unsafe { heap.free(block) }.unwrap();
            }
        }
    }
}

/// A span of 64-byte blocks has no substitute of 80, even when nothing else is left.
#[test]
fn a_full_heap_keeps_that_alignment() {
    let heap = sized(32 * MIB).fit(Fit::Tight).anonymous().unwrap();
    heap.allocate(80).unwrap();
    while heap.allocate(UNIT).is_ok() {}
    assert_eq!(heap.allocate(64), Err(Error::OutOfMemory));
}

#[cfg(feature = "allocator-api2")]
#[test]
fn containers_keep_any_alignment_under_a_tight_fit() {
    use allocator_api2::alloc::{Allocator, Layout};
    let heap = &sized(64 * MIB).fit(Fit::Tight).anonymous().unwrap();
    for align in [32, 256, 4096, 4 * UNIT] {
        let layouts = [(80, 16), (80, align), (align + 80, align), (5 * align + 80, align)]
            .map(|(size, align)| Layout::from_size_align(size, align).unwrap());
        for _ in 0..4 {
            let zeroed = Allocator::allocate_zeroed(&heap, layouts[2]).unwrap();
            assert_eq!(zeroed.addr().get() % align, 0);
            let mut memory = Allocator::allocate(&heap, layouts[0]).unwrap().cast::<[u8; 80]>();
            // SAFETY: `memory` is live, has the earlier layout of each pair, and holds 80 bytes.
            unsafe {
                memory.write([9; 80]);
                for pair in layouts.windows(2) {
                    memory = heap.grow(memory.cast(), pair[0], pair[1]).unwrap().cast();
                    assert_eq!((memory.addr().get() % align, memory.read()), (0, [9; 80]));
                }
            }
        }
    }
    assert_eq!(heap.stats().live_blocks, 32);
}

#[test]
fn a_block_resized_in_place_never_moves() {
    let heap = sized(64 * MIB).fit(Fit::Tight).anonymous().unwrap();
    let [small, first, second] = [100, 2 * MIB, 2 * MIB].map(|size| heap.allocate(size).unwrap());
    assert_eq!(second.get(), first.get() + 2 * MIB as u64);
    // SAFETY: nothing uses the blocks.
    let resize =
        |block, size| (unsafe { heap.resize_in_place(block, size) }, heap.usable_size(block).unwrap());
    assert_eq!([resize(small, 1), resize(small, 113)], [(Ok(true), 112), (Ok(false), 112)]);
    assert_eq!(
        [resize(first, 3 * MIB), resize(second, 3 * MIB)],
        [(Ok(false), 2 * MIB), (Ok(true), 3 * MIB)]
    );
    assert_eq!([resize(first, 1), resize(first, 5000)], [(Ok(true), 4096), (Ok(true), 8192)]);
    assert_eq!(resize(first, usize::MAX), (Err(Error::TooLarge), 8192));
    heap.check().unwrap();
}

/// The figure of a refusal, and the settings that it names.
fn refusal(heap: &Heap, size: usize) -> (usize, String) {
    let refusal = heap.explain(heap.allocate(size).unwrap_err(), size);
    let text = refusal.to_string();
    assert!(text.starts_with(&refusal.error.to_string()) && text.len() < 256, "{text}");
    assert!(
        text.contains(&format!("{size} bytes")) && text.contains(&format!(" {})", refusal.largest)),
        "{text}"
    );
    let named =
        ["SHM_MAX_ALLOC", "SHM_FIT=tight", "SHM_SIZE", "grow"].into_iter().filter(|name| text.contains(name));
    (refusal.largest as usize, named.collect::<Vec<_>>().join(" "))
}

#[test]
fn a_refusal_names_the_setting_that_is_its_cause() {
    let open = |fit: Fit, cap: Option<u64>| {
        let mut options: Options = sized(64 * MIB);
        cap.map(|cap| options.max_alloc(cap));
        options.fit(fit).anonymous().unwrap()
    };
    let whole = 64 * MIB - UNIT;
    for (fit, cap, size, largest, named) in [
        (Fit::Pow2, None, 40 * MIB, 32 * MIB, "SHM_FIT=tight"),
        (Fit::Pow2, None, 64 * MIB, 32 * MIB, "SHM_SIZE grow"),
        (Fit::Tight, None, 64 * MIB, whole, "SHM_SIZE grow"),
        (Fit::Pow2, Some(1024), 1025, 1024, "SHM_MAX_ALLOC"),
        (Fit::Tight, Some(32 << 20), 40 * MIB, 32 * MIB, "SHM_MAX_ALLOC"),
        (Fit::Pow2, Some(1024), 40 * MIB, 1024, "SHM_MAX_ALLOC SHM_FIT=tight"),
        (Fit::Tight, Some(1024), 64 * MIB, 1024, "SHM_MAX_ALLOC SHM_SIZE"),
        (Fit::Tight, None, usize::MAX, whole, ""),
    ] {
        assert_eq!(refusal(&open(fit, cap), size), (largest, named.to_owned()), "{fit:?} {cap:?} {size}");
    }

    let coarse = sized(64 * MIB).min_alloc(2 * UNIT as u64).anonymous().unwrap();
    assert_eq!(refusal(&coarse, 40 * MIB), (32 * MIB, "SHM_SIZE grow".to_owned()));

    let heap = open(Fit::Pow2, None);
    heap.allocate(32 * MIB).unwrap();
    assert_eq!(refusal(&heap, 20 * MIB), (16 * MIB, "SHM_FIT=tight".to_owned()));
    assert_eq!(refusal(&heap, 32 * MIB), (16 * MIB, "SHM_SIZE grow".to_owned()));
    let tight = Options::new().fit(Fit::Tight).open_fd(heap.fd().unwrap()).unwrap();
    tight.allocate(20 * MIB).unwrap();
    let (largest, named) = refusal(&tight, 20 * MIB);
    assert_eq!((largest, named.as_str()), (12 * MIB - UNIT, "SHM_SIZE grow"));
    tight.allocate(largest).unwrap();
    assert_eq!(refusal(&tight, 16).0, 0);
    assert_eq!(heap.explain(Error::Foreign, 1).to_string(), Error::Foreign.to_string());
}
