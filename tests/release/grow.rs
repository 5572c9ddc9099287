//! Growing a heap's file: from and to each placement, under kills, beside openers and without space.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shm_alloc::{AtomicOffset, Block, Fit, Heap, Map, OpenError, Options, ShmMutex, ShmMutexGuard};
use test_support::{Child, Traced, memory_scratch, scratch};

use crate::contents::{self, use_up, verify};
use crate::objects;
use crate::privilege::{become_user, mount, on_small_tmpfs};
use crate::upgrade::{WAYS, add_ballast, write_sparse};

const MIB: u64 = 1 << 20;

fn open(path: &Path) -> Heap {
    Options::new().open(path).unwrap()
}

/// Makes a heap whose writers were killed, and returns its plain blocks.
fn create(path: &Path, options: &Options) -> Vec<Block> {
    Child::isolated(|| {
        let heaps = [options.open(path).unwrap(), open(path)];
        contents::write([&heaps[0], &heaps[1]]);
        std::mem::forget(heaps);
    });
    let reader = Options::new().read_only(true).open(path).unwrap();
    reader.blocks().filter(|block| block.owner.is_none()).collect()
}

fn names(folder: &Path) -> usize {
    fs::read_dir(folder).unwrap().count()
}

#[test]
fn every_block_keeps_its_offset_through_any_series_of_sizes() {
    let series: [&[u64]; 4] = [
        &[5 * MIB, 5 * MIB + 1, 7 * MIB, 8 * MIB, 9 * MIB, 10 * MIB, 16 * MIB],
        &[6 * MIB, 14 * MIB, 17 * MIB],
        &[40 * MIB, 65 * MIB],
        &[4 * MIB, 100 << 30],
    ];
    for (sizes, fit) in series.into_iter().flat_map(|sizes| [(sizes, Fit::Pow2), (sizes, Fit::Tight)]) {
        let folder = memory_scratch();
        let path = folder.path().join("heap");
        Child::isolated(|| {
            let blocks = create(&path, Options::new().size(sizes[0]).fit(fit));
            let space = || path.metadata().unwrap().blocks() * 512;
            for &size in &sizes[1..] {
                let (largest, before) = (open(&path).max_alloc(), space());
                Heap::grow_file(&path, size).unwrap();
                let heap = open(&path);
                verify(&heap);
                assert_eq!((heap.capacity(), heap.blocks().collect::<Vec<_>>()), (size, blocks.clone()));
                assert!(heap.areas().map(|area| area.len).sum::<u64>() > size - (128 << 10));
                assert!(heap.max_alloc() >= largest && space() <= before + (128 << 10));
            }
            if sizes[sizes.len() - 1] < 1 << 30 {
                use_up(&open(&path));
            }
        });
    }
}

#[test]
fn a_heap_of_the_first_release_grows() {
    for way in WAYS.into_iter().filter(|_| cfg!(target_endian = "little")) {
        let folder = memory_scratch();
        let path = way.fixture(folder.path());
        Child::isolated(|| {
            Heap::grow_file(&path, 9 * MIB).unwrap();
            let heap = way.open(&path, false).unwrap();
            assert_eq!(heap.capacity(), 9 * MIB);
            use_up(&heap);
        });
    }
}

#[test]
fn the_limits_the_address_of_the_data_and_the_files_attributes_stay() {
    let folder = scratch();
    let [path, link] = ["heap", "link"].map(|name| folder.path().join(name));
    Child::isolated(|| {
        // Far below where the system maps anything unasked.
        let address = 1 << 36;
        create(&path, Options::new().size(8 * MIB).min_alloc(64).max_alloc(MIB).address(address));
        let in_place = || Options::new().recorded_address(true).open(&path).unwrap();
        let base = in_place().base();
        fs::set_permissions(&path, Permissions::from_mode(0o646)).unwrap();
        let is_root = chown(&path, Some(60_001), Some(60_002)).is_ok();
        let _ = rustix::fs::setxattr(&path, "user.note", b"kept", rustix::fs::XattrFlags::empty());
        let attributes = || {
            let (file, mut note) = (path.metadata().unwrap(), [0; 4]);
            let _ = rustix::fs::getxattr(&path, "user.note", &mut note[..]);
            (file.mode(), file.uid(), file.gid(), note)
        };
        let before = attributes();
        symlink("heap", &link).unwrap();
        Heap::grow_file(&link, 100 * MIB).unwrap();
        let heap = in_place();
        assert_eq!((heap.capacity(), heap.min_alloc(), heap.max_alloc()), (100 * MIB, 64, 1 << 20));
        assert_eq!((heap.base(), attributes(), link.is_symlink()), (base, before, true));
        drop(heap);

        fs::set_permissions(folder.path(), Permissions::from_mode(0o777)).unwrap();
        if is_root && become_user(60_003) {
            let message = Heap::grow_file(&path, 200 * MIB).unwrap_err().to_string();
            assert!(message.contains("the old one's owner") && names(folder.path()) == 2, "{message}");
        }
    });
}

/// Kills a grower at every `stride`th of its system calls.
fn kill_growers(stride: usize) {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    Child::isolated(|| {
        let (blocks, mut sizes) = (create(&path, Options::new().size(5 * MIB)), Vec::new());
        let bytes = fs::read(&path).unwrap();
        for step in (0..).step_by(stride).take_while(|_| Traced::is_possible()) {
            write_sparse(&path, &bytes);
            drop(open(&path));
            let mut grower = Traced::start(|| Heap::grow_file(&path, 9 * MIB).unwrap());
            let is_done = !(0..2 * step).all(|_| grower.half_call());
            drop(grower);
            let heap = open(&path);
            verify(&heap);
            assert_eq!(heap.blocks().collect::<Vec<_>>(), blocks);
            sizes.push(heap.capacity());
            drop(heap);
            Heap::grow_file(&path, 9 * MIB).unwrap();
            assert_eq!(names(folder.path()), 1, "step {step} left a file behind for good");
            if is_done {
                sizes.dedup();
                return assert_eq!(sizes, [5 * MIB, 9 * MIB]);
            }
        }
    });
}

#[test]
fn a_kill_leaves_the_old_heap_or_the_new() {
    kill_growers(9);
}

#[test]
#[ignore = "long"]
fn a_kill_at_any_system_call_leaves_the_old_heap_or_the_new() {
    kill_growers(1);
}

#[test]
fn the_same_holds_where_a_file_cannot_be_made_without_a_name() {
    on_small_tmpfs(|_| {
        // Such a file is named through `/proc`.
        if mount("tmpfs", Path::new("/proc"), "size=4k") {
            kill_growers(9);
        }
    });
}

#[test]
fn nothing_that_an_opener_or_another_grower_does_meanwhile_is_lost() {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    Child::isolated(|| {
        create(&path, Options::new().size(5 * MIB));
        let bytes = fs::read(&path).unwrap();
        for step in (0..).step_by(29).take_while(|_| Traced::is_possible()) {
            write_sparse(&path, &bytes);
            let grow = |size: u64| match Heap::grow_file(&path, size) {
                Ok(()) => assert!(Options::new().read_only(true).open(&path).unwrap().capacity() >= size),
                Err(error) => {
                    assert!(matches!(error, OpenError::InUse | OpenError::Setting { .. }), "{error}")
                }
            };
            let mut grower = Traced::start(|| grow(9 * MIB));
            if !(0..step).all(|_| grower.half_call()) {
                return;
            }
            let opener = Child::fork(|| {
                let heap = open(&path);
                heap.set_root("late", heap.root("table").unwrap().unwrap()).unwrap();
            });
            let rival = Child::fork(|| grow(12 * MIB));
            std::thread::sleep(Duration::from_millis(10));
            grower.finish();
            [opener, rival].into_iter().for_each(Child::join);
            let heap = open(&path);
            verify(&heap);
            assert!(
                heap.root("late").unwrap().is_some(),
                "step {step}: the opener wrote to a discarded file"
            );
        }
    });
}

#[test]
fn a_full_file_system_leaves_the_old_heap() {
    on_small_tmpfs(|folder| {
        let path = folder.join("heap");
        create(&path, Options::new().size(5 * MIB));
        let (ballast, mut refusals) = (add_ballast(folder), 0);
        while let Err(error) = Heap::grow_file(&path, 1 << 30) {
            assert_eq!((error.errno(), names(folder)), (libc::ENOSPC, 2), "{error}");
            let heap = open(&path);
            assert_eq!(heap.capacity(), 5 * MIB);
            verify(&heap);
            refusals += 1;
            ballast.set_len(ballast.metadata().unwrap().len() - (4096 << (refusals / 16))).unwrap();
        }
        assert!(refusals > 16);
        verify(&open(&path));
    });
}

/// A map keeps its totals by hazard row, and a heap of 2 MiB has fewer of those than one of 1 MiB.
#[test]
fn a_map_keeps_its_totals() {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    Child::isolated(|| {
        let heap = Options::new().size(MIB).open(&path).unwrap();
        let (map, word) = (
            <Map>::find_or_create(&heap, "map", None).unwrap(),
            heap.find_or_create("word", AtomicOffset::default).unwrap(),
        );
        word.store(heap.allocate(16).unwrap(), Relaxed);
        let guards = Vec::from_iter(std::iter::from_fn(|| heap.protect(word).ok()));
        drop(guards);
        let barrier = std::sync::Barrier::new(24);
        std::thread::scope(|scope| {
            for thread in 0..24 {
                let (map, barrier) = (&map, &barrier);
                scope.spawn(move || {
                    (0..50).for_each(|key| map.put([thread, key], b"value", None).unwrap());
                    barrier.wait();
                });
            }
        });
    });
    for capacity in [2 * MIB, 64 * MIB] {
        Heap::grow_file(&path, capacity).unwrap();
        let heap = open(&path);
        assert_eq!(<Map>::find(&heap, "map").unwrap().count().unwrap(), 24 * 50);
        heap.check().unwrap();
    }
}

#[test]
fn every_kind_of_object_survives() {
    let folder = scratch();
    let path = folder.path().join("heap");
    objects::write_heap(&path);
    std::thread::sleep(Duration::from_millis(500));
    Heap::grow_file(&path, 64 * MIB).unwrap();
    Child::isolated(|| objects::verify(&path, |options, path| options.open(path).unwrap()));
}

/// In supplied memory, only a record's count of lives tells its processes apart.
#[test]
fn the_dead_holder_of_a_lock_stays_dead() {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    let in_memory = || {
        let file = fs::File::options().read(true).write(true).open(&path).unwrap();
        let pages = Box::leak(Box::new(memmap2::MmapRaw::map_raw(&file).unwrap()));
        let start = NonNull::new(pages.as_mut_ptr()).unwrap();
        // SAFETY: the pages stay mapped, and hold zeros or a heap.
        unsafe { Options::new().open_memory(NonNull::slice_from_raw_parts(start, pages.len())) }.unwrap()
    };
    fs::File::create(&path).unwrap().set_len(8 * MIB).unwrap();
    Child::isolated(|| drop(in_memory()));
    Child::isolated(|| {
        let heap = Box::leak(Box::new(in_memory()));
        std::mem::forget(heap.find_or_create_zeroed::<ShmMutex<u64>>("lock").unwrap().lock(heap));
    });
    Heap::grow_file(&path, 32 * MIB).unwrap();
    let heap = in_memory();
    let guard = heap.find::<ShmMutex<u64>>("lock").unwrap().try_lock(&heap).unwrap();
    assert!(ShmMutexGuard::holder_died(&guard));
}
