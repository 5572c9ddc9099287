//! Shared values and cells.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::{Error, Fit, Heap, Options, ShmArc, ShmBox, ShmCell};
use test_support::{Child, Traced, scratch};

use crate::{live_blocks, new_heap, resident};

const LARGE: usize = 1 << 20;

fn filled(heap: &Heap, len: usize, byte: u8) -> ShmArc<'_, [u8]> {
    ShmArc::from_slice(heap, &vec![byte; len]).unwrap()
}

fn cell(heap: &Heap) -> &ShmCell<[u8]> {
    heap.find_or_create("cell", ShmCell::new).unwrap()
}

#[test]
fn values_of_every_size_and_alignment_keep_their_contents() {
    #[derive(zerocopy::FromBytes)]
    #[repr(align(64))]
    struct Line(u8);
    #[derive(zerocopy::FromBytes)]
    #[repr(align(4096))]
    struct Page(u8);
    for heap in [new_heap(), Options::new().fit(Fit::Tight).size(64 << 20).private().unwrap()] {
        let sizes = [0, 1, 15, 16, 63, 64, 65, 4095, 4096, 70_000, LARGE];
        let values = sizes.map(|len| filled(&heap, len, len as u8));
        let boxed =
            sizes.map(|len| ShmArc::from_box(ShmBox::from_fn(&heap, len, |_| len as u8).unwrap()).unwrap());
        for (len, value) in sizes.iter().cycle().zip(values.iter().chain(&boxed)) {
            assert_eq!(**value, vec![*len as u8; *len]);
        }
        let (line, page) = (ShmArc::new(&heap, Line(1)).unwrap(), ShmArc::new(&heap, Page(2)).unwrap());
        assert_eq!((line.0, page.0, &*ShmArc::from_str(&heap, "größe").unwrap()), (1, 2, "größe"));
        heap.check().unwrap();
        drop((values, boxed, line, page));
        assert_eq!(live_blocks(&heap), 0);
    }
}

#[test]
fn a_box_becomes_a_value_where_it_lies() {
    let heap = new_heap();
    for len in [33, 64, 5000, LARGE] {
        let boxed = ShmBox::<[u8]>::zeroed_slice(&heap, len).unwrap();
        let before = ShmBox::offset(&boxed);
        let value = ShmArc::from_box(boxed).unwrap();
        assert_eq!(ShmArc::offset(&value), before);
        // SAFETY: both calls are refused.
        unsafe {
            assert_eq!(heap.free(before.offset()), Err(Error::Shared));
            assert_eq!(heap.reallocate(before.offset(), 2 * len), Err(Error::Shared));
        }
    }
}

#[test]
fn a_struct_larger_than_the_stack_is_built_in_place() {
    type Huge = [u64; 1 << 20];
    let heap = new_heap();
    let build = || {
        assert_eq!(ShmArc::from_box(ShmBox::<Huge>::zeroed(&heap).unwrap()).unwrap()[99], 0);
        assert_eq!(heap.find_or_create_zeroed::<Huge>("huge").unwrap()[99], 0);
    };
    std::thread::scope(|scope| {
        _ = std::thread::Builder::new().stack_size(128 << 10).spawn_scoped(scope, build).unwrap()
    });
}

#[test]
fn a_large_value_goes_with_its_last_holder_of_any_kind() {
    Child::isolated(|| {
        let heap = new_heap();
        let (cell, live) = (cell(&heap), || heap.stats().shared_values);
        cell.store(&heap, &filled(&heap, LARGE, 1)).unwrap();
        let (loaded, mut other) =
            (cell.load(&heap).unwrap().unwrap(), resident(|| cell.load(&heap).unwrap()));
        let cloned = loaded.clone();
        cell.store(&heap, None).unwrap();
        drop(loaded);
        other.stop();
        heap.recover().unwrap();
        other.kill();
        heap.recover().unwrap();
        assert_eq!((live(), cloned[LARGE - 1]), (1, 1));
        std::thread::scope(|scope| _ = scope.spawn(|| drop(cloned)));
        assert_eq!((live(), heap.stats().live_blocks), (0, 1));
    });
}

#[test]
fn small_values_wait_only_for_a_batch() {
    let heap = new_heap();
    for round in 0..10_000 {
        cell(&heap).store(&heap, &filled(&heap, 100, round as u8)).unwrap();
    }
    assert!(heap.stats().shared_values < 100);
    heap.trim().unwrap();
    assert_eq!((heap.stats().shared_values, heap.stats().retired_blocks), (1, 0));
}

#[test]
fn a_process_holds_a_million_and_its_death_frees_them() {
    Child::isolated(|| {
        let heap = Options::new().anonymous().unwrap();
        let mut holder =
            resident(|| (0..1_000_000u32).map(|n| ShmArc::new(&heap, n).unwrap()).collect::<Vec<_>>());
        assert_eq!(heap.stats().shared_values, 1_000_000);
        holder.kill();
        assert_eq!(live_blocks(&heap), 0);
    });
}

#[test]
fn many_processes_hold_one_value() {
    Child::isolated(|| {
        let heap = new_heap();
        cell(&heap).store(&heap, &filled(&heap, LARGE, 1)).unwrap();
        let hold = || cell(&heap).load(&heap).unwrap().unwrap().clone();
        let mut holders: Vec<_> = (0..80).map(|_| resident(hold)).collect();
        cell(&heap).store(&heap, None).unwrap();
        while let Some(holder) = holders.pop() {
            assert_eq!(heap.stats().shared_values, 1);
            drop(holder);
            heap.recover().unwrap();
        }
        assert_eq!(live_blocks(&heap), 1);
    });
}

#[test]
fn what_the_dead_held_serves_a_request_that_would_fail() {
    Child::isolated(|| {
        let heap = Options::new().size(8 << 20).anonymous().unwrap();
        for _ in 0..5 {
            resident(|| filled(&heap, 6 << 20, 1)).kill();
        }
    });
}

#[test]
fn a_full_heap_still_loads_clones_and_empties() {
    Child::isolated(|| {
        let heap = Options::new().size(4 << 20).anonymous().unwrap();
        cell(&heap).store(&heap, &filled(&heap, 100, 1)).unwrap();
        let hold = || [(); 20].map(|()| cell(&heap).load(&heap).unwrap().unwrap().clone());
        for size in [65536, 256, 160, 64, 16] {
            while heap.allocate(size).is_ok() {}
        }
        let others: Vec<_> = (0..6).map(|_| resident(hold)).collect();
        let own = hold();
        cell(&heap).store(&heap, None).unwrap();
        drop(others);
        heap.recover().unwrap();
        assert_eq!((own[19][99], heap.stats().shared_values), (1, 1));
        drop(own);
        heap.recover().unwrap();
        assert_eq!(heap.stats().shared_values, 0);
    });
}

#[test]
fn a_cell_swaps_and_compares_by_identity() {
    let heap = new_heap();
    let (cell, first, twin) = (cell(&heap), filled(&heap, 9, 1), filled(&heap, 9, 1));
    assert!(cell.swap(&heap, &first).unwrap().is_none());
    assert_eq!(cell.compare_and_swap(&heap, None, &twin), Ok(false));
    assert_eq!(cell.compare_and_swap(&heap, &twin, None), Ok(false));
    assert_eq!(cell.compare_and_swap(&heap, &first, &first), Ok(true));
    assert_eq!(cell.compare_and_swap(&heap, &first, &twin), Ok(true));
    assert_eq!(ShmArc::offset(&cell.swap(&heap, None).unwrap().unwrap()), ShmArc::offset(&twin));
    drop((first, twin));
    assert_eq!(live_blocks(&heap), 1);
}

#[test]
fn racing_writers_lose_no_update() {
    let heap = new_heap();
    let counter = heap.find_or_create("counter", ShmCell::<u64>::new).unwrap();
    let add = || loop {
        let old = counter.load(&heap).unwrap();
        let new = ShmArc::new(&heap, old.as_deref().unwrap_or(&0) + 1).unwrap();
        if counter.compare_and_swap(&heap, old.as_ref(), &new).unwrap() {
            break;
        }
    };
    let writers: Vec<_> = (0..4).map(|_| Child::fork(|| (0..20_000).for_each(|_| add()))).collect();
    writers.into_iter().for_each(Child::join);
    assert_eq!((*counter.load(&heap).unwrap().unwrap(), live_blocks(&heap)), (80_000, 2));
}

#[test]
fn misuse_is_refused() {
    let (heap, other) = (new_heap(), new_heap());
    let value = filled(&heap, 10, 1);
    assert_eq!(ShmCell::new().store(&heap, &value), Err(Error::Foreign));
    assert_eq!(cell(&other).store(&heap, &value), Err(Error::Foreign));
    assert_eq!(cell(&other).store(&other, &value), Err(Error::Foreign));
    cell(&heap);
    assert_eq!(heap.find::<ShmCell<str>>("cell").unwrap_err(), Error::WrongType);
}

#[test]
fn a_child_cannot_release_its_parents_value_but_can_clone_it() {
    let heap = new_heap();
    let mut value = Some(ShmArc::from_box(ShmBox::<[AtomicU64; 1000]>::zeroed(&heap).unwrap()).unwrap());
    let cell = heap.find_or_create("cell", ShmCell::new).unwrap();
    Child::isolated(|| {
        let inherited = value.take().unwrap();
        assert_eq!(cell.store(&heap, &inherited), Err(Error::NotHeld));
        inherited.clone()[0].store(7, Relaxed);
    });
    assert_eq!((live_blocks(&heap), value.unwrap()[0].load(Relaxed)), (3, 7));
}

#[test]
fn values_outlast_reopening_and_growing() {
    let folder = scratch();
    let path = folder.path().join("heap");
    Child::isolated(|| {
        for len in [10, LARGE] {
            let heap = Options::new().size(8 << 20).open(&path).unwrap();
            cell(&heap).store(&heap, &filled(&heap, len, 1)).unwrap();
            std::mem::forget(filled(&heap, len, 2));
            drop(heap);
            Heap::grow_file(&path, (16 << 20) + len as u64).unwrap();
            let heap = Options::new().open(&path).unwrap();
            assert_eq!(*cell(&heap).swap(&heap, None).unwrap().unwrap(), vec![1; len]);
            assert_eq!(live_blocks(&heap), 1);
        }
    });
}

#[test]
fn check_names_a_damaged_value() {
    let heap = new_heap();
    let value = filled(&heap, 16, 1);
    // SAFETY: the format has the count of links 64 bytes before a small value.
    unsafe { heap.pointer(ShmArc::offset(&value).offset()).sub(64).cast::<u64>().write(0) };
    assert!(heap.check().unwrap_err().to_string().contains("a shared value has an impossible count"));
}

#[test]
fn a_cell_that_safe_code_can_move_takes_no_value() {
    let heap = new_heap();
    let (boxed, value) = (allocator_api2::boxed::Box::new_in(ShmCell::new(), &heap), filled(&heap, 9, 1));
    heap.set_root("boxed", heap.offset_of(&*boxed)).unwrap();
    assert_eq!(boxed.store(&heap, &value), Err(Error::Foreign));
    assert_eq!(boxed.swap(&heap, &value).err(), Some(Error::Foreign));
    assert_eq!(boxed.compare_and_swap(&heap, None, &value), Err(Error::Foreign));
    let cells = heap.find_or_create("cells", <[ShmCell<[u8]>; 3]>::default).unwrap();
    assert_eq!(cells[2].store(&heap, &value), Ok(()));
}

#[test]
fn a_child_keeps_what_it_inherits_in_a_private_heap() {
    let heap = Options::new().size(4 << 20).private().unwrap();
    let cell = heap.find_or_create("cell", ShmCell::<[u8]>::new).unwrap();
    let counted = ShmArc::from_slice(&heap, &[7u8; 8192]).unwrap();
    cell.store(&heap, &ShmArc::from_slice(&heap, &[8u8; 8192]).unwrap()).unwrap();
    let guarded = cell.load(&heap).unwrap().unwrap();
    let overwrite_all = || {
        cell.swap(&heap, None).unwrap();
        assert!(heap.recover().unwrap().complete);
        let all = Vec::from_iter(std::iter::from_fn(|| ShmBox::from_slice(&heap, &[0u8; 8192]).ok()));
        assert!(all.len() > 200 && *counted == [7; 8192] && *guarded == [8; 8192]);
        drop(all);
        assert!(*counted.clone() == [7; 8192]);
        heap.check().unwrap();
    };
    Child::isolated(|| (overwrite_all(), Child::isolated(overwrite_all)).1);
}

#[test]
fn a_value_in_the_making_is_no_damage_where_blocks_are_large() {
    Child::isolated(|| {
        let heap = Options::new().size(1 << 20).min_alloc(256).anonymous().unwrap();
        let make = || drop(ShmArc::from_box(ShmBox::<[u8]>::zeroed_slice(&heap, 8192).unwrap()));
        let Some(mut maker) = Traced::fork(make, |()| make()) else { return };
        while maker.step(20) > 0 {
            heap.check().unwrap();
        }
    });
}

#[test]
fn an_ancestor_that_holds_nothing_leaves_no_record_in_a_private_heap() {
    let heap = Options::new().size(4 << 20).private().unwrap();
    drop(ShmArc::from_slice(&heap, &[7u8; 8192]).unwrap());
    Child::isolated(|| {
        assert!(heap.recover().unwrap().complete);
        assert_eq!(heap.stats().processes.len(), 1);
    });
}
