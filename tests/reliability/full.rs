//! A heap of 1 GiB on a tmpfs of 16 MiB. A SIGBUS would end the test's process.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use shm_alloc::{Error, Heap, Offset, Options};
use test_support::{Child, memory_scratch, page_size, scratch, skip};

use crate::books::{fill, free};
use crate::privilege::on_small_tmpfs;
use crate::processes::{receive, resident, set_timer, shared};

const SIZES: [usize; 7] = [16, 1 << 20, 64, 100_000, 4096, 5 << 20, 1 << 15];

fn open(folder: &Path) -> Heap {
    Options::new().size(1 << 30).open(folder.join("heap")).unwrap()
}

/// The file system's size, less `bytes` and the pages that the heap's tables use in part.
fn all_but(bytes: usize) -> usize {
    (16 << 20) - bytes - 64 * page_size()
}

/// Fills the heap, and asserts that it ends for lack of space and no sooner than it must.
#[track_caller]
fn fill_up(heap: &Heap, size: usize) -> Vec<Offset> {
    let (blocks, error) = fill(heap, size);
    assert_eq!(error, Error::NoSpace);
    let taken = if size > page_size() { size.next_multiple_of(page_size()) } else { size };
    assert!(
        (blocks.len() + 1) * taken >= all_but(1792 << 10),
        "only {} blocks of {size} bytes",
        blocks.len()
    );
    blocks
}

/// Takes whatever space is left, and returns how much that was.
fn add_ballast(folder: &Path) -> usize {
    let mut file = File::options().create(true).append(true).open(folder.join("ballast")).unwrap();
    std::iter::repeat_with(|| file.write_all(&[1; 4096])).take_while(Result::is_ok).count() * 4096
}

fn inspect(heap: &Heap, live: usize) {
    heap.check().unwrap();
    let in_areas: u64 = heap.areas().map(|area| area.live_blocks).sum();
    assert_eq!([heap.stats().live_blocks, heap.blocks().count() as u64, in_areas], [live as u64; 3]);
}

#[test]
fn allocation_says_why_it_fails_and_works_again_after_frees_of_any_size() {
    on_small_tmpfs(|folder| {
        let heap = open(folder);
        for size in SIZES {
            let mut blocks = fill_up(&heap, size);
            let message = heap.allocate(size).unwrap_err().to_string();
            assert!(message.contains("file system") && message.contains("full"), "{message}");
            free(&heap, blocks.pop().unwrap());
            blocks.push(heap.allocate(size).unwrap());
            inspect(&heap, blocks.len());
            blocks.into_iter().for_each(|block| free(&heap, block));
        }
    });
}

#[test]
fn space_comes_back_from_other_processes() {
    on_small_tmpfs(|folder| {
        let heap = open(folder);
        for sizes in SIZES.windows(2) {
            let blocks = fill_up(&heap, sizes[0]);
            // It stays attached, with a full cache.
            let (_other, _) = resident(|| {
                blocks.iter().for_each(|&block| free(&heap, block));
                blocks[0]
            });
            fill_up(&heap, sizes[1]).into_iter().for_each(|block| free(&heap, block));
        }
    });
}

#[test]
fn space_comes_back_from_a_dead_owner() {
    on_small_tmpfs(|folder| {
        let heap = open(folder);
        let (mut child, _) =
            resident(|| std::iter::from_fn(|| heap.allocate_owned(1 << 16).ok()).last().unwrap());
        assert_eq!(heap.allocate(1 << 20), Err(Error::NoSpace));
        child.kill();
        fill_up(&heap, 1 << 20);
    });
}

#[test]
fn trimmed_pages_are_reserved_again_before_use() {
    on_small_tmpfs(|folder| {
        let heap = open(folder);
        for size in SIZES {
            fill_up(&heap, size).into_iter().for_each(|block| free(&heap, block));
            assert!(heap.trim().unwrap() >= 9 << 20);
            assert!(add_ballast(folder) >= all_but(768 << 10));
            assert_eq!(fill(&heap, size), (vec![], Error::NoSpace));
            inspect(&heap, 0);
            fs::remove_file(folder.join("ballast")).unwrap();
        }
    });
}

#[test]
fn no_call_touches_a_hole() {
    on_small_tmpfs(|folder| {
        let heap = open(folder);
        let live = [16, 100, 70_000, (2 << 20) + 1].map(|size| heap.allocate(size).unwrap());
        add_ballast(folder);
        let try_everything = |heap: &Heap| {
            let offsets = (0..(1 << 30) + (1 << 20)).step_by((1 << 16) - 16).map(Offset::new);
            for bad in offsets.skip(1).filter(|offset| !live.contains(offset)) {
                // SAFETY: no block starts there.
                let results = unsafe { [heap.free(bad), heap.adopt(bad), heap.reallocate(bad, 1).map(drop)] };
                assert!(results.iter().all(Result::is_err) && heap.usable_size(bad).is_err(), "{bad}");
            }
            for block in live {
                // SAFETY: nothing uses the block, and a failure leaves it as it is.
                unsafe {
                    assert_eq!(heap.reallocate(block, 4 << 20), Err(Error::NoSpace));
                    assert_eq!(heap.adopt(block), Err(Error::NoSpace));
                    heap.pointer(block).write_bytes(1, heap.usable_size(block).unwrap());
                }
            }
            assert_eq!(heap.allocate_zeroed(1 << 20), Err(Error::NoSpace));
            assert_eq!(heap.allocate_owned(16), Err(Error::NoSpace));
            heap.recover().unwrap();
            inspect(heap, live.len());
        };
        try_everything(&heap);
        Child::isolated(|| try_everything(&heap));
        try_everything(&open(folder));
        inspect(&Options::new().read_only(true).open(folder.join("heap")).unwrap(), live.len());
    });
}

#[test]
fn creation_fails_cleanly_at_every_amount_of_space() {
    on_small_tmpfs(|folder| {
        let full = add_ballast(folder) as u64;
        let ballast = File::options().write(true).open(folder.join("ballast")).unwrap();
        let refusals = (0..64).take_while(|pages| {
            ballast.set_len(full - pages * page_size() as u64).unwrap();
            let Err(error) = Options::new().open(folder.join("heap")) else { return false };
            assert_eq!(error.errno(), libc::ENOSPC, "{error}");
            true
        });
        assert!((1..64).contains(&refusals.count()));
        ballast.set_len(0).unwrap();
        fill_up(&open(folder), 4096);
    });
}

/// Leaves a copy of a heap in `folder`, with a hole for each page of zeros as `cp --sparse=always`
/// makes. Returns its live blocks, which were never written.
fn sparse_copy(folder: &Path) -> Vec<Offset> {
    let original = memory_scratch();
    let path = original.path().join("heap");
    let heap = Options::new().size(32 << 20).open(&path).unwrap();
    // Spans whose marks are all zero again leave holes in the metadata too.
    for size in [16, 32, 64, 4096] {
        free(&heap, heap.allocate(size).unwrap());
    }
    let blocks = [128, 1 << 16, 4 << 20].map(|size| heap.allocate(size).unwrap());
    let (bytes, copy) = (fs::read(&path).unwrap(), File::create(folder.join("heap")).unwrap());
    copy.set_len(bytes.len() as u64).unwrap();
    for (at, page) in (0..).step_by(4096).zip(bytes.chunks(4096)).filter(|(_, page)| *page != [0; 4096]) {
        copy.write_all_at(page, at).unwrap();
    }
    blocks.into()
}

#[test]
fn a_sparse_copy_is_reserved_again_or_refused() {
    on_small_tmpfs(|folder| {
        let blocks = sparse_copy(folder);
        add_ballast(folder);
        assert_eq!(Options::new().open(folder.join("heap")).unwrap_err().errno(), libc::ENOSPC);
        fs::remove_file(folder.join("ballast")).unwrap();
        let heap = open(folder);
        add_ballast(folder);
        for &block in &blocks {
            // SAFETY: the block is live, and nothing else uses it.
            unsafe { heap.pointer(block).write_bytes(1, heap.usable_size(block).unwrap()) };
        }
        inspect(&heap, blocks.len() + fill(&heap, 16).0.len());
    });
}

#[test]
fn a_sparse_copy_is_read_without_a_fault_or_refused() {
    on_small_tmpfs(|folder| {
        let blocks = sparse_copy(folder);
        let read = || Options::new().read_only(true).open(folder.join("heap"));
        add_ballast(folder);
        match read() {
            Ok(heap) => inspect(&heap, blocks.len()),
            Err(error) => assert_eq!(error.errno(), libc::ENOSPC, "{error}"),
        }
        fs::remove_file(folder.join("ballast")).unwrap();
        inspect(&read().unwrap(), blocks.len());
    });
}

#[test]
fn inspection_survives_trimming_on_a_file_system_that_stays_full() {
    on_small_tmpfs(|folder| {
        let (heap, [going, over]) = (open(folder), shared());
        let inspector = Child::fork(|| {
            while over.load(SeqCst) == 0 {
                heap.check().unwrap();
                assert_eq!(heap.stats().lost_bytes, 0);
                going.store(1, SeqCst);
            }
        });
        receive(going);
        let ballast = File::create(folder.join("ballast")).unwrap();
        for _ in 0..200 {
            let blocks: Vec<Offset> = (0..20_000).map(|_| heap.allocate(32).unwrap()).collect();
            blocks.into_iter().for_each(|block| free(&heap, block));
            // The pages that the inspector is reading become holes, and nothing is left to fill them.
            heap.trim().unwrap();
            add_ballast(folder);
            std::thread::sleep(Duration::from_micros(500));
            ballast.set_len(14 << 20).unwrap();
        }
        over.store(1, SeqCst);
        inspector.join();
    });
}

#[test]
fn a_fast_timer_does_not_starve_reservation() {
    static TICKS: AtomicU64 = AtomicU64::new(0);
    extern "C" fn tick(_: i32) {
        TICKS.fetch_add(1, Relaxed);
    }
    Child::isolated(|| {
        let folder = memory_scratch();
        // SAFETY: the handler only counts, and all zeros asks for no restarts and no mask.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = tick as extern "C" fn(i32) as usize;
            assert_eq!(libc::sigaction(libc::SIGALRM, &raw const action, std::ptr::null_mut()), 0);
        }
        set_timer(libc::SIGALRM, Duration::from_micros(50), Duration::from_micros(50));
        let heap = open(folder.path());
        let before = TICKS.load(Relaxed);
        heap.allocate(128 << 20).unwrap();
        assert!(TICKS.load(Relaxed) > before && heap.stats().resident_bytes >= 128 << 20);
    });
}

#[test]
fn what_one_process_has_prefaulted_serves_all() {
    on_small_tmpfs(|folder| {
        let path = folder.join("heap");
        drop(Options::new().size(8 << 20).prefault(true).open(&path).unwrap());
        let heap = Options::new().open(&path).unwrap();
        add_ballast(folder);
        let (blocks, error) = fill(&heap, 2 << 20);
        assert_eq!((blocks.len(), error), (3, Error::OutOfMemory));
    });
}

#[test]
fn roots_and_ownership_get_the_space_of_freed_blocks() {
    on_small_tmpfs(|folder| {
        let heap = open(folder);
        let kept = heap.allocate(64).unwrap();
        let leave_only_freed_pages = || {
            let block = heap.allocate(2 << 20).unwrap();
            add_ballast(folder);
            free(&heap, block);
        };
        leave_only_freed_pages();
        // SAFETY: nobody else has the block.
        let adopted = unsafe { heap.adopt(kept) };
        fs::remove_file(folder.join("ballast")).unwrap();
        leave_only_freed_pages();
        assert_eq!((adopted, heap.set_root("kept", kept)), (Ok(()), Ok(None)));
    });
}

/// `cp` onto the same inode makes holes of the pages of zeros.
#[test]
fn a_backup_that_was_restored_in_place_is_reserved_again() {
    on_small_tmpfs(|folder| {
        let block = open(folder).allocate_zeroed(4 << 20).unwrap();
        let file = File::options().read(true).write(true).open(folder.join("heap")).unwrap();
        let mut pages = Vec::new();
        let mut next = 0;
        while let Ok(at) = rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(next)) {
            let mut page = [0; 4096];
            file.read_exact_at(&mut page, at).unwrap();
            pages.extend((page != [0; 4096]).then_some((at, page)));
            next = at + 4096;
        }
        let len = file.metadata().unwrap().len();
        [0, len].into_iter().for_each(|len| file.set_len(len).unwrap());
        pages.iter().for_each(|(at, page)| file.write_all_at(page, *at).unwrap());

        add_ballast(folder);
        for _ in 0..2 {
            assert_eq!(Options::new().open(folder.join("heap")).unwrap_err().errno(), libc::ENOSPC);
        }
        fs::remove_file(folder.join("ballast")).unwrap();
        let heap = open(folder);
        add_ballast(folder);
        // SAFETY: the block is live, and has that size.
        unsafe { heap.pointer(block).write_bytes(1, 4 << 20) };
        inspect(&heap, 1);
    });
}

#[test]
fn a_prefaulted_heap_opens_again_on_a_full_xfs() {
    let disk = scratch();
    let image = disk.path().join("image");
    File::create(&image).unwrap().set_len(300 << 20).unwrap();
    on_small_tmpfs(|folder| {
        let works = |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
        if !works(Command::new("mkfs.xfs").arg(&image))
            || !works(Command::new("mount").arg("-oloop").args([&image, folder]))
        {
            return skip("cannot make and mount an XFS");
        }
        let open = || Options::new().size(16 << 20).prefault(true).open(folder.join("heap")).unwrap();
        let first = open();
        add_ballast(folder);
        assert!(fill(&open(), 1 << 20).0.len() >= 14);
        first.check().unwrap();
    });
}
