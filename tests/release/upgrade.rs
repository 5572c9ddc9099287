//! The upgrade from format 1: on each backing, beside other openers, under kills and without space.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::ptr::NonNull;
use std::time::{Duration, Instant};

use shm_alloc::{Block, Heap, OpenError, Options};
use test_support::{Child, Traced, memory_scratch, root, run, skip};

use crate::contents::{use_up, verify};
use crate::privilege::{deny, on_small_tmpfs};

const UPGRADING: u32 = 1002;
/// The process records of these small heaps, and the fields in one.
const RECORDS: [u64; 2] = [1 << 16, (1 << 16) + 64];
const NAMESPACE: u64 = 24;
const PID: u64 = 32;
/// Above the highest pid that Linux gives out.
const NO_PID: u32 = 1 << 23;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Path,
    Memory,
}

pub const WAYS: [Way; 2] = [Way::Path, Way::Memory];

fn writable(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// A shared mapping of the whole file, which stays until the process ends.
fn map(path: &Path) -> NonNull<[u8]> {
    let memory = Box::leak(Box::new(memmap2::MmapRaw::map_raw(&writable(path)).unwrap()));
    NonNull::slice_from_raw_parts(NonNull::new(memory.as_mut_ptr()).unwrap(), memory.len())
}

impl Way {
    pub fn open(self, path: &Path, read_only: bool) -> Result<Heap, OpenError> {
        match self {
            Self::Path => Options::new().read_only(read_only).open(path),
            // SAFETY: the mapping stays, and only heaps use it.
            Self::Memory => unsafe { Options::new().read_only(read_only).open_memory(map(path)) },
        }
    }

    /// The fixture that was written this way. Its two writers get different pids, which are not in use here.
    pub fn fixture(self, folder: &Path) -> PathBuf {
        let (kind, path) = (if self == Self::Path { "mixed" } else { "memory" }, folder.join("fixture"));
        let packed = root().join(format!("tests/fixtures/format-1.{kind}.heap.gz"));
        run(Command::new("gzip").arg("-dc").arg(packed).stdout(File::create(&path).unwrap()));
        for (record, pid) in RECORDS.into_iter().zip(NO_PID..) {
            set_writer(&path, record, pid, own_namespace());
        }
        path
    }
}

fn own_namespace() -> u64 {
    fs::metadata("/proc/self/ns/pid").unwrap().ino()
}

fn set_writer(path: &Path, record: u64, pid: u32, namespace: u64) {
    writable(path).write_all_at(&pid.to_ne_bytes(), record + PID).unwrap();
    writable(path).write_all_at(&namespace.to_ne_bytes(), record + NAMESPACE).unwrap();
}

pub fn version(path: &Path) -> u32 {
    let mut bytes = [0; 4];
    File::open(path).unwrap().read_exact_at(&mut bytes, 8).unwrap();
    u32::from_ne_bytes(bytes)
}

/// Writes `bytes` to a new file, with a hole for each page of zeros.
pub fn write_sparse(path: &Path, bytes: &[u8]) {
    let _ = fs::remove_file(path);
    let file = File::create_new(path).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    for (at, page) in (0..).step_by(4096).zip(bytes.chunks(4096)).filter(|(_, page)| *page != [0; 4096]) {
        file.write_all_at(page, at).unwrap();
    }
}

/// Runs `test` in a child for each way, with a folder and the bytes of that way's fixture.
fn for_each_way(test: impl Fn(Way, &Path, &[u8])) {
    if cfg!(target_endian = "big") {
        return skip("the fixtures are little-endian");
    }
    for way in WAYS {
        let folder = memory_scratch();
        let path = way.fixture(folder.path());
        Child::isolated(|| test(way, &path, &fs::read(&path).unwrap()));
    }
}

/// The blocks as a reader sees them, which must leave the file as it is.
fn read(way: Way, path: &Path) -> Vec<Block> {
    let before = fs::read(path).unwrap();
    let heap = way.open(path, true).unwrap();
    verify(&heap);
    assert!(fs::read(path).unwrap() == before, "a reader changed the file");
    heap.blocks().collect()
}

/// Verifies that the next writer finishes whatever is left to do.
fn assert_usable(way: Way, path: &Path) {
    let heap = way.open(path, false).unwrap();
    assert_eq!(version(path), 2);
    heap.recover().unwrap();
    use_up(&heap);
}

#[test]
fn a_reader_sees_each_block_with_its_owner_and_a_writer_upgrades() {
    for_each_way(|way, path, _| {
        let blocks = read(way, path);
        // Of each six blocks of one size, the second belongs to one writer and the third to the other.
        let owned = |pid: u32| blocks.iter().filter(|block| block.owner == Some(pid)).count();
        assert_eq!([owned(NO_PID), owned(NO_PID + 1)], [28, 28]);
        let small = blocks.iter().filter(|block| block.size == 8192).filter_map(|block| block.owner);
        assert!(small.collect::<Vec<_>>().chunks(2).all(|pair| pair[0] != pair[1]));

        let reader = way.open(path, true).unwrap();
        use_up(&way.open(path, false).unwrap());
        assert_eq!(version(path), 2);
        reader.check().unwrap();
        assert_eq!(reader.blocks().collect::<Vec<_>>(), blocks, "the reader keeps what it first saw");
    });
}

#[test]
fn a_file_system_that_cannot_punch_holes_is_no_obstacle() {
    for_each_way(|way, path, _| {
        if deny(libc::SYS_fallocate, libc::EOPNOTSUPP) {
            assert_usable(way, path);
        }
    });
}

#[test]
fn a_creation_that_the_old_release_left_unfinished_is_completed() {
    for_each_way(|way, path, bytes| {
        let with = |prefix: usize, len: usize| [&bytes[..prefix], &vec![0; len - prefix]].concat();
        let short = [with(16, 16), with(16, 4096), with(24, 4096)].into_iter().filter(|_| way == Way::Path);
        let blank = (way == Way::Memory).then(|| with(16, bytes.len()));
        for begun in short.chain(blank).chain([with(24, bytes.len())]) {
            fs::write(path, begun).unwrap();
            assert!(matches!(way.open(path, true), Err(OpenError::NotFound)));
            let heap = way.open(path, false).unwrap();
            heap.allocate(100).unwrap();
            heap.check().unwrap();
            assert_eq!(version(path), 2);
        }
    });
}

#[track_caller]
pub fn assert_refused(way: Way, path: &Path, advice: &str) {
    let before = fs::read(path).unwrap();
    for read_only in [false, true] {
        let error = way.open(path, read_only).unwrap_err();
        assert!(error.errno() == libc::EBUSY && error.to_string().ends_with(advice), "{error}");
    }
    assert!(fs::read(path).unwrap() == before);
}

/// What each writer of format 1 holds.
fn lock_a_token(path: &Path) -> File {
    let file = writable(path);
    let lock = libc::flock { l_type: libc::F_RDLCK as _, l_whence: 0, l_start: 9, l_len: 1, l_pid: 0 };
    // SAFETY: the command takes a pointer to one `flock`.
    assert_eq!(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock) }, 0);
    file
}

#[test]
fn a_heap_that_an_old_program_may_be_using_is_refused() {
    for_each_way(|way, path, _| {
        // SAFETY: this process has one thread.
        let force = || unsafe { std::env::set_var("SHM_FORCE_UPGRADE", "1") };
        if way == Way::Path {
            let _lock = lock_a_token(path);
            force();
            assert_refused(way, path, "open it again, which upgrades it");
        } else {
            for (pid, namespace) in [(std::os::unix::process::parent_id(), own_namespace()), (NO_PID, 77)] {
                set_writer(path, RECORDS[1], pid, namespace);
                assert_refused(way, path, "set SHM_FORCE_UPGRADE=1)");
            }
            force();
        }
        assert_usable(way, path);
    });
}

#[test]
fn an_old_program_that_had_read_the_version_already_keeps_its_heap() {
    for_each_way(|way, path, bytes| {
        if way == Way::Path && Traced::is_possible() {
            let refused =
                || assert!(matches!(way.open(path, false), Err(OpenError::InUseByOldRelease { .. })));
            let mut upgrader = Traced::start(refused);
            while version(path) != UPGRADING {
                assert!(upgrader.half_call());
            }
            let _lock = lock_a_token(path);
            upgrader.finish();
            assert!(fs::read(path).unwrap() == bytes);
        }
    });
}

#[test]
fn openers_that_race_all_get_the_whole_heap() {
    for_each_way(|way, path, bytes| {
        // SAFETY: this process has one thread. The setting must not let them past each other.
        unsafe { std::env::set_var("SHM_FORCE_UPGRADE", "1") };
        for round in 0..4 {
            write_sparse(path, bytes);
            let opener = |index: u64| {
                Child::fork(|| {
                    std::thread::sleep(Duration::from_micros(index * round * 1500));
                    let heap = way.open(path, index % 3 == 2).unwrap();
                    verify(&heap);
                    let blocks = (0..200).map_while(|step| heap.allocate_owned(16 << (step % 9)).ok());
                    assert_eq!(blocks.count(), if index % 3 == 2 { 0 } else { 200 });
                    verify(&heap);
                })
            };
            (0..6).map(opener).collect::<Vec<_>>().into_iter().for_each(Child::join);
            assert_usable(way, path);
        }
    });
}

/// Kills an upgrader at every `stride`th of its system calls.
fn kill_upgraders(stride: usize) {
    for_each_way(|way, path, bytes| {
        let (blocks, mut versions) = (read(way, path), Vec::new());
        // In supplied memory it makes only a few.
        let stride = if way == Way::Path { stride } else { 1 };
        for step in (0..).step_by(stride).take_while(|_| Traced::is_possible()) {
            write_sparse(path, bytes);
            let mut upgrader = Traced::start(|| drop(way.open(path, false).unwrap()));
            let is_done = !(0..2 * step).all(|_| upgrader.half_call());
            drop(upgrader);
            versions.push(version(path));
            assert!(version(path) == 2 || read(way, path) == blocks, "step {step}");
            assert_usable(way, path);
            if is_done {
                versions.dedup();
                return assert_eq!(versions, [1, UPGRADING, 2]);
            }
        }
    });
}

#[test]
fn a_kill_loses_nothing() {
    kill_upgraders(7);
}

#[test]
#[ignore = "long"]
fn a_kill_at_any_system_call_loses_nothing() {
    kill_upgraders(1);
}

/// A kill leaves the file as it is at that instruction, so a copy stands for it.
#[test]
#[ignore = "long"]
fn a_kill_after_any_write_loses_nothing() {
    if cfg!(target_endian = "big") || !Traced::is_possible() {
        return skip("it needs a little-endian machine that can trace");
    }
    let (way, folder) = (Way::Path, memory_scratch());
    let (path, copy) = (&way.fixture(folder.path()), folder.path().join("copy"));
    let (blocks, reader, memory) = (read(way, path), way.open(path, true).unwrap(), map(path));
    // SAFETY: the only writer is stopped whenever this is called, and while the result is used.
    let now = || unsafe { memory.as_ref() };
    // The pages of the metadata that hold something. Of the others, the upgrade writes only to the link records.
    let data = reader.base().addr().get() - reader.mapping().addr().get();
    let pages: Vec<_> = (0..data).step_by(4096).filter(|&at| now()[at..at + 4096] != [0; 4096]).collect();

    let mut upgrader = Traced::start(|| drop(way.open(path, false).unwrap()));
    while version(path) != UPGRADING {
        assert!(upgrader.half_call());
    }
    let (mut seen, mut states) = (now().to_vec(), 0);
    while upgrader.step(1) == 1 && now()[8] != 2 {
        if pages.iter().any(|&at| now()[at..at + 4096] != seen[at..at + 4096]) {
            (seen, states) = (now().to_vec(), states + 1);
            write_sparse(&copy, &seen);
            Child::isolated(|| {
                assert!(read(way, &copy) == blocks, "after {states} writes");
                assert_usable(way, &copy);
            });
        }
    }
    assert!(states > blocks.len());
}

#[test]
#[ignore = "long"]
fn an_opener_gives_up_on_a_stopped_upgrader_and_harms_nothing() {
    for_each_way(|way, path, _| {
        if Traced::is_possible() {
            let mut upgrader = Traced::start(|| drop(way.open(path, false).unwrap()));
            while version(path) != UPGRADING {
                assert!(upgrader.half_call());
            }
            let refused = |read_only| {
                Child::fork(move || assert!(matches!(way.open(path, read_only), Err(OpenError::Busy))))
            };
            [false, true].map(refused).into_iter().for_each(Child::join);
            upgrader.finish();
            assert_usable(way, path);
        }
    });
}

/// Takes all the space that is left.
pub fn add_ballast(folder: &Path) -> File {
    let mut ballast = File::create(folder.join("ballast")).unwrap();
    while ballast.write_all(&[1; 4096]).is_ok() {}
    ballast
}

#[test]
fn a_full_file_system_is_an_error_until_there_is_room() {
    on_small_tmpfs(|folder| {
        let path = Way::Path.fixture(folder);
        let bytes = fs::read(&path).unwrap();
        write_sparse(&path, &bytes);
        let ballast = add_ballast(folder);
        let mut refusals = 0;
        while let Err(error) = Way::Path.open(&path, false) {
            assert_eq!(error.errno(), libc::ENOSPC, "{error}");
            assert!(version(&path) == 2 || fs::read(&path).unwrap() == bytes, "it is left half upgraded");
            refusals += u32::from(version(&path) == 1);
            ballast.set_len(ballast.metadata().unwrap().len() - 4096).unwrap();
        }
        assert!(refusals > 0);
        ballast.set_len(0).unwrap();
        assert_usable(Way::Path, &path);
    });
}

#[test]
fn the_cost_follows_what_is_used_and_not_the_capacity() {
    let folder = memory_scratch();
    let path = folder.path().join("huge");
    // An empty heap has the same bytes in both formats, but for the version.
    let Ok(heap) = Options::new().size(1 << 40).open(&path) else { return skip("cannot map 1 TiB") };
    drop(heap);
    writable(&path).write_all_at(&1u32.to_ne_bytes(), 8).unwrap();
    Child::isolated(|| {
        let resident = || {
            let pages =
                fs::read_to_string("/proc/self/statm").unwrap().split(' ').nth(1).unwrap().parse::<u64>();
            pages.unwrap() * 4096
        };
        let (start, before) = (Instant::now(), resident());
        let heaps = [true, false].map(|read_only| Way::Path.open(&path, read_only).unwrap());
        assert!(start.elapsed() < Duration::from_secs(5) && resident() < before + (32 << 20));
        assert!(version(&path) == 2 && path.metadata().unwrap().blocks() * 512 < 4 << 20);
        heaps.iter().for_each(|heap| heap.check().unwrap());
    });
}
