//! The heap as the allocator of Rust containers.

use std::alloc::Layout;
use std::hash::{BuildHasherDefault, DefaultHasher};

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec;
use shm_alloc::{GlobalHeap, Heap, Options, shm_deinit};
use test_support::Child;

use crate::support::kernel::page_size;
use crate::support::{FITS, MIB, Stamped, VACANT, anonymous, assert_empty, fitted, free_all, sized};

type Map<V, A> = hashbrown::HashMap<u64, V, BuildHasherDefault<DefaultHasher>, A>;

fn exercise(heap: &Heap, allocator: impl Allocator + Copy) {
    let mut numbers = Vec::new_in(allocator);
    let mut map = Map::with_hasher_in(Default::default(), allocator);
    for number in 0..20_000 {
        numbers.push(number);
        map.insert(number, Box::new_in(number * number, allocator));
    }
    assert_eq!(heap.stats().live_blocks, 20_002);
    numbers.truncate(10);
    numbers.shrink_to_fit();
    assert_eq!(heap.usable_size(heap.offset_of(numbers.as_ptr())), Ok(128));
    assert!(numbers.iter().copied().eq(0..10) && (0..20_000).all(|number| *map[&number] == number * number));
    assert!(numbers.try_reserve(heap.max_alloc()).is_err() && numbers[9] == 9);
    drop((numbers, map));
    assert_empty(heap);
}

#[test]
fn containers_live_in_a_heap() {
    let heap = anonymous(16 * MIB);
    exercise(&heap, &heap);
}

#[test]
fn the_handle_works_while_the_process_wide_heap_is_open() {
    assert_eq!(size_of::<GlobalHeap>(), 0);
    Child::isolated(|| {
        assert!(Box::try_new_in(1, GlobalHeap).is_err());
        exercise(anonymous(16 * MIB).into_global().unwrap(), GlobalHeap);
        // SAFETY: nothing of the heap is in use.
        unsafe { shm_deinit() };
        assert!(Box::try_new_in(1, GlobalHeap).is_err());
    });
}

#[test]
fn every_change_of_layout_keeps_contents_and_alignment() {
    FITS.into_iter().for_each(|fit| change_layouts(&fitted(32 * MIB, fit)));
}

fn change_layouts(heap: &Heap) {
    let sizes = [0, 1, 24, 80, 4096, 100_000, 3 * MIB / 2];
    let layouts =
        || sizes.iter().flat_map(|&size| [1, 64, MIB].map(|align| Layout::from_size_align(size, align)));
    // The first block of a span or of the heap would be aligned by chance.
    let others = sizes.map(|size| heap.allocate(size).unwrap());
    for (old, new) in layouts().flatten().flat_map(|old| layouts().flatten().map(move |new| (old, new))) {
        let first = Allocator::allocate_zeroed(&heap, old).unwrap().cast::<u8>();
        assert!(first.addr().get().is_multiple_of(old.align()));
        Stamped::stamp_zeroed(heap, heap.offset_of(first.as_ptr()), old.size(), u64::MAX);
        // SAFETY: each call gets the block's current address and layout.
        unsafe {
            let second = if new.size() >= old.size() {
                heap.grow(first, old, new)
            } else {
                heap.shrink(first, old, new)
            };
            let second = second.unwrap().cast::<u8>();
            assert!(second.addr().get().is_multiple_of(new.align()), "{old:?} to {new:?}");
            let size = old.size().min(new.size());
            Stamped { offset: heap.offset_of(second.as_ptr()), size, tag: u64::MAX }.verify(heap);
            assert_eq!(heap.blocks().count(), others.len() + usize::from(new.size() != 0));
            heap.deallocate(second, new);
        }
    }
    free_all(heap, others);
    assert_empty(heap);
}

#[test]
fn an_alignment_that_the_base_lacks_is_refused() {
    Child::isolated(|| {
        let heap = &sized(4 * MIB).address(VACANT + page_size()).anonymous().unwrap();
        let [fit, unfit] = [1, 2].map(|pages| Layout::from_size_align(8, pages * page_size()).unwrap());
        assert!(
            Allocator::allocate(&heap, unfit).is_err() && Allocator::allocate_zeroed(&heap, unfit).is_err()
        );
        let memory = Allocator::allocate(&heap, fit).unwrap().cast();
        // SAFETY: the block has this layout, and a failure leaves it so.
        unsafe {
            assert!(heap.grow(memory, fit, unfit).is_err());
            heap.deallocate(memory, fit);
        }
        assert_empty(heap);
    });
}

#[test]
fn a_read_only_heap_gives_no_memory() {
    let writer = anonymous(MIB);
    let reader = Options::new().read_only(true).open_fd(writer.fd().unwrap()).unwrap();
    assert!(Box::try_new_in(1, &reader).is_err() && Vec::<u8, _>::new_in(&reader).try_reserve(1).is_err());
}
