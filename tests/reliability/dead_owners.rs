//! Calls on a block whose owner has died. Any call may clean up after the dead, and none may free
//! the block that it is working on.

use shm_alloc::{Error, Fit, Heap, Offset, Options, Queue, ShmBox, TypedOffset};
use test_support::{Child, Rng, Traced, scratch};

use crate::books::{FITS, assert_kept, assert_whole, fill, fitted, free};
use crate::privilege::on_small_tmpfs;
use crate::processes::{resident, shared};
use crate::workload::Ticket;

const SIZES: [usize; 4] = [200, 5000, 100_000, 600_000];

/// A process that owns a block of `size` bytes, all 7, and one of a MiB for a clean-up to gain.
fn owner_of(heap: &Heap, size: usize) -> (Child, Offset) {
    resident(|| {
        heap.allocate_owned(1 << 20).unwrap();
        let block = heap.allocate_owned(size).unwrap();
        // SAFETY: the block is new.
        unsafe { heap.pointer(block).write_bytes(7, size) };
        block
    })
}

/// Takes all that is free, down to the last small block.
fn fill_all(heap: &Heap) -> Vec<Offset> {
    [1 << 16, 8000, 5000, 200, 40].into_iter().flat_map(|size| fill(heap, size).0).collect()
}

/// Asserts that the block is this process's, holds `len` sevens, and is given to no later request.
#[track_caller]
fn assert_inherited(heap: &Heap, block: Offset, len: usize) {
    assert_kept(heap, block);
    assert_eq!(heap.block_at(block).unwrap().owner, Some(std::process::id()));
    let later = fill_all(heap);
    // SAFETY: the block is live, and this process's.
    let bytes = unsafe { std::slice::from_raw_parts(heap.pointer(block), len) };
    assert!(!later.contains(&block) && bytes.iter().all(|&byte| byte == 7));
    later.into_iter().for_each(|block| free(heap, block));
}

/// Runs `test` on a dead owner's block of each size, in a heap that is full until someone cleans up.
/// The test leaves the block freed.
fn in_a_full_heap(test: impl Fn(&Heap, Offset, usize)) {
    Child::isolated(|| {
        for (fit, size) in FITS.into_iter().flat_map(|fit| SIZES.map(|size| (fit, size))) {
            let heap = fitted(4 << 20, fit);
            let (mut owner, block) = owner_of(&heap, size);
            let others = fill_all(&heap);
            owner.kill();
            test(&heap, block, size);
            others.into_iter().for_each(|block| free(&heap, block));
            assert!(heap.recover().unwrap().complete);
            assert_whole(&heap);
        }
    });
}

#[test]
fn resizing_keeps_the_block_through_its_own_clean_up() {
    for new in [40, 8000, 70_000, 1_000_000] {
        in_a_full_heap(|heap, block, size| {
            // SAFETY: nobody else uses the block.
            let resized = unsafe { heap.reallocate(block, new) }.unwrap();
            assert_inherited(heap, resized, size.min(new));
            free(heap, resized);
        });
    }
}

#[test]
fn a_refused_resize_leaves_the_block_live() {
    in_a_full_heap(|heap, block, size| {
        // SAFETY: nobody else uses the block.
        assert_eq!(unsafe { heap.reallocate(block, 2 << 20) }, Err(Error::OutOfMemory));
        assert_inherited(heap, block, size);
        free(heap, block);
    });
}

#[test]
fn resizing_keeps_the_block_through_the_trim_that_a_full_file_system_causes() {
    on_small_tmpfs(|folder| {
        for (fit, size) in FITS.into_iter().zip([5000, 600_000]) {
            let path = folder.join("heap");
            let heap = Options::new().size(64 << 20).fit(fit).open(&path).unwrap();
            let (mut owner, block) = owner_of(&heap, size);
            assert_eq!(fill(&heap, 1 << 16).1, Error::NoSpace);
            owner.kill();
            // SAFETY: nobody else uses the block.
            let resized = unsafe { heap.reallocate(block, 900_000) }.unwrap();
            assert_inherited(&heap, resized, size);
            Heap::remove(path, true).unwrap();
        }
    });
}

#[test]
fn resizing_keeps_the_block_through_the_clean_up_of_another_process() {
    Child::isolated(|| {
        for (fit, size, new) in
            [(Fit::Pow2, 200, 70_000), (Fit::Tight, 100_000, 40), (Fit::Tight, 600_000, 700_000)]
        {
            let (heap, [survived]) = (fitted(4 << 20, fit), shared());
            for steps in (0..12).map(|turn| turn * turn * 23) {
                let (mut owner, block) = owner_of(&heap, size);
                let ticket = Ticket::stamp(&heap, block, size, &mut Rng::with_seed(1));
                // SAFETY: nobody else uses the block. If it is gone first, no other takes its place.
                let resize = |_: &mut _| match unsafe { heap.reallocate(block, new) } {
                    Ok(resized) => {
                        ticket.verify_in(&heap, resized, new);
                        assert_eq!(heap.block_at(resized).unwrap().owner, Some(std::process::id()));
                        survived.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
                    }
                    Err(error) => assert_eq!(error, Error::NotAllocated),
                };
                let Some(mut resizer) = Traced::fork(|| heap.recover(), resize) else { return };
                if resizer.step(steps) < steps {
                    break;
                }
                owner.kill();
                // Unlike a recovery, a refusal does not wait for the stopped call.
                assert_eq!(
                    heap.allocate(heap.max_alloc())
                        .and_then(|half| heap.allocate(heap.max_alloc()).inspect_err(|_| free(&heap, half))),
                    Err(Error::OutOfMemory)
                );
                resizer.finish();
                assert!(heap.recover().unwrap().complete);
                assert_whole(&heap);
            }
            assert!(survived.load(std::sync::atomic::Ordering::SeqCst) > 0);
        }
    });
}

#[test]
fn adopting_and_freeing_come_before_any_clean_up() {
    in_a_full_heap(|heap, block, _| free(heap, block));
    in_a_full_heap(|heap, block, size| {
        // SAFETY: nobody else uses the block.
        unsafe {
            assert_eq!(heap.disown(block), Err(Error::NotOwner));
            heap.adopt(block).unwrap();
        }
        assert_inherited(heap, block, size);
        free(heap, block);
    });
}

#[test]
fn a_first_call_that_cleans_up_as_it_joins_refuses_the_block_or_keeps_it() {
    in_a_full_heap(|heap, block, size| {
        // SAFETY: nobody else uses the block, or allocates.
        Child::isolated(|| match unsafe { heap.reallocate(block, size + 300_000) } {
            Ok(resized) => assert_inherited(heap, resized, size),
            Err(error) => assert_eq!(error, Error::NotAllocated),
        });
    });
}

#[test]
fn a_box_takes_the_block_over() {
    in_a_full_heap(|heap, block, size| {
        // SAFETY: the block holds that many bytes, and nobody else uses it.
        let boxed = unsafe { ShmBox::<[u8]>::from_parts(heap, TypedOffset::new(block), size) }.unwrap();
        // The copy's block comes from a clean-up after the original's former owner.
        let copy = ShmBox::from_slice(heap, &boxed).unwrap();
        assert_inherited(heap, block, size);
        assert_eq!(*copy, *boxed);
    });
}

#[cfg(feature = "crossbeam-epoch")]
#[test]
fn a_deferred_free_takes_the_block_over() {
    in_a_full_heap(|heap, block, size| {
        let (deferred, collector) =
            (shm_alloc::DeferredFree::new(heap).unwrap(), crossbeam_epoch::Collector::new());
        let thread = collector.register();
        let guard = thread.pin();
        // SAFETY: only this thread uses the block, under that guard.
        unsafe { deferred.free(block, &guard) }.unwrap();
        assert_inherited(heap, block, size);
        drop(guard);
        while deferred.collect() == 0 {
            thread.pin().flush();
        }
    });
}

#[cfg(feature = "allocator-api2")]
#[test]
fn a_container_grows_by_cleaning_up() {
    in_a_full_heap(|heap, block, size| {
        // SAFETY: the block holds that many bytes, and nobody else uses it.
        let mut bytes =
            unsafe { allocator_api2::vec::Vec::from_raw_parts_in(heap.pointer(block), size, size, heap) };
        bytes.reserve_exact(300_000);
        assert_inherited(heap, heap.offset_of(bytes.as_ptr()), size);
    });
}

#[test]
fn creating_a_root_cleans_up_but_spares_what_a_dead_process_sent() {
    Child::isolated(|| {
        for fit in FITS {
            let heap = fitted(4 << 20, fit);
            let queue = Queue::<[u8]>::find_or_create(&heap, "mail", 4).unwrap();
            let (mut sender, _) = resident(|| {
                for size in SIZES {
                    queue.send(ShmBox::from_fn(&heap, size, |_| 7).unwrap()).unwrap();
                }
                heap.allocate_owned(1 << 20).unwrap()
            });
            fill_all(&heap);
            sender.kill();
            Queue::<[u8]>::find_or_create(&heap, "more mail", 4).unwrap();
            for size in SIZES {
                let message = queue.try_recv().unwrap();
                assert_inherited(&heap, ShmBox::offset(&message).offset(), size);
            }
        }
    });
}

#[test]
fn a_dead_owners_block_is_not_sent() {
    in_a_full_heap(|heap, block, size| {
        // SAFETY: nobody else uses the block.
        unsafe { heap.adopt(block) }.unwrap();
        let queue = Queue::<[u8]>::find_or_create(heap, "mail", 1).unwrap();
        free(heap, block);
        let (mut owner, block) = resident(|| heap.allocate_owned(size).unwrap());
        owner.kill();
        // SAFETY: nobody else uses the block or the queue.
        unsafe {
            assert_eq!(queue.send_block(block, size, None), Err(Error::NotOwner));
            Queue::<[u8]>::destroy(heap, "mail").unwrap();
        }
    });
}

#[test]
fn the_living_of_one_heap_do_not_hide_the_dead_of_another_in_the_same_file() {
    Child::isolated(|| {
        let folder = scratch();
        let open =
            |at| Options::new().size(1 << 20).file_position(at).open(folder.path().join("heaps")).unwrap();
        let step = (open(0).mapping().len() as u64).next_multiple_of(Options::FILE_STRIDE);
        let heaps = [1, 2, 3, 4, 5, 6].map(|index| open(index * step));
        // Each owner has the same token as the others, in its own heap.
        let owners = heaps.each_ref().map(|heap| resident(|| heap.allocate_owned(100).unwrap()));
        for (heap, (mut owner, _)) in heaps.iter().zip(owners) {
            assert_eq!(heap.recover().unwrap().owned_blocks, 0);
            owner.kill();
            assert_eq!(heap.recover().unwrap().owned_blocks, 1);
        }
    });
}
