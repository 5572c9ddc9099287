//! Heaps written by released versions open, whole. A fixture is never rewritten.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::{AtomicOffset, Creation, Error, Heap, Offset, Options, Queue, ShmBox};
use test_support::{Child, fixtures, root, run, scratch};

const CAPACITY: u64 = 3 << 20;
/// Both grains of span, the largest span, and large blocks with and without unbacked pages.
const SIZES: [usize; 8] = [16, 24, 64, 1000, 32 << 10, 64 << 10, 70_000, 600_000];
const MESSAGES: [&str; 3] = ["second", "", "fourth"];

#[derive(Default, zerocopy::FromBytes)]
#[repr(C)]
struct Ledger {
    visits: AtomicU64,
    largest: AtomicOffset,
}
shm_alloc::fingerprint!(Ledger { visits, largest });

fn contents(size: usize) -> Vec<u8> {
    (0..size).map(|index| (index % 251 + size % 5) as u8).collect()
}

fn block_name(size: usize) -> String {
    format!("block of {size}")
}

/// Leaves the heap as a killed process does: with a record, a thread cache with blocks, and an owned block.
fn write_heap(path: &Path) {
    Child::isolated(|| {
        let heap = Options::new().size(CAPACITY).open(path).unwrap();
        let ledger = heap.find_or_create("ledger", Ledger::default).unwrap();
        ledger.visits.store(41, Relaxed);
        for size in SIZES {
            let block = ShmBox::into_offset(ShmBox::from_slice(&heap, &contents(size)).unwrap()).offset();
            heap.set_root(block_name(size), block).unwrap();
            ledger.largest.store(block, Relaxed);
        }
        heap.set_root("removed", Offset::new(1 << 21)).unwrap();
        heap.remove_root("removed").unwrap();
        let queue = Queue::<str>::find_or_create(&heap, "jobs", 5).unwrap();
        for text in ["first"].into_iter().chain(MESSAGES) {
            queue.send(ShmBox::from_str(&heap, text).unwrap()).unwrap();
        }
        drop(queue.recv().unwrap());
        // Enough calls for the thread to get a cache.
        (0..32).for_each(|_| drop(ShmBox::from_str(&heap, "cached").unwrap()));
        heap.allocate_owned(64).unwrap();
        std::mem::forget(heap);
    });
}

/// The blocks, the ledger, the queue and its messages.
const PLAIN_BLOCKS: u64 = (SIZES.len() + 2 + MESSAGES.len()) as u64;

fn verify_reading(heap: &Heap) {
    heap.check().unwrap();
    assert_eq!((heap.capacity(), heap.min_alloc(), heap.max_alloc()), (CAPACITY, 16, 2 << 20));
    assert_eq!(heap.roots().len(), SIZES.len() + 2);
    assert_eq!(heap.root("removed"), Ok(None));
    for size in SIZES {
        let block = heap.root(block_name(size)).unwrap().unwrap();
        assert_eq!(heap.block_at(block).unwrap().size, size.next_power_of_two() as u64);
        assert!(heap.usable_size(block).unwrap() >= size);
        // SAFETY: a live block of at least that size, which nobody changes.
        assert!(unsafe { std::slice::from_raw_parts(heap.pointer(block), size) } == contents(size));
    }
}

fn verify(path: &Path, open: Opener) {
    let reader = open(Options::new().read_only(true), path);
    verify_reading(&reader);
    let stats = reader.stats();
    assert_eq!((stats.live_blocks, stats.lost_bytes), (PLAIN_BLOCKS + 1, 0));
    assert_eq!(
        stats.processes.iter().map(|dead| (dead.alive, dead.owned_bytes)).collect::<Vec<_>>(),
        [(false, 64)]
    );

    let heap = open(Options::new().creation(Creation::OpenExisting), path);
    verify_reading(&heap);
    assert_eq!(heap.stats().live_blocks, PLAIN_BLOCKS, "opening frees the dead owner's block");
    let ledger = heap.find_or_create("ledger", Ledger::default).unwrap();
    assert_eq!(ledger.visits.load(Relaxed), 41);
    assert_eq!(heap.root(block_name(600_000)), Ok(Some(ledger.largest.load(Relaxed))));
    let queue = Queue::<str>::find(&heap, "jobs").unwrap();
    assert_eq!(queue.capacity(), 5);
    for text in MESSAGES {
        assert_eq!(&*queue.try_recv().unwrap(), text);
    }
    assert_eq!(queue.try_recv().err(), Some(Error::Empty));

    for block in heap.blocks().collect::<Vec<_>>() {
        // SAFETY: the test is done with the ledger and the queue.
        unsafe { heap.free(block.offset) }.unwrap();
    }
    heap.allocate(heap.max_alloc()).unwrap();
    assert_eq!(heap.stats().free_bytes, CAPACITY - (2 << 20));
    heap.check().unwrap();
}

fn fixture(version: u32) -> PathBuf {
    root().join(format!("tests/fixtures/format-{version}.heap.gz"))
}

pub type Opener = fn(&Options, &Path) -> Heap;

fn open_by_path(options: &Options, path: &Path) -> Heap {
    options.open(path).unwrap()
}

fn open_by_descriptor(options: &Options, path: &Path) -> Heap {
    options.open_fd(File::options().read(true).write(true).open(path).unwrap()).unwrap()
}

/// Calls `verify` with a fresh copy of each fixture `format-N.<kind>`, for each way of opening it.
pub fn for_each_copy(kind: &str, verify: impl Fn(&Path, Opener)) {
    if cfg!(target_endian = "big") {
        return test_support::skip("the fixtures are little-endian");
    }
    for fixture in fixtures("tests/fixtures", kind) {
        for (way, open) in [("path", open_by_path as Opener), ("descriptor", open_by_descriptor)] {
            println!("{}, by {way}", fixture.display());
            let folder = scratch();
            let path = folder.path().join("heap");
            run(Command::new("gzip").arg("-dc").arg(&fixture).stdout(File::create(&path).unwrap()));
            verify(&path, open);
        }
    }
}

fn current_version(path: &Path) -> u32 {
    u32::from_ne_bytes(fs::read(path).unwrap()[8..12].try_into().unwrap())
}

#[test]
fn every_released_format_opens_whole() {
    for_each_copy("heap.gz", |path, open| Child::isolated(|| verify(path, open)));
}

#[test]
fn every_format_has_a_fixture() {
    let folder = scratch();
    let fresh = folder.path().join("heap");
    write_heap(&fresh);
    for version in 1..=current_version(&fresh) {
        assert!(fixture(version).exists(), "format {version} has none: see tests/fixtures/README.md");
    }
}

/// `cargo test --test release -- --ignored write_the_fixture` adds the fixture of a new format version.
#[test]
#[ignore = "writes into the source tree"]
fn write_the_fixture_of_this_version() {
    let folder = scratch();
    for (kind, write) in
        [("heap.gz", write_heap as fn(&Path)), ("objects.heap.gz", crate::objects::write_heap)]
    {
        let path = folder.path().join(kind);
        write(&path);
        let name = fixture(current_version(&path)).with_extension("").with_extension(kind);
        let packed = File::create_new(name).expect("a fixture is never rewritten");
        run(Command::new("gzip").arg("-9nc").arg(&path).stdout(packed));
    }
}
